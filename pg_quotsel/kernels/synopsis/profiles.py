"""Laying one table's keys along another's dictionary, to see where its rows and its filter lie.

Two dictionaries are in the same order, so the values that they share tie them together. Between
those, a table's rows are taken to be spread evenly. This needs no key to be in both row samples.
"""

import math

import numpy as np

from pg_quotsel.kernels.layout import Moments, Profile, Side
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    borrow_reserve,
    close_arena,
    exhausted,
    fill,
    open_arena,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.synopsis.sections import (
    bytes_at,
    column_of,
    header_of,
    leading_zeros,
    shorts_at,
    words_at,
)
from pg_quotsel.kernels.synopsis.verdicts import PASSED, tally_entries

# A stretch ends once it has this share of either table's rows, or this share of those that pass.
_STRETCHES, _PASSING_STRETCHES, _LEAST_PASSING = 64, 16, 4
_MOST_STRETCHES = 2 * _STRETCHES + _PASSING_STRETCHES + 2
# Standard deviations by which the stretches' rates must differ before any of that is believed.
_SIGNIFICANT = 3.0
# With fewer shared values, nothing is known of where the keys end.
_LEAST_SHARED = 8
_UNSAMPLED = 255


@kernel
def align(lender: Pointer, own: Side, other: Side, partners: Pointer) -> int:
    """Write, for each entry of the second side, the first's entry with that value, or -1.

    Return how many there are, or -1 if out of memory.
    """
    column, theirs = column_of(own.synopsis, own.column), column_of(other.synopsis, other.column)
    mask = (1 << (66 - leading_zeros(column.value_count))) - 1
    arena = open_arena()
    borrow_reserve(arena, lender)
    slots = take_integers(arena, mask + 1)
    if exhausted(arena):
        close_arena(arena)
        return -1
    fill(slots, mask + 1, -1)
    hashes, wanted = (
        words_at(own.synopsis + column.hashes),
        words_at(other.synopsis + theirs.hashes),
    )
    for entry in range(column.value_count):
        slot = hashes[entry] & mask
        while slots[slot] >= 0:
            slot = (slot + 1) & mask
        slots[slot] = entry

    found, last = 0, -1
    for entry in range(theirs.value_count):
        slot = wanted[entry] & mask
        while slots[slot] >= 0 and hashes[slots[slot]] != wanted[entry]:
            slot = (slot + 1) & mask
        partners[entry] = slots[slot]
        if slots[slot] >= 0:
            # Values that only share a hash are out of order with a neighbour.
            if last >= 0 and partners[last] >= slots[slot]:
                partners[last] = -1
                found -= 1
            found, last = found + 1, entry
    partners[theirs.value_count] = -1
    close_arena(arena)
    return found


@kernel
def _extent(own: Side, other: Side, partners: Pointer) -> tuple[int, int]:
    """Return the second side's entries among which the first's keys lie.

    Its keys beyond the outermost shared ones are taken to be spaced like those between them.
    """
    entries = column_of(own.synopsis, own.column).value_count
    length = column_of(other.synopsis, other.column).value_count
    first, last, shared = length, 0, 0
    for entry in range(length):
        if partners[entry] >= 0:
            first, last, shared = min(first, entry), entry, shared + 1
    if shared < _LEAST_SHARED:
        return 0, length
    spacing = (last - first) / max(partners[last] - partners[first], 1)
    before, after = spacing * partners[first], spacing * (entries - 1 - partners[last])
    return max(first - math.ceil(before), 0), min(last + 1 + math.ceil(after), length)


@kernel
def _believed(count: int, sampled: Pointer, passed: Pointer, rate: float) -> float:
    """Return the share of the differences between the stretches' rates that is not chance."""
    spread, freedom = 0.0, 0.0
    for k in range(count):
        if sampled[k] > 0.0:
            spread += (passed[k] - rate * sampled[k]) ** 2 / sampled[k]
            freedom += 1.0
    spread /= max(rate * (1.0 - rate), 1e-9)
    is_real = spread > freedom + _SIGNIFICANT * math.sqrt(2.0 * freedom) + _SIGNIFICANT**2
    return 1.0 - freedom / spread if is_real else 0.0


@kernel
def _lay_out(own: Side, other: Side, partners: Pointer, scratch: Pointer, out: Profile) -> None:
    column, theirs = column_of(own.synopsis, own.column), column_of(other.synopsis, other.column)
    entries, length = column.value_count, theirs.value_count
    counts, gaps = words_at(own.synopsis + column.counts), words_at(own.synopsis + column.gaps)
    their_counts = words_at(other.synopsis + theirs.counts)
    their_gaps = words_at(other.synopsis + theirs.gaps)
    ends, means, loose, sampled, passed, rest = split(scratch, _MOST_STRETCHES, 6)
    tallies, uniform = words_at(address_of(rest)), header_of(own.synopsis).uniform_rows
    fill(tallies, entries + 1, 0)
    all_passed, all_rows, their_all = 0, column.filled_rows, theirs.filled_rows
    if own.passing != 0:
        tally_entries(own.synopsis, own.column, own.passing, 0, uniform, tallies)
        for entry in range(entries):
            all_passed += tallies[entry] // PASSED
    enough = math.ceil(max(all_passed / _PASSING_STRETCHES, _LEAST_PASSING)) * PASSED
    keys_per_gap_row = max(theirs.distinct - length, 0) / max(theirs.gap_rows, 1)

    k, taken, start = 0, 0, 0
    rows, gap_rows, tally, their_rows, their_gap_rows = 0, 0, 0, 0, 0
    low, high = _extent(own, other, partners)
    # Rows beyond the other's last value find no match, and nor do those before its first.
    if low == 0 < high and partners[0] >= 0:
        start = taken = partners[0] + 0
    for entry in range(low, high):
        partner, is_last = partners[entry], entry == high - 1
        their_gap_rows += their_gaps[entry]
        their_rows += np.int64(their_counts[entry]) + their_gaps[entry]
        while taken <= (entries - 1 if is_last and partner < 0 else partner):
            rows += np.int64(counts[taken]) + gaps[taken]
            gap_rows += gaps[taken]
            tally += tallies[taken]
            taken += 1
        is_full = (rows * _STRETCHES >= all_rows) | (tally >= enough)
        is_full |= their_rows * _STRETCHES >= their_all
        if is_last or (is_full and partner >= 0 and k < _MOST_STRETCHES - 1):
            keys = entry + 1 - (ends[k - 1] if k else low) + their_gap_rows * keys_per_gap_row
            # A key that the dictionary lacks has only a share of the rows in its gaps.
            loose_keys = max(keys - (taken - start), gap_rows / all_rows * column.distinct, 1.0)
            ends[k], means[k], loose[k] = entry + 1, rows / keys, gap_rows / loose_keys
            passed[k], sampled[k] = divmod(tally, PASSED)
            k, start = k + 1, taken
            rows, gap_rows, tally, their_rows, their_gap_rows = 0, 0, 0, 0, 0

    rate = all_passed / max(uniform - tallies[entries] % PASSED, 1.0) if all_passed > 0.0 else 1.0
    believed = _believed(k, sampled, passed, rate) if all_passed > 0.0 else 0.0
    density, rates, smooth, fine = out.density, out.rate, out.smooth, out.fine
    for numbers in (density, rates, smooth, fine):
        fill(numbers, low, 0.0)
        fill(advance(numbers, high), length + 1 - high, 0.0)
    for stretch in range(k):
        # Half a row of the average keeps a stretch in which none passed from being impossible.
        seen = (passed[stretch] + 0.5 * rate) / (sampled[stretch] + 0.5)
        its_rate = rate + believed * (seen - rate)
        first, end = int(ends[stretch - 1]) if stretch else low, int(ends[stretch])
        fill(advance(density, first), end - first, means[stretch])
        fill(advance(rates, first), end - first, its_rate)
        fill(advance(smooth, first), end - first, means[stretch] * its_rate)
        unmatched = its_rate * loose[stretch]
        for entry in range(first, end):
            partner = max(partners[entry], 0)
            passes, its_sampled = divmod(np.int64(tallies[partner]), PASSED)
            unseen = max(counts[partner] - its_sampled, 0)
            matched = passes + unseen * (passes + its_rate) / (its_sampled + 1)
            fine[entry] = matched if partners[entry] >= 0 else unmatched
    out.rate_varies = believed > 0.0


@kernel
def lay_out(lender: Pointer, own: Side, other: Side, partners: Pointer, out: Profile) -> bool:
    """Fill the profile of the first side along the second. Return False if out of memory."""
    arena = open_arena()
    borrow_reserve(arena, lender)
    entries = column_of(own.synopsis, own.column).value_count
    scratch = take_floats(arena, 5 * _MOST_STRETCHES + entries // 2 + 1)
    has_memory = not exhausted(arena)
    if has_memory:
        _lay_out(own, other, partners, scratch, out)
    close_arena(arena)
    return has_memory


@kernel
def moments(one: Side, column: int, first: Pointer, second: Pointer, sums: Moments) -> None:
    """Sum, over one table's uniform rows that pass, a weight by each of two of its columns."""
    down, across = column_of(one.synopsis, one.column), column_of(one.synopsis, column)
    codes, more = shorts_at(one.synopsis + down.codes), shorts_at(one.synopsis + across.codes)
    rows, a, b, aa, bb, ab = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    last, passing = (down.value_count, across.value_count), one.passing
    for row in range(header_of(one.synopsis).uniform_rows):
        if passing == 0 or bytes_at(passing)[row] != 0:
            x, y = first[min(codes[row], last[0])], second[min(more[row], last[1])]
            rows, a, b, aa, bb, ab = rows + 1.0, a + x, b + y, aa + x * x, bb + y * y, ab + x * y
    sums.rows, sums.first, sums.second = rows, a, b
    sums.first_squared, sums.second_squared, sums.product = aa, bb, ab


@kernel
def cross_tabulate(
    own: Side, other: Side, partners: Pointer, scratch: Pointer, out: Pointer
) -> int:
    """Join the second side's uniform rows to one row each of the first. Return the keys shared.

    Here `passing` has four bits for each row, and out[16 a + b] counts the pairs that have a and b.
    `scratch` has a byte for each entry of the first side.
    """
    column, theirs = column_of(own.synopsis, own.column), column_of(other.synopsis, other.column)
    fill(scratch, column.value_count + 1, _UNSAMPLED)
    fill(out, 256, 0.0)
    codes, null, bits = shorts_at(own.synopsis + column.codes), column.value_count, own.passing
    for row in range(header_of(own.synopsis).uniform_rows):
        scratch[min(codes[row], null)] = bytes_at(bits)[row] & 15

    codes, null, bits = shorts_at(other.synopsis + theirs.codes), theirs.value_count, other.passing
    keys = 0
    for row in range(header_of(other.synopsis).uniform_rows):
        partner = partners[min(codes[row], null)]
        if partner >= 0 and scratch[partner] != _UNSAMPLED:
            out[16 * (scratch[partner] & 15) + (bytes_at(bits)[row] & 15)] += 1.0
            keys += scratch[partner] < 16
            scratch[partner] |= 16
    return keys
