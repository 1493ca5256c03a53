"""Judging the rows of a synopsis's sample by predicates that were judged on its values."""

import numpy as np

from pg_quotsel.kernels import layout
from pg_quotsel.kernels.layout import Predicate
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.sections import bytes_at, column_of, header_of, shorts_at

# A sample has fewer rows than this.
PASSED = 1 << 16


@kernel
def judge_rows(synopsis: int, predicate: Predicate, rows: int, verdicts: Pointer) -> None:
    """Set a byte for each kept row to whether it satisfies a predicate that is not SOFT."""
    truth = predicate.truth
    if predicate.column == layout.BY_ROW:
        for row in range(rows):
            verdicts[row] = truth[row] >> 7
        return

    column = column_of(synopsis, predicate.column)
    codes, null = shorts_at(synopsis + column.codes), column.value_count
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


@kernel
def draw_rows(
    synopsis: int, predicate: Predicate, salt: int, rows: int, verdicts: Pointer, telling: Pointer
) -> None:
    """Likewise for a SOFT one, by its chances. `telling` gets 0 for a small one that is not nil.

    Such a chance is only the mean of keys that were not sampled. They would outnumber the few that
    are known to pass, and hide what those have in common.
    """
    column, truth = column_of(synopsis, predicate.column), predicate.truth
    codes, null = shorts_at(synopsis + column.codes), np.uint16(column.value_count)
    for row in range(rows):
        telling[row] = truth[min(codes[row], null)]
    # The rows are in random order, so an evenly spread sequence serves as their dice.
    stride = np.uint32(0x9E3779B1 * (2 * salt + 1) * (2 * salt + 1))
    for row in range(rows):
        chance, die = telling[row], np.uint8(np.uint32(np.uint32(row) * stride) >> np.uint32(24))
        verdicts[row] = (chance > die) | (chance == np.uint8(255))
        telling[row] = (chance == np.uint8(0)) | (chance > np.uint8(127))


@kernel
def passing_rows(
    synopsis: int, predicates: Pointer, count: int, passing: Pointer, scratch: Pointer
) -> int:
    """Mark the kept rows that satisfy every predicate. Return how many uniform ones do."""
    header = header_of(synopsis)
    rows = header.kept_rows
    judge_rows(synopsis, record_at(Predicate, predicates, 0), rows, passing)
    for i in range(1, count):
        judge_rows(synopsis, record_at(Predicate, predicates, i), rows, scratch)
        for row in range(rows):
            passing[row] &= scratch[row]
    total = 0
    for row in range(header.uniform_rows):
        total += passing[row]
    return total


@kernel
def verdict_bits(
    synopsis: int, predicates: Pointer, count: int, bits: Pointer, scratch: Pointer
) -> None:
    """Set bit i of each uniform row's byte if it satisfies predicate i."""
    rows = header_of(synopsis).uniform_rows
    for i in range(count):
        judge_rows(synopsis, record_at(Predicate, predicates, i), rows, scratch)
        for row in range(rows):
            bits[row] |= scratch[row] << i


@kernel
def tally_entries(
    synopsis: int, place: int, passing: int, first: int, end: int, tallies: Pointer
) -> None:
    """Add some kept rows to their entries' 32-bit tallies: one each, and `PASSED` if they pass."""
    column = column_of(synopsis, place)
    codes, null, verdicts = (
        shorts_at(synopsis + column.codes),
        column.value_count,
        bytes_at(passing),
    )
    for row in range(first, end):
        tallies[min(codes[row], null)] += 1 + PASSED * verdicts[row]
