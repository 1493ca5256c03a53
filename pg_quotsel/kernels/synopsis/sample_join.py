"""Joining two row samples on one column or several."""

from typing import NamedTuple

from pg_quotsel.kernels.layout import JoinedSample
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    borrow_reserve,
    close_arena,
    exhausted,
    fill,
    open_arena,
    split,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.sections import (
    bytes_at,
    column_of,
    int32s_at,
    leading_zeros,
    shorts_at,
    words_at,
)

_MULTIPLIER = 0x2545F4914F6CDD1D


class Numbered(NamedTuple):
    """Two samples' keys, as numbers that are equal where they are. That of a NULL is 0."""

    sides: Pointer  # a `JoinedSample` of all the rows of each
    rows: tuple[int, int]
    numbers: tuple[Pointer, Pointer]


@kernel
def _row_key(synopsis: int, columns: Pointer, width: int, row: int) -> int:
    """Hash a row's values in some columns. Return 0 if one is NULL."""
    key = 0
    for i in range(width):
        column = column_of(synopsis, columns[i])
        code = shorts_at(synopsis + column.codes)[row]
        if code >= column.value_count:
            return 0
        key = (key + words_at(synopsis + column.hashes)[code]) * _MULTIPLIER
        key ^= key >> 29
    return key | 1


@kernel
def join_passing(
    lender: Pointer,
    numbered: Numbered,
    passing: tuple[int, int],
    sides: tuple[JoinedSample, JoinedSample],
) -> bool:
    """Join the rows that pass, or all of a side with no filter. Return False if out of memory."""
    arena, size = open_arena(), numbered.rows[0] + numbered.rows[1] + 1
    borrow_reserve(arena, lender)
    block = take_integers(arena, size)
    if exhausted(arena):
        close_arena(arena)
        return False
    fill(block, size, 0)
    counts = split(int32s_at(address_of(block)), size, 2)
    for side in range(2):
        numbers, own = numbered.numbers[side], counts[side]
        for row in range(numbered.rows[side]):
            own[numbers[row]] += bytes_at(passing[side])[row] if passing[side] != 0 else 1

    for side in range(2):
        own, other, joined = counts[side], counts[1 - side], sides[side]
        filled, distinct, once, matches = 0, 0, 0, 0
        for number in range(1, size):
            rows = own[number]
            filled, distinct, once = filled + rows, distinct + (rows > 0), once + (rows == 1)
            matches += rows * other[number]
        joined.filled_rows, joined.distinct, joined.singletons = filled, distinct, once
        joined.matches = matches
    close_arena(arena)
    return True


@kernel
def number_keys(
    lender: Pointer,
    synopses: tuple[int, int],
    columns: tuple[Pointer, Pointer],
    width: int,
    numbered: Numbered,
) -> bool:
    """Fill in all but the numbers of rows. Return False if out of memory."""
    mask = (1 << (65 - leading_zeros(numbered.rows[0] + numbered.rows[1]))) - 1
    arena = open_arena()
    borrow_reserve(arena, lender)
    slots, count = take_integers(arena, 2 * (mask + 1)), 0
    if exhausted(arena):
        close_arena(arena)
        return False
    # A slot has a key and its number.
    fill(slots, 2 * (mask + 1), 0)
    for side in range(2):
        for row in range(numbered.rows[side]):
            key = _row_key(synopses[side], columns[side], width, row)
            slot = (key >> 8) & mask
            while slots[2 * slot] != 0 and slots[2 * slot] != key:
                slot = (slot + 1) & mask
            if slots[2 * slot] != key:
                count += 1
                slots[2 * slot], slots[2 * slot + 1] = key, count
            numbered.numbers[side][row] = slots[2 * slot + 1]
    close_arena(arena)
    sides = record_at(JoinedSample, numbered.sides, 0), record_at(JoinedSample, numbered.sides, 1)
    return join_passing(lender, numbered, (0, 0), sides)
