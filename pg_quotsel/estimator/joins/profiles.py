"""Laying one table's keys along another's dictionary, to see where its rows and its filter lie.

Two dictionaries are in the same order, so the values that they share tie them together. Between
those, a table's rows are taken to be spread evenly. This needs no key to be in both row samples.
"""

import math
from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.context import Context, mix, recall
from pg_quotsel.estimator.joins.key_rates import PASSED, passed_in, sampled_in
from pg_quotsel.estimator.joins.members import Key, column_of, is_filtered
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Bytes, Floats, Int32s, Words, bit_length, scratch, view
from pg_quotsel.synopsis.sections import counts_of, hashes_of, header_of, uniform_codes_of

_ALIGNMENT = 1


class Profile(NamedTuple):
    """One table's rows, by entry of another's dictionary."""

    density: Floats  # its rows for a key near that one
    rate: Floats  # the share of them that pass
    smooth: Floats  # the product of those two
    fine: Floats  # the rows that pass for that very key
    rate_varies: bool


class _Stretch(NamedTuple):
    """Neighbouring entries of the other's dictionary, which have one density and one rate."""

    start: int
    end: int
    density: float
    unlisted: float  # the rows of a key that the table's own dictionary lacks
    tally: int


class Moments(NamedTuple):
    """Sums of two weights x and y over some rows."""

    rows: float
    x: float
    y: float
    xx: float
    yy: float
    xy: float


@scratch
def _align(hashes: Words, wanted: Words, partners: Int32s) -> None:
    mask = (4 << bit_length(len(hashes))) - 1
    slots = np.full(mask + 1, -1, np.int32)
    for entry in range(len(hashes)):
        slot = int(hashes[entry]) & mask
        while slots[slot] >= 0:
            slot = (slot + 1) & mask
        slots[slot] = entry

    last = -1
    for entry in range(len(wanted)):
        slot = int(wanted[entry]) & mask
        while slots[slot] >= 0 and hashes[slots[slot]] != wanted[entry]:
            slot = (slot + 1) & mask
        partners[entry] = slots[slot]
        if slots[slot] >= 0:
            # Values that only share a hash are out of order with a neighbour.
            if last >= 0 and partners[last] >= slots[slot]:
                partners[last] = -1
            last = entry
    partners[len(wanted)] = -1


def partners_of(context: Context, own: Key, other: Key) -> Int32s:
    """Return, by entry of the other's dictionary, the table's own entry with that value, or -1."""
    name = mix(mix(mix(mix(_ALIGNMENT, own.serial), own.place), other.serial), other.place)
    entries = column_of(other).value_count + 1
    data, is_new = recall(context, name, 4 * entries)
    partners = view(data, np.int32, 0, entries)
    if is_new:
        hashes = hashes_of(own.synopsis, own.place)
        _align(hashes, hashes_of(other.synopsis, other.place), partners)
    return partners


def _extent(values: int, partners: Int32s) -> tuple[int, int]:
    """Return the other's entries among which the keys of a table with so many values lie.

    Its keys beyond the outermost shared ones are taken to be spaced like those between them.
    """
    length = len(partners) - 1
    first, last, shared = length, 0, 0
    for entry in range(length):
        if partners[entry] >= 0:
            first, last, shared = min(first, entry), entry, shared + 1
    if shared < tuning.least_shared:
        return 0, length
    spacing = (last - first) / max(int(partners[last]) - int(partners[first]), 1)
    before, after = spacing * partners[first], spacing * (values - 1 - int(partners[last]))
    return max(first - math.ceil(before), 0), min(last + 1 + math.ceil(after), length)


def _stretches(
    own: Key, other: Key, partners: Int32s, tallies: Words, passed: float
) -> list[_Stretch]:
    """A stretch ends once it has a set share of either table's rows, or of those that pass."""
    column, theirs = column_of(own), column_of(other)
    counts, gaps = counts_of(own.synopsis, own.place)
    their_counts, their_gaps = counts_of(other.synopsis, other.place)
    enough = math.ceil(max(passed / tuning.passing_stretches, tuning.least_passing)) * PASSED
    keys_per_gap_row = max(theirs.distinct - theirs.value_count, 0) / max(theirs.gap_rows, 1)
    parts, all_rows, their_all = tuning.stretches, column.filled_rows, theirs.filled_rows

    found = [_Stretch(0, 0, 0.0, 0.0, 0) for _ in range(0)]
    start, end = _extent(column.value_count, partners)
    # Rows beyond the other's last value find no match, and nor do those before its first.
    first = taken = max(int(partners[0]), 0) if start == 0 else 0
    rows, gap_rows, tally, their_rows, their_gap_rows = 0, 0, 0, 0, 0
    for entry in range(start, end):
        partner, is_last = int(partners[entry]), entry == end - 1
        their_gap_rows += int(their_gaps[entry])
        their_rows = their_rows + int(their_counts[entry]) + int(their_gaps[entry])
        while taken <= (column.value_count - 1 if is_last and partner < 0 else partner):
            rows = rows + int(counts[taken]) + int(gaps[taken])
            gap_rows, tally = gap_rows + int(gaps[taken]), tally + int(tallies[taken])
            taken += 1
        is_full = (rows * parts >= all_rows) | (their_rows * parts >= their_all) | (tally >= enough)
        if is_last or (is_full and partner >= 0):
            keys = entry + 1 - start + their_gap_rows * keys_per_gap_row
            # A key that the dictionary lacks has only a share of the rows in its gaps.
            unlisted = max(
                keys - (taken - first), gap_rows / max(all_rows, 1) * column.distinct, 1.0
            )
            found.append(_Stretch(start, entry + 1, rows / keys, gap_rows / unlisted, tally))
            start, first = entry + 1, taken
            rows, gap_rows, tally, their_rows, their_gap_rows = 0, 0, 0, 0, 0
    return found


def _share_beyond_chance(stretches: list[_Stretch], rate: float) -> float:
    """Return the share of the differences between the stretches' rates that is real, by χ²."""
    squares, freedom = 0.0, 0.0
    for stretch in stretches:
        sampled = sampled_in(stretch.tally)
        if sampled > 0.0:
            squares += (passed_in(stretch.tally) - rate * sampled) ** 2 / sampled
            freedom += 1.0
    squares /= max(rate * (1.0 - rate), 1e-9)
    is_real = squares > freedom + math.sqrt(tuning.noise * 2.0 * freedom) + tuning.noise
    return 1.0 - freedom / squares if is_real else 0.0


def profile_along(context: Context, own: Key, other: Key) -> Profile:
    partners, counts = partners_of(context, own, other), counts_of(own.synopsis, own.place)[0]
    tallies, sampled = np.zeros(len(counts), np.uint32), header_of(own.synopsis).uniform_rows
    codes, null = uniform_codes_of(own.synopsis, own.place), np.uint16(len(counts) - 1)
    for row in range(sampled if is_filtered(own) else 0):
        tallies[min(codes[row], null)] += 1 + PASSED * int(own.member.passing[row])
    passed = own.member.passed - passed_in(tallies[-1])
    stretches = _stretches(own, other, partners, tallies, passed)
    rate = passed / max(sampled - sampled_in(tallies[-1]), 1.0) if passed else 1.0
    believed = _share_beyond_chance(stretches, rate) if passed else 0.0

    arrays = np.zeros((4, len(partners)))
    profile = Profile(arrays[0], arrays[1], arrays[2], arrays[3], believed > 0.0)
    for start, end, density, unlisted, tally in stretches:
        # Half a row of the average keeps a stretch in which none passed from being impossible.
        seen = (passed_in(tally) + 0.5 * rate) / (sampled_in(tally) + 0.5)
        its_rate = rate + believed * (seen - rate)
        profile.density[start:end] = density
        profile.rate[start:end] = its_rate
        profile.smooth[start:end] = density * its_rate
        fine, its_partners = profile.fine[start:end], partners[start:end]
        for i in range(len(fine)):
            partner = max(int(its_partners[i]), 0)
            passes, looked_at = passed_in(tallies[partner]), sampled_in(tallies[partner])
            unseen = max(float(counts[partner]) - looked_at, 0.0)
            listed = passes + unseen * (passes + its_rate) / (looked_at + 1)
            fine[i] = listed if its_partners[i] >= 0 else its_rate * unlisted
    return profile


def moments(one: Key, other: Key, first: Floats, second: Floats, passing: Bytes) -> Moments:
    """Sum a weight by the entry of each of two keys of one table, over its uniform rows.

    Only those that pass count, unless `passing` is empty.
    """
    down, across = (
        uniform_codes_of(one.synopsis, one.place),
        uniform_codes_of(one.synopsis, other.place),
    )
    rows = xs = ys = xx = yy = xy = 0.0
    for row in range(len(down)):
        if len(passing) == 0 or passing[row] != 0:
            x = first[min(int(down[row]), len(first) - 1)]
            y = second[min(int(across[row]), len(second) - 1)]
            rows, xs, ys, xx, yy, xy = rows + 1, xs + x, ys + y, xx + x * x, yy + y * y, xy + x * y
    return Moments(rows, xs, ys, xx, yy, xy)
