"""The selectivity of joining any subset of the tables that one key equates.

A join's size is the sum over keys of the product of the tables' rows with that key. Each table kept
a key with probability p = min(1, rows / threshold), by one shared hash, so all of a subset kept it
with the least of their p, and dividing by that makes the sum unbiased.
"""

from pg_quotsel.kernels import layout
from pg_quotsel.kernels.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.key_vectors import (
    HASH_RANGE,
    STRATA,
    count_keys,
    find_presence,
    find_rates,
    key_column,
    merge_keys,
    place_entries,
    scanned_share,
    stratum_of,
)
from pg_quotsel.kernels.memory import (
    address_of,
    advance,
    close_arena,
    exhausted,
    fill,
    open_arena,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.sections import bytes_at, count_bits, header_of, shorts_at, words_at

# Keys times subsets. A large class sums over fewer keys, as if the tables had kept fewer.
_WORK = 2**17
# A sum over this many shared keys counts as much as the estimate from distinct counts.
_EVEN_KEYS = 5.0


@kernel
def _member(members: Pointer, index: int) -> Pointer:
    return advance(members, index * layout.MEMBER_WORDS)


@kernel
def _gather_keys(members: Pointer, size: int, hub: int, keys: Pointer, spare: Pointer) -> int:
    """Collect every member's kept keys in order, and the values in the hub's dictionary."""
    count = 0
    if hub >= 0:
        synopsis, column = _member(members, hub)[layout.SYNOPSIS], key_column(_member(members, hub))
        hashes = words_at(synopsis + column[layout.HASHES])
        by_hash, count = shorts_at(synopsis + column[layout.BY_HASH]), column[layout.VALUE_COUNT]
        for i in range(count):
            keys[i] = hashes[min(by_hash[i], count - 1)]
    for index in range(size):
        synopsis, column = (
            _member(members, index)[layout.SYNOPSIS],
            key_column(_member(members, index)),
        )
        own = words_at(synopsis + column[layout.KEYS])
        count = merge_keys(keys, count, own, column[layout.KEY_COUNT], spare)
        for k in range(count):
            keys[k] = spare[k]
    return count


@kernel
def _threshold(member: Pointer, size: int) -> float:
    column = key_column(member)
    kept = column[layout.KEY_THRESHOLD_1024THS] / 1024
    if column[layout.KEY_COUNT] << size <= _WORK:
        return float(kept)
    return float(max(kept, (column[layout.FILLED_ROWS] << size) / _WORK))


@kernel
def _twins_before(members: Pointer, index: int) -> int:
    """Return the earlier members that are the same column of the same table, as a mask."""
    twins = 0
    for other in range(index):
        if address_of(key_column(_member(members, other))) == address_of(
            key_column(_member(members, index))
        ):
            twins |= 1 << other
    return twins


@kernel
def _sum_subsets(
    members: Pointer, size: int, keys: Pointer, count: int, stride: int, counts: Pointer,
    presence: Pointer, lifts: Pointer, imputed: bool, sums: Pointer, shared: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    """Add up each subset's selectivity, and the keys behind it.

    With `imputed`, unique members count by their presence, and otherwise only they count.
    """
    subsets = 1 << size
    products, inverses = scratch, advance(scratch, subsets)
    thresholds, scales, twins = (
        advance(inverses, subsets),
        advance(inverses, subsets + size),
        advance(inverses, subsets + 2 * size),
    )
    for index in range(size):
        member = _member(members, index)
        thresholds[index] = _threshold(member, size)
        scales[index] = 1.0 / header_of(member[layout.SYNOPSIS])[layout.SCANNED_ROWS]
        twins[index] = _twins_before(members, index)
    fill(sums, subsets, 0.0)
    fill(shared, subsets, 0.0)

    for k in range(count):
        place, kept = (keys[k] + 1.0) / HASH_RANGE, 0
        for index in range(size):
            drives = (_member(members, index)[layout.IS_UNIQUE] == 0) == imputed
            kept |= (drives and place * thresholds[index] <= counts[index * stride + k]) << index
        if kept == 0:
            continue

        products[0], inverses[0] = 1.0, 1.0
        for index in range(size):
            member, half, at = _member(members, index), 1 << index, index * stride + k
            share, inverse = 0.0, 1.0
            if kept & half:
                share, inverse = counts[at] * scales[index], thresholds[index] / counts[at]
            elif imputed and member[layout.IS_UNIQUE] != 0:
                share = presence[at] * scanned_share(member) * scales[index]
            for subset in range(half):
                products[half + subset] = products[subset] * share * lifts[at]
                inverses[half + subset] = max(inverses[subset], inverse)
            if twins[index] != 0.0 and kept & half:
                # A table joined to itself meets the same scanned rows again, not independent ones.
                for subset in range(half):
                    again = count_bits(subset & int(twins[index])) * (1.0 - scanned_share(member))
                    products[half + subset] *= max(1.0 - again / counts[at], scanned_share(member))
        for subset in range(subsets):
            sums[subset] += products[subset] * inverses[subset]
            shared[subset] += products[subset] > 0.0


@kernel
def _finish(
    members: Pointer, floats: Pointer, size: int, subset: int, total: float, shared: float
) -> float:
    """Fall back on distinct counts as far as the subset's tables kept too few of the same keys."""
    prior, fewest, scanned, kept, all_unique = 1.0, 1e300, 1.0, 1.0, True
    for index in range(size):
        all_unique &= (subset >> index) & 1 == 0 or _member(members, index)[layout.IS_UNIQUE] != 0
    for index in range(size):
        if (subset >> index) & 1:
            member = _member(members, index)
            column, header = key_column(member), header_of(member[layout.SYNOPSIS])
            distinct = floats[index * layout.MEMBER_FLOATS + layout.TABLE_DISTINCT]
            prior *= column[layout.FILLED_ROWS] / header[layout.SCANNED_ROWS] / distinct
            fewest = min(fewest, distinct)
            if all_unique or member[layout.IS_UNIQUE] == 0:
                seen = max(column[layout.DISTINCT], 1)
                scanned *= min(seen / distinct, 1.0)
                kept = min(kept, column[layout.FILLED_ROWS] / seen / _threshold(member, size))
    prior *= fewest
    expected = fewest * scanned * kept
    weight = 1.0 if scanned * kept > 0.99 else expected / (expected + _EVEN_KEYS)
    mixed = weight * total + (1.0 - weight) * prior
    return max(mixed, total * shared / (shared + _EVEN_KEYS), 1e-9 * prior, 1e-100)


@kernel
def _luck(member: Pointer, size: int, keys: Pointer, count: int, counts: Pointer) -> float:
    """Return the factor by which a member's kept keys misjudge its own number of rows."""
    threshold, rows = _threshold(member, size), 0.0
    for k in range(count):
        if (keys[k] + 1.0) / HASH_RANGE * threshold <= counts[k]:
            rows += max(counts[k], threshold)
    return rows / key_column(member)[layout.FILLED_ROWS] if rows > 0.0 else 1.0


@kernel
def _scarcest(members: Pointer, size: int, subset: int) -> int:
    """Return the member of a subset that kept the smallest share of its keys."""
    scarcest, highest = 0, 0.0
    for index in range(size):
        if (subset >> index) & 1 and _threshold(_member(members, index), size) > highest:
            scarcest, highest = index, _threshold(_member(members, index), size)
    return scarcest


@kernel
def _match_share(
    members: Pointer, floats: Pointer, count: int, stride: int, counts: Pointer,
    presence: Pointer, lifts: Pointer, pair: float,
) -> float:  # fmt: skip
    """Return the share of member 0's rows that have a match in member 1, or -1 if unknown."""
    outer, inner = _member(members, 0), _member(members, 1)
    rate = floats[layout.MEMBER_FLOATS + layout.PASS_RATE]
    matches = pair * rate * header_of(inner[layout.SYNOPSIS])[layout.TABLE_ROWS]
    if inner[layout.IS_UNIQUE] != 0:
        return float(min(matches, 1.0))
    column, scanned = key_column(inner), scanned_share(inner)
    # A partial scan that saw many keys once has missed many others.
    if scanned < 0.9 and column[layout.SINGLETONS] > 0.1 * column[layout.DISTINCT]:
        return -1.0

    total, imputed = 0.0, outer[layout.IS_UNIQUE] != 0
    own_rows = header_of(outer[layout.SYNOPSIS])[layout.SCANNED_ROWS]
    for k in range(count):
        theirs, own = (
            counts[stride + k],
            presence[k] * scanned_share(outer) if imputed else counts[k],
        )
        if theirs > 0.0 and own > 0.0:
            inverse = max(
                _threshold(inner, 0) / theirs, 1.0 if imputed else _threshold(outer, 0) / own, 1.0
            )
            none_pass = (1.0 - min(lifts[stride + k] * rate, 1.0)) ** (theirs / scanned)
            total += own * lifts[k] / own_rows * inverse * (1.0 - none_pass)
    return float(min(total, matches, 1.0))


@kernel
def _write_pull(
    member: Pointer, entries: int, places: Pointer, presence: Pointer, lifts: Pointer
) -> None:
    """Write a unique member's filter as a SOFT predicate on the hub's column."""
    pull, most = bytes_at(member[layout.PULL]), 1e-300
    for entry in range(entries):
        most = max(most, presence[places[entry]] * lifts[places[entry]])
    for entry in range(entries):
        pull[entry] = int(255 * presence[places[entry]] * lifts[places[entry]] / most + 0.5)
    pull[entries] = 0


@entry_point("i64*", "f64*", "i64", "i64", "f64*")
def join_class(members: Pointer, floats: Pointer, size: int, hub: int, out: Pointer) -> int:
    """Write each subset's selectivity, and then a pair's share of matches. -1 is out of memory.

    `hub` is -1, or the member on whose dictionary the others write their PULL.
    """
    stride, entries, subsets = 1, 1, 1 << size
    for index in range(size):
        column = key_column(_member(members, index))
        stride += column[layout.KEY_COUNT] + (column[layout.VALUE_COUNT] if index == hub else 0)
        entries = max(entries, column[layout.VALUE_COUNT] + 1)
    arena = open_arena()
    keys, strata = take_integers(arena, stride), take_integers(arena, stride)
    places, weights = take_integers(arena, entries), take_floats(arena, stride)
    counts, presence = take_floats(arena, size * stride), take_floats(arena, size * stride)
    lifts, sampled = take_floats(arena, size * stride), take_floats(arena, 2 * stride)
    sums, scratch = (
        take_floats(arena, 2 * subsets + size),
        take_floats(arena, 2 * subsets + 2 * STRATA),
    )
    if exhausted(arena):
        close_arena(arena)
        return -1

    count, uniques = _gather_keys(members, size, hub, keys, strata), 0
    fill(weights, count, 0.0)
    for index in range(size):
        own = advance(counts, index * stride)
        count_keys(_member(members, index), keys, count, own)
        uniques |= _member(members, index)[layout.IS_UNIQUE] << index
        if not (uniques >> index) & 1:
            for k in range(count):
                weights[k] = max(weights[k], 1.0) * own[k] if own[k] > 0.0 else weights[k]
    for k in range(count):
        strata[k] = stratum_of(weights[k])

    for index in range(size):
        member, at = _member(members, index), index * stride
        own, lift = advance(counts, at), advance(lifts, at)
        imputed = (uniques >> index) & 1 != 0 and uniques != subsets - 1
        if imputed or member[layout.PASSING] != 0:
            place_entries(member, keys, count, places)
        if imputed:
            find_presence(member, keys, count, own, places, weights, advance(presence, at))
        fill(lift, count + 1, 1.0)
        if member[layout.PASSING] != 0:
            expected = floats[index * layout.MEMBER_FLOATS + layout.PASS_RATE]
            overall = find_rates(
                member, expected, count, own, places, strata, lift, sampled, advance(sampled, stride), scratch
            )  # fmt: skip
            for k in range(count):
                lift[k] /= overall

    shared, luck = advance(sums, subsets), advance(sums, 2 * subsets)
    fill(out, subsets, 1.0)
    for imputed in (True, False):
        drivers = (subsets - 1) ^ uniques if imputed else uniques
        if count_bits(drivers) < (1 if imputed else 2):
            continue
        _sum_subsets(
            members,
            size,
            keys,
            count,
            stride,
            counts,
            presence,
            lifts,
            imputed,
            sums,
            shared,
            scratch,
        )
        for index in range(size):
            luck[index] = _luck(
                _member(members, index), size, keys, count, advance(counts, index * stride)
            )
        for subset in range(subsets):
            if (
                count_bits(subset) > 1
                and subset & drivers
                and (imputed or subset & drivers == subset)
            ):
                total = sums[subset]
                if not imputed or count_bits(subset & drivers) == 1:
                    total /= luck[_scarcest(members, size, subset & drivers)]
                out[subset] = _finish(members, floats, size, subset, total, shared[subset])

    out[subsets] = -1.0
    if size == 2:
        out[subsets] = _match_share(members, floats, count, stride, counts, presence, lifts, out[3])
    if hub >= 0:
        place_entries(_member(members, hub), keys, count, places)
        values = key_column(_member(members, hub))[layout.VALUE_COUNT]
        for index in range(size):
            if _member(members, index)[layout.PULL] != 0:
                at = index * stride
                _write_pull(
                    _member(members, index),
                    values,
                    places,
                    advance(presence, at),
                    advance(lifts, at),
                )
    close_arena(arena)
    return 0
