"""Counting, in a synopsis, the rows that satisfy each predicate and each pair of them."""

import numpy as np

from pg_quotsel.kernels import layout
from pg_quotsel.kernels.layout import Pair, PairRows, Predicate, PredicateRows
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    borrow_reserve,
    close_arena,
    count_bits,
    exhausted,
    fill,
    open_arena,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.sections import (
    bytes_at,
    column_of,
    header_of,
    pair_of,
    shorts_at,
    words_at,
)
from pg_quotsel.kernels.synopsis.verdicts import draw_rows, judge_rows

_BINS = layout.MAX_BINS
# Below this, a pair's count in the row sample is no news: the square of three standard deviations.
_NOISE = 9.0


@kernel
def _end_of_bin(bins: Pointer, first: int, entries: int) -> int:
    """Gallop to the first entry of the next bin, since a bin may have one or hundreds."""
    last, step = first, 1
    while last + step < entries and bins[last + step] == bins[first]:
        last, step = last + step, 2 * step
    while step > 1:
        step //= 2
        last += step * (last + step < entries and bins[last + step] == bins[first])
    return last + 1


@kernel
def _share_bins(
    synopsis: int, predicate: Predicate, single: PredicateRows, shares: Pointer, sizes: Pointer
) -> int:
    """Count a predicate's scanned rows, and its share of each bin. Return its values' number."""
    column = column_of(synopsis, predicate.column)
    counts = words_at(synopsis + column.counts)
    gaps = words_at(synopsis + column.gaps)
    bins, truth = bytes_at(synopsis + column.bins), predicate.truth
    shape = predicate.shape
    absent = max(column.distinct - column.value_count, 1)
    typical = column.gap_rows / absent
    # A list of constants says nothing of the values between them.
    spread = 0 if shape == layout.POINTS else 1
    fill(shares, _BINS, 0.0)
    fill(sizes, _BINS, 0.0)

    first, values, entries = 0, 0, column.value_count + 1
    while first < entries:
        end = _end_of_bin(bins, first, entries)
        # Sums are in 510ths of a row. This loop is vector code, and most bins need no other.
        size, least, most = np.uint32(0), np.uint8(255), np.uint8(0)
        for entry in range(first, end):
            size = np.uint32(size + counts[entry] + gaps[entry])
            least, most = min(least, truth[entry]), max(most, truth[entry])
        before = truth[first - 1] + 0 if first else 0
        if before < 128 and shape != layout.SOFT:
            before = 0
        own, inside = bins[first], 0
        is_even = most == 0 or (least == 255 and spread == 1)
        if is_even:
            inside = 2 * most * size + spread * (before - most) * gaps[first]
        for entry in range(first, first if is_even else end):
            here = truth[entry] + 0
            if here != 0 and here < 128 and shape != layout.SOFT:
                # A constant that the scan never saw is put with its neighbours, as a rare value.
                shares[own] += max(min(here * typical, gaps[entry]), 1e-3)
                values += here
                here = 0
            values += here >> 7
            inside += 2 * here * counts[entry] + spread * (before + here) * gaps[entry]
            before = here
        shares[own] += inside / 510
        sizes[own] += size
        first = end

    total, touched = 0.0, 0.0
    for i in range(min(column.bin_count, _BINS)):
        total += shares[i]
        if shares[i] > 0.0:
            touched += sizes[i]
            shares[i] = min(shares[i] / max(sizes[i], 1.0), 1.0)
    single.scanned, single.touched = total, touched
    # A predicate that was only tried on the values kept is as uncertain as they are sparse.
    sparse = shape == layout.OTHER
    single.unit = 1.0 + sparse * column.gap_rows / max(column.value_count, 1)
    return values


@kernel
def _count_cells(
    synopsis: int, pair: Pair, down: Pointer, across: Pointer, one_cell: bool, sums: Pointer
) -> float:
    """Return the rows of a histogram that satisfy two predicates, given their bins' shares."""
    height = column_of(synopsis, pair.first).bin_count
    width = column_of(synopsis, pair.second).bin_count
    left, right = 0, width
    while left < right and across[left] == 0.0:
        left += 1
    while right > left and across[right - 1] == 0.0:
        right -= 1

    fill(sums, width, 0.0)
    last = 0
    for i in range(height):
        share = down[i]
        if share > 0.0:
            last = i
            cells = advance(shorts_at(synopsis + pair.cells), i * width)
            for j in range(left, right):
                coarse = max(cells[j] - layout.EXACT_CELL, 0)
                sums[j] += share * (cells[j] + (layout.CELL_STEP - 1) * coarse)
    total = 0.0
    for j in range(left, right):
        total += sums[j] * across[j]

    # Two constants in one cell probably belong together, if the cell has few combinations.
    if one_cell and pair.clustering != 0 and left < right:
        clustering = bytes_at(synopsis + pair.clustering)[last * width + left]
        total *= 2.0 ** (clustering / layout.CLUSTERING_SCALE)
    return total


@kernel
def _count_entries(synopsis: int, one: Predicate, other: Predicate) -> float:
    """Return the scanned rows that satisfy two predicates on the same column."""
    column = column_of(synopsis, one.column)
    counts = words_at(synopsis + column.counts)
    gaps = words_at(synopsis + column.gaps)
    first, second = one.truth, other.truth
    spread = 0.0 if layout.POINTS in (one.shape, other.shape) else 0.5
    total, before = 0.0, 0.0
    for entry in range(column.value_count + 1):
        here = first[entry] * second[entry] / 255**2
        total += here * counts[entry] + spread * (before + here) * gaps[entry]
        before = here
    return total


@kernel
def _count_both(one: Pointer, other: Pointer, words: int) -> int:
    total = 0
    for word in range(words):
        total += count_bits(one[word] & other[word])
    return total


@kernel
def _count_among(
    one: Pointer, other: Pointer, among: tuple[Pointer, Pointer], words: int, pair: PairRows
) -> None:
    """Count a pair in the uniform rows that two more sets share."""
    rows, first, second, both = 0, 0, 0, 0
    for word in range(words):
        shared = among[0][word] & among[1][word]
        rows += count_bits(shared)
        first += count_bits(shared & one[word])
        second += count_bits(shared & other[word])
        both += count_bits(shared & one[word] & other[word])
    pair.checked, pair.by_chance = both, first * second / max(rows, 1)


@kernel
def _find_histograms(synopsis: int, predicates: Pointer, count: int, found: Pointer) -> None:
    """Set found[i * count + j] to the pair whose first column is i's and second is j's, or -1."""
    fill(found, count * count, -1)
    for index in range(header_of(synopsis).pair_count):
        pair = pair_of(synopsis, index)
        for i in range(count):
            if record_at(Predicate, predicates, i).column == pair.first:
                for j in range(count):
                    if record_at(Predicate, predicates, j).column == pair.second:
                        found[i * count + j] = index


@kernel
def observe(
    lender: Pointer,
    synopsis: int,
    predicates: Pointer,
    count: int,
    in_all: Pointer,
    singles: Pointer,
    pairs: Pointer,
) -> int:
    """Count the telling rows that satisfy all the predicates, each one's rows, and pairs' rows.

    Return the number of pairs that there is news of, or -1 if out of memory.
    """
    rows = header_of(synopsis).uniform_rows
    words = (rows + 7) // 8
    arena = open_arena()
    borrow_reserve(arena, lender)
    verdicts, telling = split(take_integers(arena, 2 * count * words), count * words, 2)
    shares, scratch = take_floats(arena, count * _BINS), take_floats(arena, _BINS)
    found, values = take_integers(arena, count * count), take_integers(arena, count)
    if exhausted(arena):
        close_arena(arena)
        return -1

    for i in range(count):
        predicate, single = (
            record_at(Predicate, predicates, i),
            record_at(PredicateRows, singles, i),
        )
        own, told = advance(verdicts, i * words), advance(telling, i * words)
        own[words - 1], told[words - 1], values[i] = 0, 0, 0
        if predicate.shape == layout.SOFT:
            draw_rows(
                synopsis, predicate, i, rows, bytes_at(address_of(own)), bytes_at(address_of(told))
            )
        else:
            judge_rows(synopsis, predicate, rows, bytes_at(address_of(own)))
        single.uniform, single.telling = _count_both(own, own, words), 1.0
        if predicate.shape == layout.SOFT:
            single.telling = _count_both(own, told, words) / max(single.uniform, 1.0)
        if predicate.column != layout.BY_ROW:
            listed = _share_bins(synopsis, predicate, single, advance(shares, i * _BINS), scratch)
            values[i] = listed if predicate.shape == layout.POINTS else 0

    _find_histograms(synopsis, predicates, count, found)
    written = 0
    for i in range(count):
        for j in range(i):
            a, b = (i, j) if found[i * count + j] >= 0 else (j, i)
            one, other = record_at(Predicate, predicates, a), record_at(Predicate, predicates, b)
            both = record_at(PairRows, pairs, written)
            both.first, both.second, both.in_histogram, both.by_chance = a, b, True, 0.0
            own, theirs = advance(verdicts, a * words), advance(verdicts, b * words)
            # A join picks keys here and there in each bin, which no histogram can show.
            if layout.SOFT in (one.shape, other.shape):
                soft = a if one.shape == layout.SOFT else b, b if other.shape == layout.SOFT else a
                among = advance(telling, soft[0] * words), advance(telling, soft[1] * words)
                _count_among(own, theirs, among, words, both)
            if found[a * count + b] >= 0:
                pair, one_cell = pair_of(synopsis, found[a * count + b]), values[a] * values[b] == 1
                down, across = advance(shares, a * _BINS), advance(shares, b * _BINS)
                both.rows = _count_cells(synopsis, pair, down, across, one_cell, scratch)
            elif one.column == other.column != layout.BY_ROW:
                both.rows = _count_entries(synopsis, one, other)
            else:
                both.in_histogram, both.rows = False, _count_both(own, theirs, words)
                first = record_at(PredicateRows, singles, a).uniform / rows
                second = record_at(PredicateRows, singles, b).uniform / rows
                expected = first * second * rows
                if (both.rows - expected) ** 2 <= _NOISE * expected * (1 - first) * (1 - second):
                    both.rows = 0.0
                    continue
            written += 1

    for i in range(count):
        for word in range(words if i else 0):
            verdicts[word] &= verdicts[i * words + word]
        for word in range(words if record_at(Predicate, predicates, i).shape == layout.SOFT else 0):
            verdicts[word] &= telling[i * words + word]
    in_all[0] = _count_both(verdicts, verdicts, words)
    close_arena(arena)
    return written
