"""Counting, in a synopsis, the rows that pass each predicate and each pair of them."""

from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.protocol import (
    MAX_IN_GAP,
    PASSES,
    SHAPE_CHANCES,
    SHAPE_OTHER,
    SHAPE_POINTS,
)
from pg_quotsel.estimator.tables import BY_ROW, Predicate, mark_passing
from pg_quotsel.native.primitives import Bytes, Floats, Integers, count_bits, view
from pg_quotsel.synopsis import layout
from pg_quotsel.synopsis.sections import (
    columns_of,
    counts_of,
    header_of,
    pairs_of,
    uniform_codes_of,
)


class InBins(NamedTuple):
    """The scanned rows that pass a predicate on one column."""

    rows: float
    touched: float  # the rows of the bins that have any
    unit: float  # the rows that each value which was tested stands for
    constants: int  # of a list
    shares: Floats  # [bins] of each bin's rows


class Observed(NamedTuple):
    """What a synopsis shows of one predicate. A set has a byte for each uniform row, in words."""

    predicate: Predicate
    scanned: InBins
    passing: Integers  # a set
    known: Integers  # the set of rows for which that is more than a draw by a small chance
    sampled: float  # the size of `passing`


def _end_of_bin(bins: Bytes, first: int) -> int:
    """Gallop to the first entry of the next bin, since a bin may have one or hundreds."""
    last, step = first, 1
    while last + step < len(bins) and bins[last + step] == bins[first]:
        last, step = last + step, 2 * step
    while step > 1:
        step //= 2
        last += step * (last + step < len(bins) and bins[last + step] == bins[first])
    return last + 1


def _count_in_bins(synopsis: Bytes, predicate: Predicate) -> InBins:
    """A passing entry has its own rows, and in a range half of the gap on each side of it."""
    column, shape, passes = columns_of(synopsis)[predicate.place], predicate.shape, predicate.passes
    counts, gaps = counts_of(synopsis, predicate.place)
    bins = view(synopsis, np.uint8, column.bins, len(counts))
    rare_rows = column.gap_rows / max(column.distinct - column.value_count, 1)
    has_gaps = int(shape != SHAPE_POINTS)
    least_chance = 1 if shape == SHAPE_CHANCES else MAX_IN_GAP + 1
    shares, sizes = np.zeros(column.bin_count), np.zeros(column.bin_count)

    first, constants = 0, 0
    while first < len(bins):
        end, own = _end_of_bin(bins, first), min(int(bins[first]), column.bin_count - 1)
        its_counts, its_gaps, its_passes = counts[first:end], gaps[first:end], passes[first:end]
        # This loop is vector code, and a bin that passes or fails as a whole needs no other.
        size, least, most = np.uint32(0), np.uint8(PASSES), np.uint8(0)
        for i in range(len(its_counts)):
            size = np.uint32(size + its_counts[i] + its_gaps[i])
            least, most = min(least, its_passes[i]), max(most, its_passes[i])
        before = int(passes[first - 1]) if first and passes[first - 1] >= least_chance else 0
        # Twice the passing rows, in 255ths.
        inside, is_whole = 0, most == 0 or (least == PASSES and has_gaps == 1)
        if is_whole:
            inside = 2 * int(most) * int(size) + has_gaps * (before - int(most)) * int(its_gaps[0])
        for i in range(0 if is_whole else len(its_counts)):
            here = 0 + int(its_passes[i])
            if 0 < here < least_chance:
                # A constant that the scan never saw is put with its neighbours, as a rare value.
                shares[own] += max(min(here * rare_rows, float(its_gaps[i])), 1e-3)
                constants, here = constants + here, 0
            constants += here == PASSES
            inside += 2 * here * int(its_counts[i]) + has_gaps * (before + here) * int(its_gaps[i])
            before = here
        shares[own] += inside * (0.5 / PASSES)
        sizes[own] += size
        first = end

    rows, touched = 0.0, 0.0
    for i in range(column.bin_count):
        if shares[i] > 0.0:
            rows, touched = rows + shares[i], touched + sizes[i]
            shares[i] = min(shares[i] / max(sizes[i], 1.0), 1.0)
    # A predicate that was only tried on the dictionary's values is as uncertain as they are sparse.
    unit = 1.0 + (shape == SHAPE_OTHER) * column.gap_rows / max(column.value_count, 1)
    return InBins(rows, touched, unit, constants * (1 - has_gaps), shares)


def _draw(synopsis: Bytes, predicate: Predicate, salt: int, passing: Bytes, known: Bytes) -> None:
    """Let each uniform row pass by its chance.

    A small chance is only the mean of keys that were not sampled. Such rows would outnumber the few
    that are known to pass, and hide what those have in common.
    """
    codes, null = uniform_codes_of(synopsis, predicate.place), len(predicate.passes) - 1
    for row in range(len(codes)):
        known[row] = predicate.passes[min(int(codes[row]), null)]
    # The rows are in random order, so an evenly spread sequence serves as their dice.
    stride = 0x9E3779B1 * (2 * salt + 1) ** 2 & 0xFFFFFFFF
    for row in range(len(codes)):
        chance, die = known[row], np.uint8((row * stride & 0xFFFFFFFF) >> 24)
        passing[row] = (chance > die) | (chance == PASSES)
        known[row] = (chance == 0) | (chance > PASSES // 2)


def count_both(one: Integers, other: Integers) -> int:
    """Return the size of two sets' intersection."""
    total = 0
    for word in range(len(one)):
        total += count_bits(one[word] & other[word])
    return total


def _observe_one(synopsis: Bytes, predicate: Predicate, salt: int) -> Observed:
    rows = header_of(synopsis).uniform_rows
    words = (rows + 7) // 8
    passing, known = np.zeros(8 * words, np.uint8), np.zeros(8 * words, np.uint8)
    if predicate.shape == SHAPE_CHANCES:
        _draw(synopsis, predicate, salt, passing, known)
    else:
        mark_passing(synopsis, predicate, passing[:rows])
        known[:rows] = 1
    scanned = InBins(0.0, 0.0, 0.0, 0, np.empty(0))
    if predicate.place != BY_ROW:
        scanned = _count_in_bins(synopsis, predicate)
    own, certain = view(passing, np.int64, 0, words), view(known, np.int64, 0, words)
    return Observed(predicate, scanned, own, certain, float(count_both(own, own)))


def observe(synopsis: Bytes, predicates: list[Predicate]) -> list[Observed]:
    return [_observe_one(synopsis, predicates[i], i) for i in range(len(predicates))]


def _count_cells(synopsis: Bytes, pair: layout.Pair, down: InBins, across: InBins) -> float:
    """Return Σ down[i] cells[i, j] across[j], over the bins i and j of two columns."""
    width = len(across.shares)
    left, right = 0, width
    while left < right and across.shares[left] == 0.0:
        left += 1
    while right > left and across.shares[right - 1] == 0.0:
        right -= 1
    cells = view(synopsis, np.uint16, pair.cells, len(down.shares) * width)
    sums, total, last = np.zeros(right - left), 0.0, 0
    for i in range(len(down.shares)):
        if down.shares[i] > 0.0:
            row, share, last = cells[i * width + left : i * width + right], down.shares[i], i
            for j in range(len(row)):
                steps = max(int(row[j]) - layout.EXACT_CELL, 0)
                sums[j] += share * np.int32(int(row[j]) + (layout.CELL_STEP - 1) * steps)
    for j in range(len(sums)):
        total += sums[j] * across.shares[left + j]

    # Two constants in one cell probably belong together, if the cell has few combinations.
    if down.constants * across.constants == 1 and pair.clustering != 0 and left < right:
        total *= 2.0 ** (synopsis[pair.clustering + last * width + left] / layout.CLUSTERING_SCALE)
    return total


def _count_entries(synopsis: Bytes, one: Predicate, other: Predicate) -> float:
    counts, gaps = counts_of(synopsis, one.place)
    gap_share = 0.0 if one.shape == SHAPE_POINTS or other.shape == SHAPE_POINTS else 0.5
    total, before = 0.0, 0.0
    for entry in range(len(counts)):
        here = int(one.passes[entry]) * int(other.passes[entry]) / PASSES**2
        total += here * counts[entry] + gap_share * (before + here) * gaps[entry]
        before = here
    return total


def scanned_pair(synopsis: Bytes, one: Observed, other: Observed) -> float:
    """Return the scanned rows that pass two predicates, or -1 if only the sample can tell."""
    own, theirs = one.predicate.place, other.predicate.place
    for pair in pairs_of(synopsis):
        if pair.first == own and pair.second == theirs:
            return _count_cells(synopsis, pair, one.scanned, other.scanned)
        if pair.first == theirs and pair.second == own:
            return _count_cells(synopsis, pair, other.scanned, one.scanned)
    if own == theirs != BY_ROW:
        return _count_entries(synopsis, one.predicate, other.predicate)
    return -1.0


def known_pair(one: Observed, other: Observed) -> tuple[float, float]:
    """Of the rows known for two predicates, return those that pass both, and those expected to."""
    rows, first, second, both = 0, 0, 0, 0
    for word in range(len(one.known)):
        known = one.known[word] & other.known[word]
        rows += count_bits(known)
        first += count_bits(known & one.passing[word])
        second += count_bits(known & other.passing[word])
        both += count_bits(known & one.passing[word] & other.passing[word])
    return float(both), first * second / max(rows, 1)


def passing_all(chosen: list[Observed], rows: int) -> Integers:
    """Return the set of uniform rows that are known to pass each of some predicates."""
    passing = np.zeros(8 * ((rows + 7) // 8), np.uint8)
    passing[:rows] = 1
    words = view(passing, np.int64, 0, len(passing) // 8)
    for one in chosen:
        for word in range(len(words)):
            words[word] &= one.passing[word] & one.known[word]
    return words
