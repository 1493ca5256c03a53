"""A table in a join or a grouping: its filter on the row sample, and its keys."""

from pg_quotsel.estimator.common.factors import lowest
from pg_quotsel.estimator.common.tables import given_fact, new_rows_passing
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.records import Table, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.layout import Predicate
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import address_of, count_bits, take_integers
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.evidence import blend
from pg_quotsel.kernels.synopsis.sections import bytes_at, column_of, header_of
from pg_quotsel.kernels.synopsis.verdicts import passing_rows

# The deviance at which a scan's estimate and the row sample count the same: see `blend`.
_REFUTED = 40.0


@kernel
def table_distinct(rows: float, distinct: float, singletons: float, table_rows: float) -> float:
    """Estimate a table's distinct values from a sample's, by Haas and Stokes's first estimator."""
    if not rows:
        return 1.0
    return min(distinct / (1 - singletons / rows * (1 - rows / max(table_rows, rows))), table_rows)


@kernel
def column_values(synopsis: int, place: int, stored: float) -> float:
    """Return a column's distinct values. Version 1.0 stored none."""
    header, column = header_of(synopsis), column_of(synopsis, place)
    rows, distinct = float(column.filled_rows), float(column.distinct)
    filled = header.table_rows * rows / header.scanned_rows
    seen = stored if stored else table_distinct(rows, distinct, float(column.singletons), filled)
    return max(seen, 1.0)


@kernel
def describe_member(work: Work, table: Table) -> None:
    """Set the fields of a table that a join needs."""
    header = header_of(table.synopsis)
    table.old_rows = table.survivors if table.survivors >= 0 else table.tuples
    table.passing_rows = table.live_rows = table.old_rows + new_rows_passing(table, 0)[0]
    table.old_share, table.pass_rate = table.old_rows / max(table.live_rows, 1.0), 1.0
    if not table.judged_count:
        return

    words = header.kept_rows // 8 + 1
    table.passing = address_of(take_integers(work.arena, 2 * words))
    if failed(work):
        return
    verdicts, scratch = bytes_at(table.passing), bytes_at(table.passing + 8 * words)
    table.passed = passing_rows(table.synopsis, table.judged, table.judged_count, verdicts, scratch)
    expected = table.selectivity
    for i in range(table.fact_count):
        if not given_fact(table, i).conjunct & table.judged_mask:
            expected /= max(given_fact(table, i).given, 1e-9)
    # The planner multiplies by the scan's estimate, so rates must be relative to that same one.
    table.passing_rows = max(min(expected, 1.0) * table.live_rows, 1.0)
    new_rows = new_rows_passing(table, table.judged_mask)[0]
    rate = max(table.passing_rows - new_rows, 0.0) / max(table.old_rows, 1.0)
    # Rows that the sample refutes are new too, such as those of a partition's own synopsis.
    rows = header.uniform_rows
    if rate * rows > table.passed:
        rate = blend(rate * rows, float(table.passed), _REFUTED) / rows
    table.old_share = min(rate * table.old_rows / table.passing_rows, 1.0)
    table.pass_rate = min(max(rate, 1 / header.table_rows), 1.0)


@kernel
def _share_of(table: Table, mask: int) -> float:
    """A join's facts are one for each predicate, in their order."""
    return given_fact(table, lowest(mask)).given if lowest(mask) < table.fact_count else 1.0


@kernel
def most_selective(table: Table, most: int, predicates: Pointer) -> int:
    """Copy some of the judged predicates, in their order, and return them as a conjunct."""
    kept = table.judged_mask
    while count_bits(kept) > most:
        weakest, share = kept & -kept, -1.0
        for i in range(table.judged_count):
            if table.masks[i] & kept and _share_of(table, table.masks[i]) >= share:
                weakest, share = table.masks[i], _share_of(table, table.masks[i])
        kept ^= weakest
    for i in range(table.judged_count):
        if table.masks[i] & kept:
            own = record_at(Predicate, table.judged, i)
            copy = record_at(Predicate, predicates, count_bits(kept & (table.masks[i] - 1)))
            copy.column, copy.shape, copy.truth = own.column, own.shape, own.truth
    return kept


@kernel
def place_of(work: Work, synopsis: int, attnum: int) -> int:
    """Return a column's place in a synopsis."""
    for place in range(header_of(synopsis).column_count):
        if column_of(synopsis, place).attnum == attnum:
            return place
    work.status = codes.BAD_CONJUNCT
    return 0
