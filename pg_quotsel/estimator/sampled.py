"""The facts that a synopsis gives, and the last word of its row sample."""

from __future__ import annotations

from array import array

from pg_quotsel.estimator.catalog import floor_of
from pg_quotsel.estimator.factors import scaling, selectivity
from pg_quotsel.estimator.facts import Fact, aged
from pg_quotsel.kernels.synopsis import layout
from pg_quotsel.native.library import kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.messages import Scan
    from pg_quotsel.synopsis.format import Synopsis

_ZERO = array("d", [0.0])
_SINGLE_FIT_WEIGHT, _PAIR_FIT_WEIGHT, _SAMPLE_FIT_WEIGHT = 30_000.0, 3000.0, 300.0
# With fewer rows than this in a partial scan, a predicate's count is mostly luck.
_FEW_ROWS = 4
# The deviance at which the row sample and the model count the same: see the kernel `blend`.
# The model is likelier to be wrong where three or more predicates have dependent pairs among them.
_STRONG_MODEL, _WEAK_MODEL = 16.0, 6.0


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
        self._pair_count = kernel("observe")(
            synopsis.address, predicates.buffer_info()[0], count, out.buffer_info()[0]
        )
        if self._pair_count < 0:
            raise MemoryError
        self._out = out

    def add_facts(self, facts: list[Fact]) -> None:
        """Add facts on single predicates and pairs to the catalog's."""
        scan, synopsis, floor = self._scan, self._synopsis, floor_of(self._scan)
        believed = {fact.conjunct: fact for fact in facts}
        # It allows for the catalog, so even a small synopsis leads while it is fresh.
        trust = aged(max(synopsis.scanned_rows, 10_000), scan.lag)
        singles = array("d")
        for i, (column, _, _) in enumerate(scan.judged.values()):
            if column == layout.BY_ROW:
                source, count, rows = "sample", self._out[3 * i + 3], synopsis.uniform_rows
            else:
                source, count, rows = "histogram", self._out[3 * i + 1], synopsis.scanned_rows
            prior = believed.get(self._masks[i])
            if count < _FEW_ROWS and prior is not None:
                # The rows that were not looked at are as the catalog expects, unless refuted.
                unseen = kernel("blend")(prior.given * rows, count, _WEAK_MODEL)
                count += (unseen - count) * (1 - rows / synopsis.table_rows)
            given = min(max(count / rows, floor), 1.0)
            facts.append(Fact(self._masks[i], source, given, trust, _SINGLE_FIT_WEIGHT))
            singles.append(given if prior is None or trust >= prior.trust else prior.given)
        if self._pair_count:
            facts += self._pair_facts(singles, trust)

    def _pair_facts(self, singles: array[float], trust: float) -> list[Fact]:
        scan, synopsis, masks = self._scan, self._synopsis, self._masks
        kernel("restate_pairs")(
            synopsis.address, self._out.buffer_info()[0], len(masks), self._pair_count,
            singles.buffer_info()[0], _WEAK_MODEL, scan.lag, floor_of(scan),
        )  # fmt: skip
        start, sample_trust = 1 + 3 * len(masks), aged(synopsis.uniform_rows, scan.lag)
        words = iter(self._out[start : start + 4 * self._pair_count])
        return [
            Fact(masks[int(a)] | masks[int(b)], "histogram", given, trust, _PAIR_FIT_WEIGHT)
            if in_histogram
            else Fact(
                masks[int(a)] | masks[int(b)], "sample", given, sample_trust, _SAMPLE_FIT_WEIGHT
            )
            for a, b, given, in_histogram in zip(words, words, words, words, strict=True)
            if given
        ]

    def correct(self, factors: list[Factor], facts: list[Fact]) -> None:
        """Scale the whole conjunct towards its count in the row sample."""
        if len(self._masks) < 2:
            return
        synopsis, lag, conjunct = self._synopsis, self._scan.lag, sum(self._masks)
        rows, modelled = synopsis.uniform_rows, selectivity(factors, conjunct)
        strength = _WEAK_MODEL if len(self._masks) > 2 and self._pair_count else _STRONG_MODEL
        in_all = self._out[0]
        count = kernel("blend")(modelled * rows, in_all, strength)
        count += (in_all - count) * rows / synopsis.table_rows

        # A stale sample is of rows that are partly gone.
        corrected = count / rows + (modelled - count / rows) * min(2 * lag, 1.0)
        if corrected > modelled:
            ceiling = min(fact.repaired for fact in facts if fact.conjunct in self._masks)
            corrected = min(corrected, max(ceiling, modelled))
        corrected = max(corrected, min(modelled, floor_of(self._scan)))
        factors.append(scaling(conjunct, corrected / modelled))

        fact = Fact(conjunct, "sample", max(in_all, 0.5) / rows, aged(rows, lag), 0.0)
        fact.repaired = corrected
        facts.append(fact)
