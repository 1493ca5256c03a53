"""Facts from the rows that were written after a synopsis.

The estimate so far is of the old rows. A conjunct's rows now are those of them that survive, and
the new rows that pass. Wherever that differs from the estimate, it becomes a fact.
"""

from __future__ import annotations

import math

from pg_quotsel.estimator.catalog import floor_of
from pg_quotsel.estimator.counts import Count, impose
from pg_quotsel.estimator.factors import selectivity
from pg_quotsel.native.library import kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.facts import Fact
    from pg_quotsel.estimator.messages import Recent, Scan
    from pg_quotsel.estimator.repairs import Repairs

_SOURCE, _WEIGHT = "recent rows", 100.0
# A conjunct that has moved by less than this factor is not worth another fit.
_MOVED = 1.1
# A predicate that this many times more of the new rows pass has rows of a new kind among them.
_GROWN = 4.0
# The deviance at which the sample counts as much as new rows being like the old: see `blend`.
# One row seen of a value that is expected once in a million is not yet a new value's thousand.
_STRENGTH = 8.0
# The rows that the table's own rate of survival counts as, beside those that were looked up.
_PRIOR_PROBES = 0.3
# Pairs matter only to index paths and stored counts, and with more predicates cost too much.
_MOST_PAIRED = 5
# A predicate is common if the sample would have this many rows of it.
_COMMON = 4


def _new_rows(recent: Recent, conjunct: int, expected: float) -> float:
    """Return the new rows that pass: those that were seen, and an estimate of the others."""
    rows, seen = recent.passing(conjunct)
    total, sampled = recent.passing(0)
    weight = rows / seen if seen else total / max(sampled, 1.0)
    if weight <= 1.0:
        return rows
    likely: float = kernel("blend")(expected * total / weight, seen, _STRENGTH)
    return seen + (weight - 1.0) * likely


def _differ(one: float, other: float) -> bool:
    return max(one, other) > _MOVED * min(one, other)


class _Mixture:
    """The old rows' estimate, and the new rows' sample."""

    def __init__(self, scan: Scan, recent: Recent, factors: list[Factor]) -> None:
        self._recent, self._factors = recent, factors
        total = recent.passing(0)[0]
        self.live = max(recent.survivors + total, 1.0)
        # The share of the new rows that pass each predicate on which they differ from the old.
        self.moved: dict[int, float] = {}
        for mask in (1 << number for number in scan.judged):
            old = max(selectivity(factors, mask), floor_of(scan))
            new = _new_rows(recent, mask, old)
            if _differ((old * recent.survivors + new) / self.live, old):
                self.moved[mask] = new / max(total, 1.0)

    def rows(self, conjunct: int, survivors: float) -> float:
        """New rows depend as old ones do, but for those of a predicate that has grown much."""
        old = like_old = selectivity(self._factors, conjunct)
        independent, rest, usual = 1.0, conjunct, 1.0
        for mask, share in self.moved.items():
            if mask & conjunct:
                growth = max(share, 1e-12) / selectivity(self._factors, mask)
                independent, rest = independent * share, rest ^ mask
                like_old, usual = min(like_old * growth, share), usual * min(_GROWN / growth, 1.0)
        expected = usual * like_old + (1 - usual) * independent * selectivity(self._factors, rest)
        return old * survivors + _new_rows(self._recent, conjunct, expected)


def apply_recent(
    scan: Scan, recent: Recent, factors: list[Factor], facts: list[Fact], repairs: Repairs
) -> None:
    """Add facts on the whole conjunct, on each predicate that has moved, and on its pairs."""
    mixture, masks = _Mixture(scan, recent, factors), [1 << number for number in scan.judged]
    whole = sum(masks)
    rows = mixture.rows(whole, recent.survivors)
    # PostgreSQL's estimate stands as far down as rows could be hiding, or could have been missed.
    uncertain, theirs = recent.coarsest / 2, scan.selectivity * scan.tuples
    # Where each predicate is common, rows of a combination that never was are less likely.
    if (
        min(selectivity(factors, mask) for mask in masks) * recent.survivors
        > _COMMON * recent.coarsest
    ):
        uncertain = math.sqrt(uncertain * max(rows, 1.0))
    if recent.probed and scan.synopsis:
        table_rows = scan.synopsis.table_rows
        alive = recent.alive + _PRIOR_PROBES * recent.survivors / table_rows
        # A row that is gone may only have been updated, on a page that the sample did not read.
        uncertain = max(uncertain, min(rows, recent.unaccounted))
        rows = mixture.rows(whole, table_rows * alive / (recent.probed + _PRIOR_PROBES))
    rows = max(rows, min(theirs, uncertain))

    def count(conjunct: int, rows: float, weight: float) -> Fact:
        return Count(conjunct, _SOURCE, min(max(rows / mixture.live, floor_of(scan)), 1.0), weight)

    counts = [count(whole, rows, 2 * _WEIGHT)]
    if mixture.moved or _differ(counts[0].given, selectivity(factors, whole)):
        parts = [*mixture.moved]
        if len(masks) <= _MOST_PAIRED:
            parts += [mask | other for mask in mixture.moved for other in masks]
        for part in dict.fromkeys(parts):
            if part != whole:
                counts.append(count(part, max(mixture.rows(part, recent.survivors), rows), _WEIGHT))
        impose(scan, counts, factors, facts, repairs)
