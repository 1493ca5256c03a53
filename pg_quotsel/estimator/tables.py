"""One table of a request, and its predicates tested on the row sample."""

from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.factors import lowest_bit
from pg_quotsel.estimator.protocol import PASSES, FactMessage, RecentMessage
from pg_quotsel.native.primitives import Bytes, Records, count_bits
from pg_quotsel.synopsis.sections import codes_of, columns_of, header_of

# In place of a column's place.
BY_ROW = -1


class Predicate(NamedTuple):
    """One that the hook has tested on the synopsis."""

    mask: int
    place: int
    shape: int
    passes: Bytes  # [entries], or if it is BY_ROW [kept rows]: see `protocol.PASSES`


class NewRows(NamedTuple):
    """What was written since the synopsis. `protocol.ScanMessage` explains the fields."""

    groups: Records[RecentMessage]
    survivors: float
    coarsest: float
    unaccounted: float
    probed: float
    alive: float


class Table(NamedTuple):
    """A conjunction on one table. `protocol.ScanMessage` explains the numbers."""

    synopsis: Bytes  # empty if it has none
    serial: int
    predicate_count: int
    tested: list[Predicate]
    facts: Records[FactMessage]
    tuples: float
    selectivity: float
    lag: float
    new: NewRows


def no_predicates() -> list[Predicate]:
    """Return an empty list whose type Numba can tell."""
    return [Predicate(0, 0, 0, np.empty(0, np.uint8)) for _ in range(0)]


def conjunct_of(predicates: list[Predicate]) -> int:
    conjunct = 0
    for predicate in predicates:
        conjunct |= predicate.mask
    return conjunct


def new_rows_passing(new: NewRows, conjunct: int) -> tuple[float, float]:
    """Return the new rows that pass a conjunct, and how many of them were sampled."""
    rows = sampled = 0.0
    for group in new.groups:
        if group.conjunct & conjunct == conjunct:
            rows, sampled = rows + group.rows, sampled + group.sampled
    return rows, sampled


def most_selective(table: Table, most: int) -> list[Predicate]:
    """Return some of the tested predicates of a join's table, in their order."""
    kept = conjunct_of(table.tested)
    while count_bits(kept) > most:
        weakest, share = 0, -1.0
        for predicate in table.tested:
            # In a join, a table's facts are one for each predicate, in their order.
            number = lowest_bit(predicate.mask)
            own = table.facts[number].selectivity if number < len(table.facts) else 1.0
            if predicate.mask & kept and not own < share:
                weakest, share = predicate.mask, own
        kept ^= weakest
    return [predicate for predicate in table.tested if predicate.mask & kept]


def mark_passing(synopsis: Bytes, predicate: Predicate, passing: Bytes) -> None:
    """Set `passing`, for so many of the kept rows, to 1 where the predicate holds and else to 0."""
    passes = predicate.passes
    if predicate.place == BY_ROW:
        for row in range(len(passing)):
            passing[row] = passes[row] == PASSES
        return

    codes, null = codes_of(synopsis, predicate.place), len(passes) - 1
    # An entry's number has 16 bits, and so many of those fit in a vector.
    first, last, held, none = np.uint16(0xFFFF), np.uint16(0), np.uint16(0), np.uint16(0xFFFF)
    for entry in range(len(passes)):
        holds, number = passes[entry] == PASSES, np.uint16(entry)
        first, last = min(first, number if holds else none), max(last, np.uint16(number * holds))
        held = np.uint16(held + holds)
    # A range or one value needs no look-up.
    if int(held) + int(first) > int(last):
        for row in range(len(passing)):
            passing[row] = np.uint16((int(codes[row]) - int(first)) & 0xFFFF) < held
    else:
        for row in range(len(passing)):
            passing[row] = passes[min(int(codes[row]), null)] == PASSES


def passing_rows(table: Table) -> Bytes:
    """Return, by kept row, 1 if all the tested predicates hold. With none, it is empty."""
    rows = header_of(table.synopsis).kept_rows if len(table.tested) else 0
    passing, own = np.ones(rows, np.uint8), np.empty(rows, np.uint8)
    for predicate in table.tested:
        mark_passing(table.synopsis, predicate, own)
        for row in range(rows):
            passing[row] &= own[row]
    return passing


def count_set(flags: Bytes) -> int:
    count = 0
    for row in range(len(flags)):
        count += int(flags[row])
    return count


def distinct_in_table(rows: float, distinct: float, singletons: float, table_rows: float) -> float:
    """Estimate a table's distinct values from a sample's, by Haas and Stokes's first estimator."""
    if not rows:
        return 1.0
    return min(distinct / (1 - singletons / rows * (1 - rows / max(table_rows, rows))), table_rows)


def column_values(synopsis: Bytes, place: int, stored: float) -> float:
    """Return a column's distinct values. Version 1.0 stored none."""
    header, column = header_of(synopsis), columns_of(synopsis)[place]
    rows, distinct = float(column.filled_rows), float(column.distinct)
    filled = header.table_rows * rows / header.scanned_rows
    seen = stored if stored else distinct_in_table(rows, distinct, float(column.singletons), filled)
    return max(seen, 1.0)
