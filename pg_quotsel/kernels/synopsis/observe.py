"""Counting, in a synopsis, the rows that satisfy each predicate and each pair of them."""

import numpy as np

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
from pg_quotsel.kernels.synopsis.sections import (
    bytes_at,
    column_of,
    count_bits,
    header_of,
    pair_of,
    shorts_at,
    words_at,
)

_BINS = layout.MAX_BINS
# Below this, a pair's count in the row sample is no news: the square of three standard deviations.
_NOISE = 9.0


@kernel
def _judge_rows(synopsis: int, predicate: Pointer, salt: int, rows: int, verdicts: Pointer) -> None:
    """Set a byte for each kept row to whether it satisfies a predicate."""
    truth = bytes_at(predicate[layout.TRUTH])
    if predicate[layout.COLUMN] == layout.BY_ROW:
        for row in range(rows):
            verdicts[row] = truth[row] >> 7
        return

    column = column_of(synopsis, predicate[layout.COLUMN])
    codes, null = shorts_at(synopsis + column[layout.CODES]), column[layout.VALUE_COUNT]
    if predicate[layout.SHAPE] != layout.SOFT:
        first, end, held = null + 1, 0, 0
        for entry in range(null + 1):
            holds = truth[entry] >> 7
            first = min(first, entry if holds else null + 1)
            end, held = max(end, (entry + 1) * holds), held + holds
        # A range or one value needs no look-up, so it is vector code.
        if held >= end - first:
            low, width = np.uint16(first), np.uint16(held)
            for row in range(rows):
                verdicts[row] = np.uint16(codes[row] - low) < width
            return
        for row in range(rows):
            verdicts[row] = truth[min(codes[row], null)] >> 7
        return

    # The rows are in random order, so an evenly spread sequence serves as their dice.
    stride = (0x9E3779B1 * (2 * salt + 1) * (2 * salt + 1)) & 0xFFFFFFFF
    for row in range(rows):
        verdicts[row] = truth[min(codes[row], null)] * 256 > ((row * stride >> 24) & 255) * 255


@entry_point("i64", "i64*", "i64", "u8*", "u8*")
def passing_rows(
    synopsis: int, predicates: Pointer, count: int, passing: Pointer, scratch: Pointer
) -> int:
    """Mark the kept rows that satisfy every predicate. Return how many uniform ones do."""
    header = header_of(synopsis)
    rows = header[layout.KEPT_ROWS]
    _judge_rows(synopsis, predicates, 0, rows, passing)
    for i in range(1, count):
        _judge_rows(synopsis, advance(predicates, i * layout.PREDICATE_WORDS), i, rows, scratch)
        for row in range(rows):
            passing[row] &= scratch[row]
    total = 0
    for row in range(header[layout.UNIFORM_ROWS]):
        total += passing[row]
    return total


@kernel
def _share_bins(
    synopsis: int, predicate: Pointer, shares: Pointer, sizes: Pointer
) -> tuple[float, float, int]:
    """Find the share of each bin's rows that satisfy a predicate.

    Return the scanned rows that satisfy it, the rows in the bins it touches,
        and its values' number.
    """
    column = column_of(synopsis, predicate[layout.COLUMN])
    counts = words_at(synopsis + column[layout.COUNTS])
    gaps = words_at(synopsis + column[layout.GAPS])
    bins, truth = bytes_at(synopsis + column[layout.BINS]), bytes_at(predicate[layout.TRUTH])
    shape = predicate[layout.SHAPE]
    absent = max(column[layout.DISTINCT] - column[layout.VALUE_COUNT], 1)
    typical = column[layout.GAP_ROWS] / absent
    # A list of constants says nothing of the values between them.
    spread = 0 if shape == layout.POINTS else 1
    fill(shares, _BINS, 0.0)
    fill(sizes, _BINS, 0.0)

    # Sums are in 510ths of a row, and stay in registers while the bin lasts.
    current, inside, size, before, values = 0, 0, 0, 0, 0
    for entry in range(column[layout.VALUE_COUNT] + 1):
        if bins[entry] != current:
            shares[current] += inside / 510
            sizes[current] += size
            current, inside, size = bins[entry] + 0, 0, 0
        here = truth[entry] + 0
        if here != 0 and here < 128 and shape != layout.SOFT:
            # A constant that the scan never saw is put with its neighbours, as a rare value.
            shares[current] += max(min(here * typical, gaps[entry]), 1e-3)
            values += here
            here = 0
        values += here >> 7
        inside += 2 * here * counts[entry] + spread * (before + here) * gaps[entry]
        size += counts[entry] + gaps[entry]
        before = here
    shares[current] += inside / 510
    sizes[current] += size

    total, touched = 0.0, 0.0
    for i in range(min(column[layout.BIN_COUNT], _BINS)):
        total += shares[i]
        if shares[i] > 0.0:
            touched += sizes[i]
            shares[i] = min(shares[i] / max(sizes[i], 1.0), 1.0)
    return total, touched, values


@kernel
def _count_cells(
    synopsis: int, pair: Pointer, down: Pointer, across: Pointer, one_cell: bool, sums: Pointer
) -> float:
    """Return the rows of a histogram that satisfy two predicates, given their bins' shares."""
    height = column_of(synopsis, pair[layout.FIRST])[layout.BIN_COUNT]
    width = column_of(synopsis, pair[layout.SECOND])[layout.BIN_COUNT]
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
            cells = advance(shorts_at(synopsis + pair[layout.CELLS]), i * width)
            for j in range(left, right):
                coarse = max(cells[j] - layout.EXACT_CELL, 0)
                sums[j] += share * (cells[j] + (layout.CELL_STEP - 1) * coarse)
    total = 0.0
    for j in range(left, right):
        total += sums[j] * across[j]

    # Two constants in one cell probably belong together, if the cell has few combinations.
    if one_cell and pair[layout.CLUSTERING] != 0 and left < right:
        clustering = bytes_at(synopsis + pair[layout.CLUSTERING])[last * width + left]
        total *= 2.0 ** (clustering / layout.CLUSTERING_SCALE)
    return total


@kernel
def _count_entries(synopsis: int, one: Pointer, other: Pointer) -> float:
    """Return the scanned rows that satisfy two predicates on the same column."""
    column = column_of(synopsis, one[layout.COLUMN])
    counts = words_at(synopsis + column[layout.COUNTS])
    gaps = words_at(synopsis + column[layout.GAPS])
    first, second = bytes_at(one[layout.TRUTH]), bytes_at(other[layout.TRUTH])
    spread = 0.0 if layout.POINTS in (one[layout.SHAPE], other[layout.SHAPE]) else 0.5
    total, before = 0.0, 0.0
    for entry in range(column[layout.VALUE_COUNT] + 1):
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
def _find_histograms(synopsis: int, predicates: Pointer, count: int, found: Pointer) -> None:
    """Set found[i * count + j] to the pair whose first column is i's and second is j's, or -1."""
    for cell in range(count * count):
        found[cell] = -1
    for index in range(header_of(synopsis)[layout.PAIR_COUNT]):
        pair = pair_of(synopsis, index)
        for i in range(count):
            if predicates[i * layout.PREDICATE_WORDS + layout.COLUMN] == pair[layout.FIRST]:
                for j in range(count):
                    if (
                        predicates[j * layout.PREDICATE_WORDS + layout.COLUMN]
                        == pair[layout.SECOND]
                    ):
                        found[i * count + j] = index


@entry_point("i64", "i64*", "i64", "f64*")
def observe(synopsis: int, predicates: Pointer, count: int, out: Pointer) -> int:
    """Write what a synopsis shows, and return the number of pairs, or -1 if out of memory.

    `out` gets the uniform rows that satisfy all the predicates. Then for each predicate: scanned
    rows, scanned rows in the bins it touches, uniform rows. Then for each pair that there is news
    of: its two predicates, its rows, and 1 if those are scanned rows or 0 if uniform ones.
    """
    rows = header_of(synopsis)[layout.UNIFORM_ROWS]
    words = (rows + 7) // 8
    arena = open_arena()
    verdicts = take_integers(arena, count * words)
    shares, scratch = take_floats(arena, count * _BINS), take_floats(arena, _BINS)
    found, values = take_integers(arena, count * count), take_integers(arena, count)
    if exhausted(arena):
        close_arena(arena)
        return -1

    singles, pairs = advance(out, 1), advance(out, 1 + 3 * count)
    for i in range(count):
        predicate, own = (
            advance(predicates, i * layout.PREDICATE_WORDS),
            advance(verdicts, i * words),
        )
        own[words - 1] = 0
        _judge_rows(synopsis, predicate, i, rows, bytes_at(address_of(own)))
        singles[3 * i + 2] = _count_both(own, own, words)
        values[i] = 0
        if predicate[layout.COLUMN] != layout.BY_ROW:
            total, touched, listed = _share_bins(
                synopsis, predicate, advance(shares, i * _BINS), scratch
            )
            singles[3 * i], singles[3 * i + 1] = total, touched
            values[i] = listed if predicate[layout.SHAPE] == layout.POINTS else 0

    _find_histograms(synopsis, predicates, count, found)
    written = 0
    for i in range(count):
        for j in range(i):
            a, b = (i, j) if found[i * count + j] >= 0 else (j, i)
            one = advance(predicates, a * layout.PREDICATE_WORDS)
            other = advance(predicates, b * layout.PREDICATE_WORDS)
            scanned = True
            if found[a * count + b] >= 0:
                pair, one_cell = pair_of(synopsis, found[a * count + b]), values[a] * values[b] == 1
                down, across = advance(shares, a * _BINS), advance(shares, b * _BINS)
                both = _count_cells(synopsis, pair, down, across, one_cell, scratch)
            elif one[layout.COLUMN] == other[layout.COLUMN] != layout.BY_ROW:
                both = _count_entries(synopsis, one, other)
            else:
                scanned = False
                both = _count_both(
                    advance(verdicts, a * words), advance(verdicts, b * words), words
                )
                expected = singles[3 * a + 2] * singles[3 * b + 2] / rows
                variance = (
                    expected * (1 - singles[3 * a + 2] / rows) * (1 - singles[3 * b + 2] / rows)
                )
                if (both - expected) ** 2 <= _NOISE * variance:
                    continue
            pairs[4 * written], pairs[4 * written + 1] = a, b
            pairs[4 * written + 2], pairs[4 * written + 3] = both, scanned
            written += 1

    for i in range(1, count):
        for word in range(words):
            verdicts[word] &= verdicts[i * words + word]
    out[0] = _count_both(verdicts, verdicts, words)
    close_arena(arena)
    return written
