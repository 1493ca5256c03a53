"""The selectivity of joining any subset of a query's tables, as factors over those tables."""

from pg_quotsel.estimator.common.factors import add_factor, lowest, make_room, selectivity, union_of
from pg_quotsel.estimator.common.tables import column_of_key, key_at, table_at, table_of
from pg_quotsel.estimator.common.work import failed, has_time, mix, recall
from pg_quotsel.estimator.joins.chains import add_chains, most_filtered
from pg_quotsel.estimator.joins.composite import join_on_several, overlap_of_filters
from pg_quotsel.estimator.joins.new_keys import add_new_keys, has_rows_beyond, matched_by_new_rows
from pg_quotsel.estimator.joins.stars import MAX_PULLS, add_star
from pg_quotsel.estimator.joins.through_keys import lift_of_filters
from pg_quotsel.estimator.records import Estimate, Key, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.layout import Member
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    count_bits,
    fill,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.key_class import WANTS_MATCHES, index_words, join_class
from pg_quotsel.kernels.synopsis.sections import header_of

# Tables beyond this many that share the same several columns keep their classes' estimates.
_MAX_COMPOSITE_MEMBERS = 6
# Filters that keep more than this cannot overlap twice as much as by chance.
_SELECTIVE = 0.5
# One that keeps more than this cannot exclude much of another.
_FILTERED = 0.8
_MAX_OVERLAPPING = 4
# The cap on a unique side takes a product of all the factors, for each subset of a class.
_MAX_CAPPED = 5
# No class or table has a higher number, nor a class more keys.
_BITS = 64
_MEMBER_WORDS, _NO_HUB = len(Member.kinds), -1


@kernel
def _write_masks(work: Work, first: Key, masks: Pointer) -> int:
    """Write the tables of a class, and return their number."""
    for k in range(first.first, first.end):
        masks[k - first.first] = 1 << key_at(work, k).table
    return first.end - first.first


@kernel
def _rank(work: Work, number: int) -> int:
    """Return a key's place in its class, in an order that every query of those columns has.

    A pair whose matches are wanted keeps its own.
    """
    own, rank = key_at(work, number), 0
    for k in range(own.first, own.end):
        other = key_at(work, k)
        theirs = table_of(work, other).serial, other.place, k
        rank += theirs < (table_of(work, own).serial, own.place, number)
    return number - own.first if work.wants_matches else rank


@kernel
def _add_class(
    work: Work, estimate: Estimate, first: Key, hub: int, masks: Pointer, pulls: Pointer
) -> float:
    """Add a class's factor, and return a pair's share of matches. `hub` is one of its keys."""
    size, name = first.end - first.first, 0
    members = take_integers(work.arena, size * _MEMBER_WORDS)
    if failed(work):
        return -1.0
    for k in range(first.first, first.end):
        key, rank = key_at(work, k), _rank(work, k)
        table, member = table_of(work, key), record_at(Member, members, rank)
        if hub not in (_NO_HUB, k) and table.passing:
            entries = column_of_key(work, key_at(work, hub)).value_count
            pulls[k] = address_of(take_integers(work.arena, entries // 8 + 1))
        member.synopsis, member.key_column, masks[rank] = table.synopsis, key.place, 1 << key.table
        # The hub's own filter is left to its star's factor.
        member.passing, member.pull = 0 if k == hub else table.passing, pulls[k]
        member.is_unique, member.pass_rate = key.is_unique, table.pass_rate
        member.table_distinct = key.values
        name += mix(mix(mix(rank + 1, table.serial), key.place), key.is_unique)

    index, is_new = recall(work, name, index_words(members, size))
    out = add_factor(work, estimate, masks, size)
    if failed(work):
        return -1.0
    place = _rank(work, hub) if hub != _NO_HUB else WANTS_MATCHES if work.wants_matches else _NO_HUB
    if join_class(work.arena, members, size, place, index, is_new, out) < 0:
        work.status = codes.OUT_OF_MEMORY
    return float(out[1 << size])


@kernel
def _find_hubs(work: Work, composite: int, hubs: Pointer, filters: Pointer) -> None:
    """Write, by class, the one key that is not unique, if its table has filters to combine."""
    fill(hubs, _BITS, _NO_HUB)
    fill(filters, _BITS, 0)
    for k in range(0 if work.wants_matches else work.key_count):
        key, many, filtered = key_at(work, k), 0, 0
        for i in range(key.first, key.end):
            other = key_at(work, i)
            many += not other.is_unique
            filtered += other.is_unique and table_of(work, other).passing != 0
        is_alone = many == 1 and not key.is_unique and not (composite >> key.key_class) & 1
        if is_alone and 0 < filtered <= MAX_PULLS - filters[key.table]:
            hubs[key.key_class] = k
            filters[key.table] += filtered
    for key_class in range(_BITS):
        if hubs[key_class] != _NO_HUB:
            hub = key_at(work, hubs[key_class])
            if filters[hub.table] + (table_of(work, hub).passing != 0) < 2:
                hubs[key_class] = _NO_HUB


@kernel
def _shared(work: Work, one: int, other: int) -> int:
    """Return the classes on which two tables are joined, if there are several."""
    classes = table_at(work, one).classes & table_at(work, other).classes
    return classes if count_bits(classes) > 1 else 0


@kernel
def _add_tree(work: Work, estimate: Estimate, masks: Pointer, count: int, lifts: Pointer) -> float:
    """Add the factor of some tables' lifts by pair, and return that of them all.

    Equalities are transitive, so each table is tied to just the first of those before it.
    """
    numbers = add_factor(work, estimate, masks, count)
    if failed(work):
        return 1.0
    for last in range(count):
        for subset in range(1, 1 << last):
            numbers[subset | 1 << last] = numbers[subset] * lifts[lowest(subset) * count + last]
    return float(numbers[(1 << count) - 1])


@kernel
def _add_composite(
    work: Work, estimate: Estimate, pair: int, masks: Pointer, lifts: Pointer, matched: float
) -> float:
    """Add how far tables joined on several columns are from the product of those classes.

    That is done once, at the first pair of tables that share just those.
    """
    size = work.table_count
    classes, tables = _shared(work, pair // size, pair % size), 0
    for other in range(size * size if classes else 0):
        if other % size < other // size and _shared(work, other // size, other % size) == classes:
            if other < pair:
                return matched
            tables |= 1 << other // size | 1 << other % size
    count = min(count_bits(tables), _MAX_COMPOSITE_MEMBERS)
    for j in range(count):
        masks[j], tables = tables & -tables, tables & (tables - 1)
        for i in range(j):
            joint, matched = join_on_several(work, lowest(masks[i]), lowest(masks[j]), classes)
            lifts[i * count + j] = joint / selectivity(estimate, masks[i] | masks[j])
    if count:
        _add_tree(work, estimate, masks, count, lifts)
    return matched


@kernel
def _has_rates(work: Work, key: Key) -> bool:
    """With several sampled rows for each key, its rates by key already show which it picks."""
    rows = header_of(table_of(work, key).synopsis).uniform_rows
    return rows >= 2 * column_of_key(work, key).distinct and not key.is_unique


@kernel
def _add_overlap(
    work: Work, estimate: Estimate, first: Key, masks: Pointer, lifts: Pointer
) -> float:
    """Add how far a class's most selective filters are from picking keys independently."""
    among, keys = 0, split(masks, _MAX_OVERLAPPING, 2)[1]
    for k in range(first.first, first.end):
        is_filtered = table_of(work, key_at(work, k)).pass_rate <= _FILTERED
        among |= (is_filtered and not _has_rates(work, key_at(work, k))) << (k - first.first)
    count = min(count_bits(among), _MAX_OVERLAPPING)
    if count < 2:
        return 1.0
    for j in range(count):
        keys[j] = most_filtered(work, first, among)
        among ^= 1 << (keys[j] - first.first)
        other = key_at(work, keys[j])
        masks[j] = 1 << other.table
        for i in range(j):
            one = key_at(work, keys[i])
            lift = lift_of_filters(work, one, other)
            if table_of(work, other).pass_rate <= _SELECTIVE:
                expected = lift * selectivity(estimate, masks[i] | masks[j])
                lift *= overlap_of_filters(work, one, other, expected)
            lifts[i * count + j] = lift
    return _add_tree(work, estimate, masks, count, lifts)


@kernel
def _cap_by_unique(
    work: Work, estimate: Estimate, first: Key, masks: Pointer, after: Pointer
) -> None:
    """Keep a unique side, which matches a row once, from adding rows."""
    size = _write_masks(work, first, masks)
    ratios = add_factor(work, estimate, masks, size)
    for subset in range(0 if failed(work) else 1 << size):
        after[subset] = before = selectivity(estimate, union_of(masks, subset))
        for i in range(size):
            key = key_at(work, first.first + i)
            if key.is_unique and (subset >> i) & 1 and subset != 1 << i:
                rows = max(table_of(work, key).selectivity * table_of(work, key).live_rows, 1.0)
                after[subset] = min(after[subset], after[subset ^ 1 << i] / rows)
        ratios[subset] = after[subset] / before


@kernel
def _classes_of_hub(work: Work, hubs: Pointer, table: int) -> int:
    classes = 0
    for key_class in range(_BITS - 1):
        if hubs[key_class] != _NO_HUB and key_at(work, hubs[key_class]).table == table:
            classes |= 1 << key_class
    return classes


@kernel
def _add_rows_written(
    work: Work, estimate: Estimate, masks: Pointer, done: Pointer, matched: float
) -> float:
    if work.wants_matches and matched >= 0 and table_at(work, 1).survivors >= 0:
        outer = 0 if key_at(work, 0).table == 0 else 1
        matched = matched_by_new_rows(work, key_at(work, outer), key_at(work, 1 - outer), matched)

    # Tables that are joined on several columns have their new rows counted once.
    count = 0
    for k in range(work.key_count):
        first = key_at(work, k)
        if k == first.first and has_rows_beyond(work, first):
            done[count], place = union_of(masks, (1 << _write_masks(work, first, masks)) - 1), 0
            while done[place] != done[count]:
                place += 1
            if place == count:
                count, matched = count + 1, add_new_keys(work, estimate, first, masks, matched)
    return matched


@kernel
def _estimate(work: Work, estimate: Estimate) -> float:
    size, composite, matched = work.table_count, 0, -1.0
    hubs, masks, scratch, pulls = split(
        take_integers(work.arena, 3 * _BITS + work.key_count), _BITS, 4
    )
    lifts = take_floats(work.arena, _BITS)
    if not make_room(work, estimate, 0, 4 * work.key_count + size * size):
        return -1.0
    for pair in range(size * size):
        composite |= _shared(work, pair // size, pair % size) if pair % size < pair // size else 0
    _find_hubs(work, composite, hubs, scratch)
    fill(pulls, work.key_count, 0)

    for k in range(work.key_count):
        first = key_at(work, k)
        if k == first.first and has_time(work):
            matched = _add_class(work, estimate, first, hubs[first.key_class], masks, pulls)
    for pair in range(size * size if composite else 0):
        if pair % size < pair // size and has_time(work):
            matched = _add_composite(work, estimate, pair, masks, lifts, matched)
    # Some of these without the others could be far too low.
    if not has_time(work):
        estimate.factor_count = 0
        return -1.0

    for table in range(size):
        if _classes_of_hub(work, hubs, table) and has_time(work):
            add_star(work, estimate, table, _classes_of_hub(work, hubs, table), pulls)
    for k in range(work.key_count):
        first = key_at(work, k)
        if k == first.first and not (composite >> first.key_class) & 1 and has_time(work):
            matched = min(matched * _add_overlap(work, estimate, first, masks, lifts), 1.0)
    for table in range(size):
        classes = table_at(work, table).classes & ~composite
        if count_bits(classes) > 1 and has_time(work):
            add_chains(work, estimate, table, classes, _classes_of_hub(work, hubs, table))

    matched = _add_rows_written(work, estimate, masks, scratch, matched)
    for k in range(work.key_count):
        first = key_at(work, k)
        if k == first.first and first.end - k <= _MAX_CAPPED:
            _cap_by_unique(work, estimate, first, masks, lifts)
    return matched


@entry_point("u8*", "u8*", "f64*")
def estimate_join(work: Pointer, estimate: Pointer, matched: Pointer) -> int:
    """Fill a zeroed `Estimate`, and write the share of a pair's first table with a match, or -1.

    Past the deadline there are no factors, or none of those that only refine the others.
    """
    matched[0] = _estimate(record_at(Work, work, 0), record_at(Estimate, estimate, 0))
    return 0
