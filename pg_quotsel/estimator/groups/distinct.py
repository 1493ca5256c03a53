"""How many distinct combinations some columns have among a table's rows, or among some of them."""

import math
from typing import NamedTuple

from pg_quotsel.estimator.common.factors import lowest
from pg_quotsel.estimator.common.facts import add_fact, fact_at
from pg_quotsel.estimator.common.members import column_values, place_of
from pg_quotsel.estimator.common.tables import table_at
from pg_quotsel.estimator.common.work import failed, mix, recall
from pg_quotsel.estimator.messages import HISTOGRAM, NDISTINCT, SAMPLE, DistinctMessage
from pg_quotsel.estimator.records import NO_REPAIR, Estimate, Grouping, Groups, Table, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.layout import POINTS, SIZE_CLASSES, Part, Predicate, SizeClass
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import call_address
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    count_bits,
    fill,
    integers_at,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import local_record, record_at
from pg_quotsel.kernels.synopsis.groups import count_groups, unseen_values
from pg_quotsel.kernels.synopsis.sections import column_of, header_of

# A group with this many sampled rows is taken to be as large as it looks.
_LARGE = 3
# With this many repeats in a sample, it counts as much as the assumption of independence.
_EVEN_REPEATS = 2.0
# In the repair, as the rows of an equally good sample. ANALYZE reads 30,000 rows, but its
# estimator is far too low for skewed values.
_CATALOG_TRUST, _COLUMN_TRUST = 100.0, 10_000.0
_MAX_REPAIRED = 8
_TRUE = 255
_WHOLE_SAMPLE = 3
PART_WORDS, _CLASS_WORDS = len(Part.kinds), SIZE_CLASSES * len(SizeClass.kinds)


class Parts(NamedTuple):
    """One or more parts, all of one table."""

    length: int
    words: Pointer


@kernel
def part_at(parts: Parts, index: int) -> Part:
    return record_at(Part, parts.words, index)


@kernel
def set_column(work: Work, part: Part, table: int, attnum: int, stored: float, mask: int) -> None:
    synopsis = table_at(work, table).synopsis
    part.table, part.column, part.hashes, part.mask = (
        table,
        place_of(work, synopsis, attnum),
        0,
        mask,
    )
    part.values = column_values(synopsis, part.column, stored)


@kernel
def _sample(work: Work, parts: Parts, kept: int, rows: float, groups: Groups) -> None:
    """Count the groups of the uniform rows that `kept` marks, or of all, which stand for `rows`."""
    table = table_at(work, part_at(parts, 0).table)
    name, is_lasting = mix(_WHOLE_SAMPLE, table.serial), kept == 0
    for i in range(parts.length):
        name = mix(name, part_at(parts, i).column)
        is_lasting &= part_at(parts, i).hashes == 0
    if is_lasting:
        classes, is_new = recall(work, name, _CLASS_WORDS)
    else:
        classes, is_new = take_integers(work.arena, _CLASS_WORDS), True
    if is_new and not failed(work):
        fill(classes, _CLASS_WORDS, 0)
        if count_groups(work.arena, table.synopsis, parts.words, parts.length, kept, classes) < 0:
            work.status = codes.OUT_OF_MEMORY

    groups.classes, groups.class_count = classes, 0 if failed(work) else SIZE_CLASSES
    groups.seen = groups.sampled = groups.unseen = 0.0
    for i in range(groups.class_count):
        groups.seen += record_at(SizeClass, classes, i).groups
        groups.sampled += record_at(SizeClass, classes, i).rows
    groups.rows = max(rows, groups.sampled, 1.0)
    if groups.class_count:
        once, twice = record_at(SizeClass, classes, 1), record_at(SizeClass, classes, 2)
        groups.unseen = unseen_values(once.groups, twice.groups, groups.sampled / groups.rows)
    groups.count = groups.seen + groups.unseen


@kernel
def _left(groups: float, rows: float, share: float) -> float:
    return -groups * math.expm1(math.log1p(-share) * max(rows / groups, 1.0))


@kernel
def thinned(groups: Groups, share: float) -> float:
    """Return the groups that are left if each row stays with this probability."""
    if share >= 1:
        return groups.count
    left, small, their_rows = 0.0, groups.count, groups.rows
    for i in range(groups.class_count):
        alike = record_at(SizeClass, groups.classes, i)
        if alike.groups and alike.rows >= _LARGE * alike.groups:
            rows = alike.rows * groups.rows / groups.sampled
            left += _left(alike.groups, rows, share)
            small, their_rows = small - alike.groups, their_rows - rows
    return left + (_left(small, their_rows, share) if small > 0 else 0.0)


@kernel
def _values(table: Table, part: Part) -> float:
    """Return a column's values with NULL, or 0 for an expression."""
    if part.hashes:
        return 0.0
    filled = column_of(table.synopsis, part.column).filled_rows
    return part.values + (filled < header_of(table.synopsis).scanned_rows)


@kernel
def _add_combinations(
    estimate: Estimate, conjunct: int, source: int, count: float, trust: float
) -> None:
    """Add a number of combinations, as the selectivity of an average one."""
    add_fact(estimate, conjunct, source, 1 / max(count, 1.0), trust, 0.0).weight = math.sqrt(trust)


@kernel
def _repair(work: Work, estimate: Estimate, first: int, whole: int) -> None:
    """No set of columns has fewer combinations than a part of it, which is what a repair keeps."""
    count, width = estimate.fact_count - first, count_bits(whole)
    given, weights, repaired, spare = split(take_floats(work.arena, 4 * count), count, 4)
    if failed(work):
        return
    conjuncts = integers_at(address_of(spare))
    for k in range(count):
        fact = fact_at(estimate, first + k)
        # Scaled down, they are too small for any other rule of probability to bind.
        conjuncts[k], given[k], weights[k], rest = 0, fact.given / width, fact.weight, whole
        for bit in range(width):
            conjuncts[k] |= ((fact.conjunct >> lowest(rest)) & 1) << bit
            rest &= rest - 1
    work.status = call_address(work.repair, (conjuncts, given, weights, count, repaired))
    for k in range(0 if failed(work) else count):
        fact_at(estimate, first + k).repaired = max(repaired[k] * width, 1e-100)


@kernel
def _reconcile(
    work: Work, grouping: Grouping, estimate: Estimate, parts: Parts, groups: Groups
) -> None:
    """Add the facts on some parts, the sample's first, and follow their repair."""
    number, first, whole = part_at(parts, 0).table, estimate.fact_count, 0
    for i in range(parts.length):
        whole |= part_at(parts, i).mask
    trust = 1 + (groups.sampled - groups.seen) * groups.seen / groups.count
    _add_combinations(estimate, whole, SAMPLE, groups.count, trust)
    for i in range(grouping.known_count):
        known = record_at(DistinctMessage, grouping.known, i)
        if known.table == number and not known.parts & ~whole:
            _add_combinations(estimate, known.parts, NDISTINCT, known.combinations, _CATALOG_TRUST)
    has_rival = estimate.fact_count > first + 1
    for i in range(parts.length):
        values = _values(table_at(work, number), part_at(parts, i))
        if values:
            _add_combinations(estimate, part_at(parts, i).mask, HISTOGRAM, values, _COLUMN_TRUST)
    if has_rival and work.method != NO_REPAIR and count_bits(whole) <= _MAX_REPAIRED:
        _repair(work, estimate, first, whole)
        groups.count = 1 / fact_at(estimate, first).repaired


@kernel
def in_table(
    work: Work, grouping: Grouping, estimate: Estimate, parts: Parts, groups: Groups
) -> None:
    """Count the groups of all a table's rows, and add the facts behind their number."""
    table = table_at(work, part_at(parts, 0).table)
    _sample(work, parts, 0, float(header_of(table.synopsis).table_rows), groups)
    widest, least, most, is_named = 0, 0.0, 1.0, True
    for i in range(parts.length):
        values = _values(table, part_at(parts, i))
        if values > least:
            widest, least = i, values
        most *= values if values else groups.rows
        is_named &= part_at(parts, i).mask != 0
    if parts.length == 1 and least:
        groups.count = least
    elif groups.unseen > 0.1 * groups.seen and least:
        # The scan is larger than the row sample, and shows how far short that one falls.
        alone = local_record(Groups)
        _sample(work, Parts(1, advance(parts.words, widest * PART_WORDS)), 0, groups.rows, alone)
        groups.count += max(least - alone.count, 0.0) * groups.count / alone.count

    first = estimate.fact_count
    if is_named:
        _reconcile(work, grouping, estimate, parts, groups)
    groups.count = min(max(groups.count, groups.seen, least), most, groups.rows)
    if estimate.fact_count > first:
        fact_at(estimate, first).repaired = 1 / groups.count


@kernel
def _values_allowed(table: Table, part: Part) -> float:
    """Return how many of a column's values, with NULL, its own predicates leave."""
    entries = column_of(table.synopsis, part.column).value_count
    allowed, has_new_rows = part.values + 1, table.survivors >= 0
    for i in range(table.judged_count):
        judged = record_at(Predicate, table.judged, i)
        if judged.column != part.column:
            continue
        held, total, truth = 0, 0, judged.truth
        for entry in range(entries + 1):
            held, total = held + (truth[entry] == _TRUE), total + truth[entry]
        if judged.shape == POINTS:
            # A constant that the dictionary lacks is counted in its gap, unless it is last.
            allowed = min(allowed, held + total - _TRUE * held + has_new_rows)
        elif not has_new_rows:
            allowed = min(allowed, (held + 1) * max(part.values / max(entries, 1), 1.0))
    return max(allowed, 1.0)


@kernel
def among(work: Work, parts: Parts, every: Groups, kept: int, rows: float, groups: Groups) -> None:
    """Count the groups of some rows, of which `kept` marks the sampled ones."""
    _sample(work, parts, kept, rows, groups)
    most = 1.0
    for i in range(parts.length):
        part = part_at(parts, i)
        most *= every.count if part.hashes else _values_allowed(table_at(work, part.table), part)
    most = min(most, groups.rows)
    expected = min(thinned(every, groups.rows / every.rows), most)
    if every.unseen:
        groups.count += groups.unseen * max((every.count - every.seen) / every.unseen - 1, 0.0)

    repeats = groups.sampled - groups.seen
    if repeats:
        weight = repeats**2 / (repeats**2 + _EVEN_REPEATS**2)
        groups.count = groups.count**weight * expected ** (1 - weight)
    else:
        # So few groups would have shown some repeats.
        pairs = groups.sampled * (groups.sampled - 1) / 2
        groups.count = max(expected, pairs * (1 - expected / groups.rows))
    groups.count = max(min(groups.count, most, every.count), groups.seen, 1.0)
