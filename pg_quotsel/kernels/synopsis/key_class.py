"""The selectivity of joining any subset of the tables that one key equates.

A join's size is the sum over keys of the product of the tables' rows with that key. Each table kept
a key with probability p = min(1, rows / threshold), by one shared hash, so all of a subset kept it
with the least of their p, and dividing by that makes the sum unbiased.
"""

from pg_quotsel.kernels.primitives import lanes
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    close_arena,
    exhausted,
    fill,
    open_arena,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.synopsis import layout
from pg_quotsel.kernels.synopsis.key_vectors import (
    SPARE_KEYS,
    STRATA,
    add_keys,
    count_keys,
    find_presence,
    find_rates,
    key_column,
    place_entries,
    scanned_share,
    stratum_of,
    threshold_of,
)
from pg_quotsel.kernels.synopsis.sections import bytes_at, count_bits, header_of, leading_zeros

# A sum over this many shared keys counts as much as the estimate from distinct counts.
_EVEN_KEYS = 5.0


@kernel
def _member(members: Pointer, index: int) -> Pointer:
    return advance(members, index * layout.MEMBER_WORDS)


@kernel
def _twins_after(members: Pointer, size: int, index: int) -> int:
    """Return the later members that are the same column of the same table, as a mask."""
    own, twins = address_of(key_column(_member(members, index))), 0
    for other in range(index + 1, size):
        twins |= (address_of(key_column(_member(members, other))) == own) << other
    return twins


@kernel
def _weigh_keys(
    member: Pointer, size: int, length: int, counts: Pointer, presence: Pointer, lifts: Pointer,
    imputed: bool, shares: Pointer, inverses: Pointer,
) -> None:  # fmt: skip
    """Set each key's share of the member's passing rows, and one over its chance of being kept."""
    scale = 1.0 / header_of(member[layout.SYNOPSIS])[layout.SCANNED_ROWS]
    threshold = threshold_of(member, size)
    if imputed:
        scale *= scanned_share(member)
        counts, threshold = presence, 0.0
    for k in range(0, length, lanes.WIDTH):
        rows = lanes.load(counts, k)
        lanes.store(shares, k, rows * lanes.load(lifts, k) * scale)
        lanes.store(inverses, k, lanes.maximum(threshold / lanes.maximum(rows, 1.0), 1.0))


@kernel
def _sum_subsets(
    members: Pointer, size: int, wanted: int, length: int, stride: int, counts: Pointer,
    weighed: Pointer, sums: Pointer, shared: Pointer,
) -> None:  # fmt: skip
    """Add up the selectivity of each subset of the wanted members, and the keys behind it.

    `weighed` has each member's shares and inverses, and then room for those of a stack of subsets.
    """
    stack = advance(weighed, 2 * size * stride)
    fill(stack, 2 * stride, 1.0)
    for subset in range(1, 1 << size):
        if subset & ~wanted:
            continue
        # In this order, the last subset that was one smaller is this one without its lowest member.
        index = count_bits((subset & -subset) - 1)
        own, here = (
            advance(weighed, 2 * index * stride),
            advance(stack, 2 * count_bits(subset) * stride),
        )
        before = advance(here, -2 * stride)

        # A table joined to itself meets the same scanned rows again, not independent ones.
        scanned = scanned_share(_member(members, index))
        again = count_bits(subset & _twins_after(members, size, index)) * (1.0 - scanned)
        total, keys = lanes.spread(0.0), lanes.spread(0.0)
        for k in range(0, length, lanes.WIDTH):
            product = lanes.load(before, k) * lanes.load(own, k)
            if again > 0.0:
                rows = lanes.maximum(lanes.load(counts, index * stride + k), 1.0)
                product *= lanes.maximum(1.0 - again / rows, scanned)
            inverse = lanes.maximum(lanes.load(before, stride + k), lanes.load(own, stride + k))
            lanes.store(here, k, product)
            lanes.store(here, stride + k, inverse)
            total += product * inverse
            keys += lanes.if_less(0.0, product, 1.0, 0.0)
        sums[subset], shared[subset] = lanes.total(total), lanes.total(keys)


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
                kept = min(kept, column[layout.FILLED_ROWS] / seen / threshold_of(member, size))
    prior *= fewest
    expected = fewest * scanned * kept
    weight = 1.0 if scanned * kept > 0.99 else expected / (expected + _EVEN_KEYS)
    mixed = weight * total + (1.0 - weight) * prior
    return max(mixed, total * shared / (shared + _EVEN_KEYS), 1e-9 * prior, 1e-100)


@kernel
def _luck(member: Pointer, size: int, length: int, counts: Pointer) -> float:
    """Return the factor by which a member's kept keys misjudge its own number of rows."""
    threshold, sums = threshold_of(member, size), lanes.spread(0.0)
    for k in range(0, length, lanes.WIDTH):
        own = lanes.load(counts, k)
        sums += lanes.if_less(0.0, own, lanes.maximum(own, threshold), 0.0)
    rows = lanes.total(sums)
    return float(rows / key_column(member)[layout.FILLED_ROWS]) if rows > 0.0 else 1.0


@kernel
def _scarcest(members: Pointer, size: int, subset: int) -> int:
    """Return the member of a subset that kept the smallest share of its keys."""
    scarcest, highest = 0, 0.0
    for index in range(size):
        if (subset >> index) & 1 and threshold_of(_member(members, index), size) > highest:
            scarcest, highest = index, threshold_of(_member(members, index), size)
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
                threshold_of(inner, 0) / theirs,
                1.0 if imputed else threshold_of(outer, 0) / own,
                1.0,
            )
            none_pass = (1.0 - min(lifts[stride + k] * rate, 1.0)) ** (theirs / scanned)
            total += own * lifts[k] / own_rows * inverse * (1.0 - none_pass)
    return float(min(total, matches, 1.0))


@kernel
def _write_pull(
    member: Pointer, hub: Pointer, size: int, count: int, places: Pointer, weights: Pointer,
    presence: Pointer, lifts: Pointer,
) -> None:  # fmt: skip
    """Write a unique member's filter as a SOFT predicate on the hub's column. Spoils `lifts`."""
    threshold, most, light, light_keys = threshold_of(hub, size), 1e-300, 0.0, 0
    for k in range(count):
        lifts[k] *= presence[k]
        is_light = (weights[k] > 0.0) & (weights[k] <= threshold)
        most = max(most, lifts[k] * (weights[k] > 0.0))
        light, light_keys = light + lifts[k] * is_light, light_keys + is_light
    # The keys that the hub did not keep are as rare as some that it did.
    lifts[count] = light / max(light_keys, 1)

    pull, values = bytes_at(member[layout.PULL]), key_column(hub)[layout.VALUE_COUNT]
    scale = 255 / most
    for entry in range(values):
        pull[entry] = int(min(lifts[places[entry]] * scale, 255.0) + 0.5)
    pull[values] = 0


@kernel
def _write_subsets(
    members: Pointer, floats: Pointer, size: int, uniques: int, imputed: bool, sums: Pointer,
    shared: Pointer, luck: Pointer, out: Pointer,
) -> None:  # fmt: skip
    """Write the subsets that have a member which is not unique, or else those that have none."""
    for subset in range(1 << size):
        drivers = subset & ~uniques if imputed else subset
        if count_bits(subset) > 1 and (subset & ~uniques != 0) == imputed:
            total = sums[subset]
            if not imputed or count_bits(drivers) == 1:
                total /= luck[_scarcest(members, size, drivers)]
            out[subset] = _finish(members, floats, size, subset, total, shared[subset])


@entry_point("i64*", "f64*", "i64", "i64", "f64*")
def join_class(members: Pointer, floats: Pointer, size: int, hub: int, out: Pointer) -> int:
    """Write each subset's selectivity, and then a pair's share of matches. -1 is out of memory.

    `hub` is -1, or the member on whose dictionary the others write their PULL.
    """
    most_keys, entries, subsets, uniques = 0, 1, 1 << size, 0
    for index in range(size):
        column = key_column(_member(members, index))
        most_keys += column[layout.KEY_COUNT]
        entries = max(entries, column[layout.VALUE_COUNT] + 1)
        uniques |= _member(members, index)[layout.IS_UNIQUE] << index
    mask = (1 << (66 - leading_zeros(most_keys))) - 1

    arena = open_arena()
    slots, keys = take_integers(arena, mask + 1), take_integers(arena, most_keys)
    if exhausted(arena):
        close_arena(arena)
        return -1
    fill(slots, mask + 1, 0)
    count = 0
    for index in range(size):
        count = add_keys(_member(members, index), size, slots, mask, keys, count)

    length = lanes.padded(count)
    stride = length + SPARE_KEYS
    places, strata = take_integers(arena, entries), take_integers(arena, stride)
    weights, counts = take_floats(arena, stride), take_floats(arena, 3 * size * stride)
    weighed = take_floats(arena, (4 * size + 2) * stride)
    sums, by_stratum = take_floats(arena, 2 * subsets + size), take_floats(arena, 2 * STRATA)
    if exhausted(arena):
        close_arena(arena)
        return -1
    presence, lifts = advance(counts, size * stride), advance(counts, 2 * size * stride)
    shared, luck = advance(sums, subsets), advance(sums, 2 * subsets)
    fill(counts, 2 * size * stride, 0.0)
    fill(lifts, size * stride, 1.0)
    fill(weights, stride, 0.0)

    for index in range(size):
        own = advance(counts, index * stride)
        count_keys(_member(members, index), size, slots, mask, own)
        luck[index] = _luck(_member(members, index), size, length, own)
        if not (uniques >> index) & 1:
            for k in range(count):
                weights[k] = max(weights[k], max(weights[k], 1.0) * own[k])
    for k in range(count):
        strata[k] = stratum_of(weights[k])

    for index in range(size):
        member, at = _member(members, index), index * stride
        own, lift = advance(counts, at), advance(lifts, at)
        imputed = (uniques >> index) & 1 != 0 and uniques != subsets - 1
        if imputed or member[layout.PASSING] != 0:
            place_entries(member, slots, mask, count, places)
        if imputed:
            find_presence(member, size, keys, count, own, places, weights, advance(presence, at))
            presence[at + count] = 0.0
        if member[layout.PASSING] != 0:
            expected = floats[index * layout.MEMBER_FLOATS + layout.PASS_RATE]
            overall = find_rates(
                member, size, expected, count, own, places, strata, lift,
                weighed, advance(weighed, stride), by_stratum,
            )  # fmt: skip
            for k in range(count):
                lift[k] *= 1.0 / overall

    fill(out, subsets, 1.0)
    for imputed in (True, False):
        if uniques == subsets - 1 if imputed else count_bits(uniques) < 2:
            continue
        for index in range(size):
            at, is_imputed = index * stride, imputed and (uniques >> index) & 1 != 0
            _weigh_keys(
                _member(members, index), size, length, advance(counts, at), advance(presence, at),
                advance(lifts, at), is_imputed, advance(weighed, 2 * at),
                advance(weighed, 2 * at + stride),
            )  # fmt: skip
        wanted = subsets - 1 if imputed else uniques
        _sum_subsets(members, size, wanted, length, stride, counts, weighed, sums, shared)
        _write_subsets(members, floats, size, uniques, imputed, sums, shared, luck, out)

    out[subsets] = -1.0
    if size == 2 and hub < 0:
        out[subsets] = _match_share(members, floats, count, stride, counts, presence, lifts, out[3])
    if hub >= 0:
        place_entries(_member(members, hub), slots, mask, count, places)
        for index in range(size):
            if _member(members, index)[layout.PULL] != 0:
                _write_pull(
                    _member(members, index), _member(members, hub), size, count, places, weights,
                    advance(presence, index * stride), advance(lifts, index * stride),
                )  # fmt: skip
    close_arena(arena)
    return 0
