"""The selectivity of joining any subset of the tables that one key equates.

A join's size is the sum over keys of the product of the tables' rows with that key. Each table kept
a key with probability p = min(1, rows / threshold), by one shared hash, so all of a subset kept it
with the least of their p, and dividing by that makes the sum unbiased.
"""

from pg_quotsel.kernels.layout import Member
from pg_quotsel.kernels.primitives import lanes
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    borrow_reserve,
    close_arena,
    copy,
    count_bits,
    exhausted,
    fill,
    floats_at,
    open_arena,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis import key_vectors
from pg_quotsel.kernels.synopsis.key_vectors import SPARE_KEYS, STRATA, Hashed, Keys, key_column
from pg_quotsel.kernels.synopsis.sections import (
    bytes_at,
    float32s_at,
    header_of,
    leading_zeros,
    shorts_at,
    words_at,
)

# A sum over this many shared keys counts as much as the estimate from distinct counts.
_EVEN_KEYS = 5.0
# A key's number has sixteen bits.
_MOST_KEYS = 2**16 - 1
# In place of a hub.
WANTS_MATCHES = -2


@kernel
def _member(members: Pointer, index: int) -> Member:
    return record_at(Member, members, index)


@kernel
def _twins_after(members: Pointer, size: int, index: int) -> int:
    """Return the later members that are the same column of the same table, as a mask."""
    own, twins = _member(members, index), 0
    for i in range(index + 1, size):
        other = _member(members, i)
        twins |= (other.synopsis == own.synopsis and other.key_column == own.key_column) << i
    return twins


@kernel
def _weigh_keys(member: Member, length: int, imputed: bool) -> None:
    """Set the member's shares and inverses, from its kept keys or else from their presence."""
    scale = (member.scanned_share if imputed else 1.0) / header_of(member.synopsis).scanned_rows
    counts, threshold = (member.presence, 0.0) if imputed else (member.counts, member.threshold)
    shares, lifts, inverses = member.shares, member.lifts, member.inverses
    for k in range(0, length, lanes.WIDTH):
        rows = lanes.load(counts, k)
        lanes.store(shares, k, rows * lanes.load(lifts, k) * scale)
        lanes.store(inverses, k, lanes.maximum(threshold / lanes.maximum(rows, 1.0), 1.0))


@kernel
def _sum_subset(
    members: Pointer, size: int, subset: int, length: int, stack: Pointer
) -> tuple[float, float]:
    """Return a subset's selectivity, and the keys behind it. Subsets must come in rising order.

    The stack has products and inverses for each size of subset. In that order, the last subset that
    was one smaller is this one without its lowest member.
    """
    index = count_bits((subset & -subset) - 1)
    own, here = _member(members, index), advance(stack, 2 * count_bits(subset) * length)
    before = advance(here, -2 * length)
    # A table joined to itself meets the same scanned rows again, not independent ones.
    again = count_bits(subset & _twins_after(members, size, index)) * (1.0 - own.scanned_share)
    total, keys = lanes.spread(0.0), lanes.spread(0.0)
    shares, inverses = own.shares, own.inverses
    for k in range(0, length, lanes.WIDTH):
        product = lanes.load(before, k) * lanes.load(shares, k)
        if again > 0.0:
            rows = lanes.maximum(lanes.load(own.counts, k), 1.0)
            product *= lanes.maximum(1.0 - again / rows, own.scanned_share)
        inverse = lanes.maximum(lanes.load(before, length + k), lanes.load(inverses, k))
        lanes.store(here, k, product)
        lanes.store(here, length + k, inverse)
        total += product * inverse
        keys += lanes.if_less(0.0, product, 1.0, 0.0)
    return lanes.total(total), lanes.total(keys)


@kernel
def _finish(
    members: Pointer, size: int, subset: int, drivers: int, total: float, shared: float
) -> float:
    """Fall back on distinct counts as far as the subset's tables kept too few of the same keys.

    The drivers are the members whose own kept keys went into the sum.
    """
    prior, fewest, scanned, kept = 1.0, 1e300, 1.0, 1.0
    highest, coverage = 0.0, 1.0
    for index in range(size):
        member = _member(members, index)
        column, distinct = key_column(member), member.table_distinct
        if (subset >> index) & 1:
            prior *= column.filled_rows / header_of(member.synopsis).scanned_rows / distinct
            fewest = min(fewest, distinct)
        if (drivers >> index) & 1:
            seen = max(column.distinct, 1)
            scanned *= min(seen / distinct, 1.0)
            kept = min(kept, column.filled_rows / seen / member.threshold)
            # The sum shares the sampling error of the member that kept the fewest of its keys.
            if member.threshold > highest and (member.is_unique or count_bits(drivers) == 1):
                highest, coverage = member.threshold, member.coverage
    prior, total, expected = prior * fewest, total / coverage, fewest * scanned * kept
    weight = 1.0 if scanned * kept > 0.99 else expected / (expected + _EVEN_KEYS)
    mixed = weight * total + (1.0 - weight) * prior
    return max(mixed, total * shared / (shared + _EVEN_KEYS), 1e-9 * prior, 1e-100)


@kernel
def _match_share(outer: Member, inner: Member, count: int, pair: float) -> float:
    """Return the share of the outer rows that have a match, or -1 if unknown."""
    matches = pair * inner.pass_rate * header_of(inner.synopsis).table_rows
    if inner.is_unique:
        return min(matches, 1.0)
    # A partial scan that saw many keys once has missed many others.
    column = key_column(inner)
    if inner.scanned_share < 0.9 and column.singletons > 0.1 * column.distinct:
        return -1.0

    total, own_rows = 0.0, header_of(outer.synopsis).scanned_rows
    for k in range(count):
        own = outer.presence[k] * outer.scanned_share if outer.is_unique else outer.counts[k]
        theirs = inner.counts[k]
        if theirs > 0.0 and own > 0.0:
            own_inverse = 1.0 if outer.is_unique else outer.threshold / own
            inverse = max(inner.threshold / theirs, own_inverse, 1.0)
            fails = 1.0 - min(inner.lifts[k] * inner.pass_rate, 1.0)
            some_pass = 1.0 - fails ** (theirs / inner.scanned_share)
            total += own * outer.lifts[k] / own_rows * inverse * some_pass
    return min(total, matches, 1.0)


@kernel
def _write_pull(member: Member, hub: Member, keys: Keys) -> None:
    """Write a unique member's filter as a SOFT predicate on the hub's column. Spoils `lifts`."""
    lifts, presence, weights, threshold = member.lifts, member.presence, keys.weights, hub.threshold
    most, light, light_keys = 1e-300, 0.0, 0
    for k in range(keys.length):
        lifts[k] = lift = lifts[k] * presence[k]
        is_light = (weights[k] > 0.0) & (weights[k] <= threshold)
        most = max(most, lift * (weights[k] > 0.0))
        light, light_keys = light + lift * is_light, light_keys + is_light
    # The keys that the hub did not keep are as rare as some that it did.
    lifts[keys.length] = light / max(light_keys, 1)

    pull, values, scale = bytes_at(member.pull), key_column(hub).value_count, 255 / most
    places = shorts_at(hub.places)
    for entry in range(values):
        pull[entry] = int(min(lifts[places[entry]] * scale, 255.0) + 0.5)
    pull[values] = 0


@kernel
def _stride(members: Pointer, size: int) -> int:
    """Return a length that is enough for any array by key."""
    most_keys = 0
    for index in range(size):
        most_keys += key_column(_member(members, index)).key_count
    return int(lanes.padded(most_keys) + SPARE_KEYS)


@kernel
def index_words(members: Pointer, size: int) -> int:
    """Return the size of a class's index, which has all that no filter changes.

    That is the number of keys, their weights and strata, and for each member its coverage, its
    counts and presence as float32, and its places.
    """
    stride = _stride(members, size)
    words = 1 + stride // 2 + stride // 8
    for index in range(size):
        words += 2 + stride + key_column(_member(members, index)).value_count // 4
    return words


@kernel
def _build_index(arena: Pointer, members: Pointer, size: int, keys: Keys, stride: int) -> int:
    """Return the number of keys, or -1 if out of memory."""
    mask = (1 << (66 - leading_zeros(stride))) - 1
    hashes, slots = split(take_integers(arena, stride + mask + 1), stride, 2)
    if exhausted(arena):
        return -1
    fill(slots, mask + 1, 0)
    hashed, count, weights, is_any_repeated = Hashed(slots, mask, hashes), 0, keys.weights, False
    for index in range(size):
        fill(_member(members, index).counts, stride, 0.0)
        count = key_vectors.add_keys(_member(members, index), hashed, count)

    fill(weights, count, 0.0)
    for index in range(size):
        member = _member(members, index)
        is_any_repeated |= not member.is_unique
        for k in range(0 if member.is_unique else count):
            weights[k] = min(max(weights[k], max(weights[k], 1.0) * member.counts[k]), 1e30)
    for k in range(count):
        keys.strata[k] = key_vectors.stratum_of(weights[k])

    for index in range(size):
        member = _member(members, index)
        key_vectors.place_entries(member, hashed, count)
        fill(member.presence, stride, 0.0)
        if member.is_unique and is_any_repeated:
            key_vectors.find_presence(member, Keys(count, weights, keys.strata), hashes)
    return count


@kernel
def _open_index(
    arena: Pointer, members: Pointer, size: int, words: Pointer, is_new: bool, stride: int
) -> Keys:
    """Give the members their arrays, from the index or into it. The length is -1 on failure."""
    by_member, start = take_floats(arena, 5 * size * stride), address_of(advance(words, 1))
    keys = Keys(-1, float32s_at(start), bytes_at(start + 4 * stride))
    if exhausted(arena) or stride > _MOST_KEYS:
        return keys
    start += 5 * stride
    for index in range(size):
        m = _member(members, index)
        arrays = split(advance(by_member, 5 * index * stride), stride, 5)
        m.counts, m.presence, m.lifts, m.shares, m.inverses = arrays
        key_vectors.describe_member(m, size)
        m.places = start + 8 * (1 + stride)
        start = m.places + 8 * (1 + key_column(m).value_count // 4)
    if is_new:
        words[0] = _build_index(arena, members, size, keys, stride)

    length = lanes.padded(words[0]) + SPARE_KEYS
    for index in range(size if words[0] >= 0 else 0):
        m = _member(members, index)
        coverage = floats_at(m.places - 8 * (1 + stride))
        counts, presence = split(float32s_at(m.places - 8 * stride), stride, 2)
        if is_new:
            coverage[0] = m.coverage
            copy(counts, m.counts, length)
            copy(presence, m.presence, length)
        m.coverage = coverage[0]
        copy(m.counts, counts, length)
        copy(m.presence, presence, length)
    return Keys(words[0], keys.weights, keys.strata)


@kernel
def _join_class(
    arena: Pointer, members: Pointer, size: int, hub: int, keys: Keys, out: Pointer
) -> int:
    count, length, subsets, uniques = keys.length, lanes.padded(keys.length), 1 << size, 0
    by_stratum, stack = split(
        take_floats(arena, 2 * STRATA + (2 * size + 2) * length), 2 * STRATA, 2
    )
    entries = 0
    for index in range(size):
        entries = max(entries, key_column(_member(members, index)).value_count)
    by_entry = words_at(address_of(take_integers(arena, entries // 2 + 1)))
    if exhausted(arena):
        return -1
    for index in range(size):
        member = _member(members, index)
        uniques |= member.is_unique << index
        lifts = member.lifts
        if member.passing == 0:
            fill(lifts, length + SPARE_KEYS, 1.0)
        else:
            scale = 1.0 / key_vectors.find_rates(member, keys, by_stratum, by_entry)
            for k in range(count):
                lifts[k] *= scale

    # First the subsets that have a member which is not unique, and then those that have none.
    fill(out, subsets, 1.0)
    fill(stack, 2 * length, 1.0)
    for imputed in (True, False):
        if uniques == subsets - 1 if imputed else count_bits(uniques) < 2:
            continue
        for index in range(size):
            _weigh_keys(_member(members, index), length, imputed and (uniques >> index) & 1 != 0)
        for subset in range(1, subsets):
            if imputed or subset & ~uniques == 0:
                total, shared = _sum_subset(members, size, subset, length, stack)
                drivers = subset & ~uniques if imputed else subset
                if count_bits(subset) > 1 and drivers != 0:
                    out[subset] = _finish(members, size, subset, drivers, total, shared)

    out[subsets] = -1.0
    if size == 2 and hub == WANTS_MATCHES:
        out[subsets] = _match_share(_member(members, 0), _member(members, 1), count, out[3])
    if hub >= 0:
        for index in range(size):
            if _member(members, index).pull != 0:
                _write_pull(_member(members, index), _member(members, hub), keys)
    return 0


@kernel
def join_class(
    lender: Pointer,
    members: Pointer,
    size: int,
    hub: int,
    index: Pointer,
    is_new: bool,
    out: Pointer,
) -> int:
    """Write each subset's selectivity, and then a pair's share of matches. -1 is out of memory.

    `hub` is negative, or the member on whose dictionary the others write their pull. `index` has
    `index_words`, and is filled if it is new.
    """
    arena = open_arena()
    borrow_reserve(arena, lender)
    keys = _open_index(arena, members, size, index, is_new, _stride(members, size))
    status = _join_class(arena, members, size, hub, keys, out) if keys.length >= 0 else -1
    close_arena(arena)
    return status
