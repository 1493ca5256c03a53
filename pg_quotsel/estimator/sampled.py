"""The facts that a synopsis gives, and the last word of its row sample."""

from __future__ import annotations

from array import array

from pg_quotsel.estimator.catalog import floor_of
from pg_quotsel.estimator.factors import scaling, selectivity
from pg_quotsel.estimator.facts import Fact, aged
from pg_quotsel.kernels import layout
from pg_quotsel.native.library import kernel
from pg_quotsel.solvers.arguments import address, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.messages import Scan
    from pg_quotsel.synopsis.format import Synopsis

_SINGLE_FIT_WEIGHT, _PAIR_FIT_WEIGHT, _SAMPLE_FIT_WEIGHT = 30_000.0, 3000.0, 300.0
# With fewer rows than this in a partial scan, a predicate's count is mostly chance.
_FEW_ROWS = 6
# The same for one that was tested on fewer rows than ANALYZE reads.
_SOME_ROWS = 30
# The deviance at which the row sample and the model count the same: see the kernel `blend`.
# The model is likelier to be wrong where three or more predicates have dependent pairs among them.
_STRONG_MODEL, _WEAK_MODEL = 16.0, 6.0
# The same for a model that is a count of the very conjunct, and for one that is a guess.
_COUNTED_MODEL, _GUESS = 64.0, 2.0
# A fact with this much trust was counted by ANALYZE or by the synopsis's scan.
_TRUSTED = 2000.0
# One with no more than this had no statistics behind it.
_GUESSED = 1.0


class Observation:
    """What a synopsis shows of the predicates that it can judge."""

    def __init__(self, scan: Scan, synopsis: Synopsis) -> None:
        self._scan, self._synopsis = scan, synopsis
        self._masks = [1 << number for number in scan.judged]
        count = len(self._masks)
        self._in_all, self._singles = zeros(1), zeros(count * len(layout.PredicateRows.kinds))
        self._pairs = zeros(count * (count - 1) // 2 * len(layout.PairRows.kinds))
        self._pair_count = kernel("observe")(
            synopsis.address, b"".join(scan.judged.values()), count,
            address(self._in_all), address(self._singles), address(self._pairs),
        )  # fmt: skip
        if self._pair_count < 0:
            raise MemoryError

    def add_facts(self, facts: list[Fact]) -> None:
        """Add facts on single predicates and pairs to the catalog's."""
        scan, synopsis, floor = self._scan, self._synopsis, floor_of(self._scan)
        believed = {fact.conjunct: fact for fact in facts}
        # It allows for the catalog, so even a small synopsis leads while it is fresh.
        trust = aged(max(synopsis.scanned_rows, 10_000), scan.lag)
        singles = array("d")
        counts = layout.PredicateRows.form.iter_unpack(self._singles)
        for mask, judged, (count, _, uniform, unit) in zip(
            self._masks, scan.judged.values(), counts, strict=True
        ):
            source, rows = "histogram", synopsis.scanned_rows
            if layout.Predicate.form.unpack(judged)[0] == layout.BY_ROW:
                source, count, rows, unit = "sample", uniform, synopsis.uniform_rows, 1.0
            prior = believed.get(mask)
            is_sparse = unit > 1 or source == "sample"
            if prior is not None and count < (_SOME_ROWS if is_sparse else _FEW_ROWS) * unit:
                # The rows that were not looked at are as the catalog expects, unless refuted.
                strength = _WEAK_MODEL if prior.trust > _GUESSED else _GUESS
                if is_sparse and prior.trust >= _TRUSTED:
                    strength = _STRONG_MODEL
                unseen = unit * kernel("blend")(prior.given * rows / unit, count / unit, strength)
                count += (unseen - count) * (1 - rows / unit / synopsis.table_rows)
            given = min(max(count / rows, floor), 1.0)
            facts.append(Fact(mask, source, given, trust, _SINGLE_FIT_WEIGHT))
            singles.append(given if prior is None or trust >= prior.trust else prior.given)
        if self._pair_count:
            facts += self._pair_facts(singles, trust)

    def _pair_facts(self, singles: array[float], trust: float) -> list[Fact]:
        scan, synopsis, masks = self._scan, self._synopsis, self._masks
        kernel("restate_pairs")(
            synopsis.address, address(self._singles), address(self._pairs), self._pair_count,
            address(singles), _WEAK_MODEL, scan.lag, floor_of(scan),
        )  # fmt: skip
        sample_trust = aged(synopsis.uniform_rows, scan.lag)
        # The pairs that were not written have no rows.
        return [
            Fact(masks[a] | masks[b], "histogram", given, trust, _PAIR_FIT_WEIGHT)
            if in_histogram
            else Fact(masks[a] | masks[b], "sample", given, sample_trust, _SAMPLE_FIT_WEIGHT)
            for a, b, given, in_histogram in layout.PairRows.form.iter_unpack(self._pairs)
            if given
        ]

    def correct(self, factors: list[Factor], facts: list[Fact]) -> None:
        """Scale the whole conjunct towards its count in the row sample."""
        if len(self._masks) < 2:
            return
        synopsis, lag, conjunct = self._synopsis, self._scan.lag, sum(self._masks)
        rows, modelled = synopsis.uniform_rows, selectivity(factors, conjunct)
        strength = _WEAK_MODEL if len(self._masks) > 2 and self._pair_count else _STRONG_MODEL
        if any(f.source == "mcv" and f.conjunct == conjunct and f.trust >= _TRUSTED for f in facts):
            strength = _COUNTED_MODEL
        in_all = self._in_all[0]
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
