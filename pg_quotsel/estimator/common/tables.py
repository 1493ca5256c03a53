"""A request's tables and keys, and what their messages say."""

from pg_quotsel.estimator.messages import FactMessage, RecentMessage
from pg_quotsel.estimator.records import Key, Table, Work
from pg_quotsel.kernels.layout import Column
from pg_quotsel.kernels.primitives.entry import kernel
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.sections import column_of


@kernel
def table_at(work: Work, index: int) -> Table:
    return record_at(Table, work.tables, index)


@kernel
def key_at(work: Work, index: int) -> Key:
    return record_at(Key, work.keys, index)


@kernel
def table_of(work: Work, key: Key) -> Table:
    return table_at(work, key.table)


@kernel
def column_of_key(work: Work, key: Key) -> Column:
    return column_of(table_of(work, key).synopsis, key.place)


@kernel
def given_fact(table: Table, index: int) -> FactMessage:
    return record_at(FactMessage, table.facts, index)


@kernel
def whole_of(table: Table) -> int:
    return (1 << table.predicate_count) - 1


@kernel
def new_rows_passing(table: Table, conjunct: int) -> tuple[float, float]:
    """Return the new rows that pass a conjunct, and how many of them were sampled."""
    rows = sampled = 0.0
    for i in range(table.group_count):
        group = record_at(RecentMessage, table.groups, i)
        if group.conjunct & conjunct == conjunct:
            rows, sampled = rows + group.rows, sampled + group.sampled
    return rows, sampled
