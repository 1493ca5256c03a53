"""Facts from the rows that were written after a synopsis.

The estimate so far is of the old rows. A conjunct's rows now are those of them that survive, and
the new rows that pass. Wherever that differs from the estimate, it becomes a fact.
"""

import math

from pg_quotsel.estimator.common.factors import selectivity
from pg_quotsel.estimator.common.facts import add_count
from pg_quotsel.estimator.common.tables import new_rows_passing
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.messages import RECENT
from pg_quotsel.estimator.records import Estimate, Table, Work
from pg_quotsel.estimator.scans.counts import impose
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import take_floats
from pg_quotsel.kernels.synopsis.evidence import blend
from pg_quotsel.kernels.synopsis.sections import header_of

_WEIGHT = 100.0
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
_UNMOVED = -1.0


@kernel
def _new_rows(table: Table, conjunct: int, expected: float) -> float:
    """Return the new rows that pass: those that were seen, and an estimate of the others."""
    rows, seen = new_rows_passing(table, conjunct)
    total, sampled = new_rows_passing(table, 0)
    weight = rows / seen if seen else total / max(sampled, 1.0)
    if weight <= 1.0:
        return rows
    return seen + (weight - 1.0) * blend(expected * total / weight, seen, _STRENGTH)


@kernel
def _differ(one: float, other: float) -> bool:
    return max(one, other) > _MOVED * min(one, other)


@kernel
def _find_moved(table: Table, estimate: Estimate, live: float, shares: Pointer) -> int:
    """Return the predicates on which the new rows differ from the old, and write their shares."""
    moved, total = 0, new_rows_passing(table, 0)[0]
    for i in range(table.judged_count):
        old = max(selectivity(estimate, table.masks[i]), estimate.floor)
        new, shares[i] = _new_rows(table, table.masks[i], old), _UNMOVED
        if _differ((old * table.survivors + new) / live, old):
            moved, shares[i] = moved | table.masks[i], new / max(total, 1.0)
    return moved


@kernel
def _rows_now(
    table: Table, estimate: Estimate, shares: Pointer, conjunct: int, survivors: float
) -> float:
    """New rows depend as old ones do, but for those of a predicate that has grown much."""
    old = like_old = selectivity(estimate, conjunct)
    independent, rest, usual = 1.0, conjunct, 1.0
    for i in range(table.judged_count):
        mask, share = table.masks[i], shares[i]
        if share != _UNMOVED and mask & conjunct:
            growth = max(share, 1e-12) / selectivity(estimate, mask)
            independent, rest = independent * share, rest ^ mask
            like_old, usual = min(like_old * growth, share), usual * min(_GROWN / growth, 1.0)
    expected = usual * like_old + (1 - usual) * independent * selectivity(estimate, rest)
    return old * survivors + _new_rows(table, conjunct, expected)


@kernel
def _rows_of_whole(table: Table, estimate: Estimate, shares: Pointer) -> float:
    rows, rarest = _rows_now(table, estimate, shares, table.judged_mask, table.survivors), 1.0
    for i in range(table.judged_count):
        rarest = min(rarest, selectivity(estimate, table.masks[i]))
    # PostgreSQL's estimate stands as far down as rows could be hiding, or could have been missed.
    uncertain, theirs = table.coarsest / 2, table.selectivity * table.tuples
    # Where each predicate is common, rows of a combination that never was are less likely.
    if rarest * table.survivors > _COMMON * table.coarsest:
        uncertain = math.sqrt(uncertain * max(rows, 1.0))
    if table.probed:
        table_rows = header_of(table.synopsis).table_rows
        alive = table.alive + _PRIOR_PROBES * table.survivors / table_rows
        survivors = table_rows * alive / (table.probed + _PRIOR_PROBES)
        # A row that is gone may only have been updated, on a page that the sample did not read.
        uncertain = max(uncertain, min(rows, table.unaccounted))
        rows = _rows_now(table, estimate, shares, table.judged_mask, survivors)
    return max(rows, min(theirs, uncertain))


@kernel
def apply_recent(work: Work, table: Table, estimate: Estimate) -> None:
    """Add facts on the whole conjunct, on each predicate that has moved, and on its pairs."""
    count, masks, whole = table.judged_count, table.masks, table.judged_mask
    shares = take_floats(work.arena, count)
    if failed(work):
        return
    live = max(table.survivors + new_rows_passing(table, 0)[0], 1.0)
    moved = _find_moved(table, estimate, live, shares)
    given = min(max(_rows_of_whole(table, estimate, shares) / live, estimate.floor), 1.0)
    if not moved and not _differ(given, selectivity(estimate, whole)):
        return

    first = estimate.fact_count
    add_count(estimate, whole, RECENT, given, 2 * _WEIGHT)
    # Each predicate is paired first with itself.
    for apart in range(count if count <= _MOST_PAIRED else 1):
        for i in range(count - apart):
            part = masks[i] | masks[i + apart]
            if part & moved and part != whole:
                share = _rows_now(table, estimate, shares, part, table.survivors) / live
                add_count(estimate, part, RECENT, min(max(share, given), 1.0), _WEIGHT)
    impose(work, table, estimate, first)
