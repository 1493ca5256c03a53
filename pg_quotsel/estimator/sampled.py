"""The facts that a synopsis gives, and the last word of its row sample."""

from __future__ import annotations

from array import array

from pg_quotsel.estimator.catalog import floor_of
from pg_quotsel.estimator.factors import scaling, selectivity
from pg_quotsel.estimator.facts import Fact, aged
from pg_quotsel.kernels import layout
from pg_quotsel.native.library import kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.messages import Scan
    from pg_quotsel.synopsis.format import Synopsis

_ZERO = array("d", [0.0])
_SINGLE_FIRMNESS, _PAIR_FIRMNESS, _SAMPLE_FIRMNESS = 30_000.0, 3000.0, 300.0
# With fewer rows than this in a partial scan, a predicate's count is mostly luck.
_FEW_ROWS = 4
# The deviance at which the row sample and the model count the same: see kernels/evidence.py.
# The model is likelier to be wrong where three or more predicates have dependent pairs among them.
_HIGH_DOUBT, _LOW_DOUBT = 16.0, 6.0


def predicate_array(predicates: Iterable[tuple[int, int, int]]) -> array[int]:
    return array("q", [word for predicate in predicates for word in predicate])


class Observation:
    """What a synopsis shows of the predicates that it can judge."""

    def __init__(self, scan: Scan, synopsis: Synopsis) -> None:
        self._scan, self._synopsis = scan, synopsis
        self._masks = [1 << number for number in scan.judged]
        count = len(self._masks)
        predicates = predicate_array(scan.judged.values())
        out = _ZERO * (1 + count * (2 * count + 1))
        pairs = kernel("observe")(
            synopsis.address, predicates.buffer_info()[0], count, out.buffer_info()[0]
        )
        if pairs < 0:
            raise MemoryError
        self._in_all = out[0]
        end = 1 + 3 * count
        self._scanned, self._touched, self._sampled = out[1:end:3], out[2:end:3], out[3:end:3]
        self._pairs = out[end : end + 4 * pairs]

    def add_facts(self, facts: list[Fact]) -> None:
        """Add facts on single predicates and pairs to the catalog's."""
        believed = {fact.conjunct: fact for fact in facts}
        singles = []
        for i, (column, _, _) in enumerate(self._scan.judged.values()):
            prior = believed.get(self._masks[i])
            fact = self._single(i, column == layout.BY_ROW, prior)
            facts.append(fact)
            singles.append(
                fact.given if prior is None or fact.trust >= prior.trust else prior.given
            )
        self._add_pairs(facts, singles)

    def _single(self, i: int, by_row: bool, prior: Fact | None) -> Fact:
        synopsis = self._synopsis
        rows = synopsis.uniform_rows if by_row else synopsis.scanned_rows
        count = self._sampled[i] if by_row else self._scanned[i]
        if count < _FEW_ROWS and prior is not None:
            # The rows that were not looked at are as the catalog expects, unless this refutes it.
            unseen = kernel("blend")(prior.given * rows, count, _LOW_DOUBT)
            count += (unseen - count) * (1 - rows / synopsis.table_rows)
        # It has allowed for the catalog, so even a small synopsis leads while it is fresh.
        trust = aged(max(rows, 10_000), self._scan.lag)
        given = min(max(count / rows, floor_of(self._scan)), 1.0)
        return Fact(
            self._masks[i], "sample" if by_row else "histogram", given, trust, _SINGLE_FIRMNESS
        )

    def _add_pairs(self, facts: list[Fact], singles: list[float]) -> None:
        """Each is stated as a lift over its singles,
        so that it agrees with whichever of them lead."""
        synopsis, lag, floor = self._synopsis, self._scan.lag, floor_of(self._scan)
        masks, scanned, touched, sampled = self._masks, self._scanned, self._touched, self._sampled
        rows, uniform = synopsis.scanned_rows, synopsis.uniform_rows
        trust = aged(max(rows, 10_000), lag)
        # An empty cell still holds about this many rows, unless the scan saw the whole table.
        unseen = 0.05 + 0.45 * (1 - rows / synopsis.table_rows)
        words = iter(self._pairs)
        for first, second, count, in_histogram in zip(words, words, words, words, strict=True):
            a, b = int(first), int(second)
            if not in_histogram:
                expected = sampled[a] * sampled[b] / uniform
                lift = kernel("blend")(expected, count, _LOW_DOUBT) / expected
            elif scanned[a] * scanned[b] > 0.01:
                expected = scanned[a] * scanned[b] / rows
                lift = max(count / expected, unseen / (unseen + touched[a] * touched[b] / rows))
            else:
                continue
            one, other = singles[a], singles[b]
            given = (lift + (1 - lift) * lag) * one * other
            given = max(min(given, one, other), one + other - 1, floor * one * other)
            facts.append(
                Fact(masks[a] | masks[b], "histogram", given, trust, _PAIR_FIRMNESS)
                if in_histogram
                else Fact(
                    masks[a] | masks[b], "sample", given, aged(uniform, lag), _SAMPLE_FIRMNESS
                )
            )

    def correct(self, factors: list[Factor], facts: list[Fact]) -> None:
        """Scale the whole conjunct towards its count in the row sample."""
        if len(self._masks) < 2:
            return
        synopsis, lag, conjunct = self._synopsis, self._scan.lag, sum(self._masks)
        rows, modelled = synopsis.uniform_rows, selectivity(factors, conjunct)
        doubt = _LOW_DOUBT if len(self._masks) > 2 and self._pairs else _HIGH_DOUBT
        count = kernel("blend")(modelled * rows, self._in_all, doubt)
        count += (self._in_all - count) * rows / synopsis.table_rows

        # A stale sample is of rows that are partly gone.
        corrected = count / rows + (modelled - count / rows) * min(2 * lag, 1.0)
        if corrected > modelled:
            ceiling = min(fact.repaired for fact in facts if fact.conjunct in self._masks)
            corrected = min(corrected, max(ceiling, modelled))
        corrected = max(corrected, min(modelled, floor_of(self._scan)))
        factors.append(scaling(conjunct, corrected / modelled))

        fact = Fact(conjunct, "sample", max(self._in_all, 0.5) / rows, aged(rows, lag), 0.0)
        fact.repaired = corrected
        facts.append(fact)
