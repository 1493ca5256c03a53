"""The tables of a join, and the columns that it equates."""

from typing import NamedTuple

from pg_quotsel.estimator.protocol import SOURCE_PROBED, KeyMessage
from pg_quotsel.estimator.tables import (
    Table,
    column_values,
    conjunct_of,
    count_set,
    new_rows_passing,
    passing_rows,
)
from pg_quotsel.native.primitives import Bytes, Records
from pg_quotsel.synopsis.layout import Column
from pg_quotsel.synopsis.sections import columns_of, header_of, place_of


class Member(NamedTuple):
    """A table of a join under its filter, which is its tested predicates."""

    passing: Bytes  # [kept rows] 1 if the row passes; empty if there is no filter
    passed: int  # of the uniform rows
    pass_rate: float  # of the old rows, which are those that the synopsis describes
    old_rows: float
    passing_rows: float  # old and new
    old_share: float  # of those
    rows: float  # that pass all its predicates, tested or not
    classes: int  # a bit for each that it has a key in


class Key(NamedTuple):
    """A column that is equated with the others of its class."""

    number: int  # in the request
    key_class: int
    table: int
    synopsis: Bytes
    serial: int
    place: int
    values: float
    is_unique: bool
    member: Member


class Join(NamedTuple):
    """With no keys, it is one table."""

    tables: list[Table]
    members: list[Member]  # by table
    messages: Records[KeyMessage]
    keys: list[Key]  # by message
    classes: list[list[Key]]


def column_of(key: Key) -> Column:
    return columns_of(key.synopsis)[key.place]


def is_filtered(key: Key) -> bool:
    return len(key.member.passing) > 0


def _member(table: Table, classes: int) -> Member:
    header, passing = header_of(table.synopsis), passing_rows(table)
    old_rows = table.new.survivors if table.new.survivors >= 0 else table.tuples
    live = old_rows + new_rows_passing(table.new, 0)[0]
    rows = table.selectivity * live
    if len(passing) == 0:
        return Member(passing, 0, 1.0, old_rows, live, old_rows / max(live, 1.0), rows, classes)

    # The planner multiplies by the scan's estimate, so rates must be relative to that same one.
    tested, share = conjunct_of(table.tested), table.selectivity
    for fact in table.facts:
        if not fact.conjunct & tested and fact.source != SOURCE_PROBED:
            share /= max(fact.selectivity, 1e-9)
    in_all = max(min(share, 1.0) * live, 1.0)
    # A sampled new row or two may stand for more rows than pass in all.
    new_rows, sampled = new_rows_passing(table.new, tested)
    new_rows = (
        min(new_rows, in_all * (sampled + 1) / (sampled + 2)) if new_rows > sampled else new_rows
    )
    rate = max(in_all - new_rows, 0.0) / max(old_rows, 1.0)
    passed = count_set(passing[: header.uniform_rows])
    old_share, rate = min(rate * old_rows / in_all, 1.0), min(max(rate, 1 / header.table_rows), 1.0)
    if table.new.alive < table.new.probed:
        # The sample still has the passing rows that are gone, and its rates by key count them.
        rate = max(rate, passed / header.uniform_rows)
    return Member(passing, passed, rate, old_rows, in_all, old_share, rows, classes)


def _key(number: int, message: KeyMessage, table: Table, member: Member) -> Key:
    place = place_of(table.synopsis, message.attnum)
    column = columns_of(table.synopsis)[place]
    # Without an index to prove it, a scan with no duplicate is good evidence.
    is_indexed = message.unique_classes == 1 << message.key_class
    return Key(
        number, message.key_class, message.table, table.synopsis, table.serial, place,
        column_values(table.synopsis, place, message.values),
        is_indexed or column.distinct == column.filled_rows, member,
    )  # fmt: skip


def describe_join(tables: list[Table], messages: Records[KeyMessage]) -> Join:
    classes_of = [0 for _ in tables]
    for message in messages:
        classes_of[message.table] |= 1 << message.key_class
    members = [_member(tables[i], classes_of[i]) for i in range(len(tables))]
    keys = [
        _key(k, messages[k], tables[messages[k].table], members[messages[k].table])
        for k in range(len(messages))
    ]
    count = messages[len(messages) - 1].key_class + 1 if len(messages) else 0
    classes = [[key for key in keys if key.key_class == number] for number in range(count)]
    return Join(tables, members, messages, keys, classes)


def most_filtered(keys: list[Key], most: int) -> list[Key]:
    """Return some of the keys, from the lowest pass rate up."""
    chosen, taken = keys[:0], 0
    for _ in range(min(most, len(keys))):
        best = -1
        for i in range(len(keys)):
            is_better = best < 0 or keys[i].member.pass_rate < keys[best].member.pass_rate
            best = i if is_better and not (taken >> i) & 1 else best
        chosen.append(keys[best])
        taken |= 1 << best
    return chosen
