"""How many groups the rows of a table or of a join fall into."""

import math
from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.factors import lowest_bit
from pg_quotsel.estimator.facts import Fact
from pg_quotsel.estimator.groups.distinct import groups_among, groups_of_table
from pg_quotsel.estimator.groups.having import group_sizes, share_above, share_of_sums_above
from pg_quotsel.estimator.groups.presence import presence_in
from pg_quotsel.estimator.groups.sizes import (
    Groups,
    Part,
    column_part,
    no_groups,
    thinned,
    with_number,
)
from pg_quotsel.estimator.groups.sums import group_sums
from pg_quotsel.estimator.joins.members import Join, Key
from pg_quotsel.estimator.protocol import BoundMessage, DistinctMessage
from pg_quotsel.estimator.tables import count_set
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Float32s, Floats, Integers, Records, count_bits

_NONE = -1


class Grouping(NamedTuple):
    """A request for groups."""

    join: Join
    rows: float
    name: int  # a hash of all that decides which rows there are, however they are grouped
    parts: list[Part]
    known: Records[DistinctMessage]
    values: Float32s  # that are summed: see `BoundMessage`
    facts: list[Fact]  # those that have been used so far


def _referred_by(join: Join, own: Key) -> list[Key]:
    """Return the keys of other tables on which a row of this one decides a row."""
    return [key for key in join.classes[own.key_class] if key.is_unique and key.table != own.table]


def _count(context: Context, grouping: Grouping, table: int, classes: int) -> tuple[float, Groups]:
    """Return the groups that one table's parts, with its keys in some classes, make of the result.

    Return the sample behind them too.
    """
    join = grouping.join
    keys = [key for key in join.keys if key.table == table]
    parts = [part for part in grouping.parts if part.table == table]
    for key in keys:
        if (classes >> key.key_class) & 1:
            parts.append(column_part(table, key.place, 0, key.values))
    if len(parts) == 0:
        return 1.0, no_groups()

    scan, rows = join.tables[table], join.members[table].passing_rows
    presence = presence_in(context, join, grouping.name, grouping.rows, table)
    groups = groups_of_table(context, scan, parts, grouping.known, grouping.facts)
    if count_set(presence.kept) < len(presence.kept):
        groups = groups_among(context, scan, parts, groups, presence.kept, presence.rows)
    elif rows > groups.rows:
        # Values that are nearly all different grow in number with the table.
        growth = (rows / groups.rows) ** (groups.number / groups.rows)
        groups = with_number(groups, groups.number * growth)

    # A filter behind a key that is grouped by takes whole groups, and others single rows.
    whole = 1.0
    for key in keys:
        is_grouped = False
        for part in parts:
            is_grouped |= len(part.hashes) == 0 and part.place == key.place
        whole *= presence.rates[key.number] if is_grouped else 1.0
    whole = max(whole, presence.share)
    return max(whole * thinned(groups, presence.share / whole), 1.0), groups


def _count_with_referred(
    context: Context, grouping: Grouping, table: int, classes: int, groups: float, rows: float
) -> float:
    """Count the groups of a table and of those that it refers to through some classes.

    Those have so many groups, and so many combinations of rows.
    """
    own = _count(context, grouping, table, 0)[0]
    groups, combinations = groups * own, max(rows, groups) * own
    result_rows = min(grouping.rows, grouping.join.members[table].passing_rows)
    if not classes or groups < tuning.sparse * result_rows:
        return groups
    # A group is there if any of its combinations of keys is, and the table has only some.
    found = min(_count(context, grouping, table, classes)[0] / combinations, 1 - 1e-9)
    return -groups * math.expm1(math.log1p(-found) * combinations / groups)


def _reach(refers: Integers, table: int, seen: int) -> int:
    """Return a table, and those not yet seen of which its row decides a row."""
    reached = pending = 1 << table
    while pending != 0:
        found = int(refers[lowest_bit(pending)]) & ~seen & ~reached
        reached, pending = reached | found, pending & (pending - 1) | found
    return reached


def _best_root(refers: Integers, grouped: int, seen: int) -> int:
    """Return the table that decides the most grouped tables, and then the fewest in all."""
    best, most = _NONE, (0, 0)
    for table in range(len(refers)):
        reached = _reach(refers, table, seen)
        merit = count_bits(reached & grouped), -count_bits(reached)
        if not (seen >> table) & 1 and merit > most:
            best, most = table, merit
    return best


def _next_step(join: Join, refers: Integers, grouped: int, table: int, seen: int) -> int:
    """Return the number of a key that a table refers to and that leads to parts not yet seen."""
    for own in join.keys:
        if own.table == table:
            for key in _referred_by(join, own):
                if not (seen >> key.table) & 1 and _reach(refers, key.table, seen) & grouped:
                    return key.number
    return _NONE


def _count_join(context: Context, grouping: Grouping) -> float:
    """Walk depth first from each root, and count a table after those that it refers to."""
    join, size, grouped = grouping.join, len(grouping.join.tables), 0
    for part in grouping.parts:
        grouped |= 1 << part.table
    refers, classes = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for own in join.keys:
        for key in _referred_by(join, own):
            refers[own.table] |= 1 << key.table

    total, seen, groups, rows = 1.0, 0, np.ones(size), np.ones(size)
    while grouped & ~seen:
        path = [_best_root(refers, grouped, seen)]
        while len(path):
            table, seen = path[-1], seen | 1 << path[-1]
            step = _next_step(join, refers, grouped, table, seen)
            if step != _NONE:
                classes[table] |= 1 << join.keys[step].key_class
                path.append(join.keys[step].table)
                continue
            path.pop()
            number = _count_with_referred(
                context, grouping, table, classes[table], groups[table], rows[table]
            )
            if len(path):
                presence = presence_in(context, join, grouping.name, grouping.rows, table)
                groups[path[-1]] *= number
                rows[path[-1]] *= presence.rows * presence.share
            else:
                total *= number
    return total


def _parts_in(grouping: Grouping, table: int) -> list[Part]:
    """Return the parts as columns of one table, which may be equated with them, or else none."""
    parts = [part for part in grouping.parts if part.table == table]
    for part in grouping.parts:
        found = part.table == table
        for key in grouping.join.keys:
            is_part = key.table == part.table and key.place == part.place and len(part.hashes) == 0
            for own in grouping.join.classes[key.key_class]:
                if is_part and own.table == table and not found:
                    parts.append(column_part(table, own.place, 0, own.values))
                    found = True
        if not found:
            return parts[:0]
    return parts


def _share_by_values(
    context: Context, grouping: Grouping, summed: BoundMessage, number: float
) -> float:
    """Return the share of groups above a bound, or -1 if the sampled values cannot be grouped."""
    parts, join = _parts_in(grouping, summed.table), grouping.join
    if not summed.values_end or len(parts) == 0 or (summed.least >= 0 and summed.bound <= 0):
        return -1.0
    kept = presence_in(context, join, grouping.name, grouping.rows, summed.table).kept
    if count_set(kept) < tuning.some_rows:
        return -1.0
    values = grouping.values[summed.values_end - len(kept) : summed.values_end]
    sums = group_sums(
        join.tables[summed.table].synopsis, parts, kept, values, number, grouping.rows
    )
    return share_of_sums_above(sums, summed.bound)


def estimate_groups(context: Context, grouping: Grouping, bounds: Records[BoundMessage]) -> Floats:
    """Return the number of groups, and then the share of them above each bound."""
    if len(grouping.join.tables) == 1:
        number, sample = _count(context, grouping, 0, 0)
    else:
        number, sample = _count_join(context, grouping), no_groups()
    figures = np.full(1 + len(bounds), max(min(number, grouping.rows), 1.0))
    for i in range(len(bounds)):
        share = _share_by_values(context, grouping, bounds[i], figures[0])
        if share < 0:
            share = share_above(group_sizes(sample, figures[0], grouping.rows), bounds[i])
        figures[1 + i] = share
    return figures
