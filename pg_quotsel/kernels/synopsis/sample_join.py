"""Joining two row samples on one column or several."""

from pg_quotsel.kernels.layout import JoinedSample
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.memory import (
    advance,
    close_arena,
    exhausted,
    fill,
    open_arena,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.sections import bytes_at, column_of, header_of, shorts_at, words_at

# A slot has a key, and a word of four 16-bit counts: each side's rows, and those that pass.
_COUNT = 0xFFFF
_MULTIPLIER = 0x2545F4914F6CDD1D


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
def _insert_rows(
    synopsis: int, columns: Pointer, width: int, passing: int, only_passing: bool, shift: int,
    slots: Pointer, mask: int,
) -> None:  # fmt: skip
    for row in range(min(header_of(synopsis).uniform_rows, _COUNT)):
        passes = bytes_at(passing)[row] + 0 if passing != 0 else 1
        key = _row_key(synopsis, columns, width, row) if passes or not only_passing else 0
        if key != 0:
            slot = (key >> 8) & mask
            while slots[2 * slot] != 0 and slots[2 * slot] != key:
                slot = (slot + 1) & mask
            slots[2 * slot] = key
            slots[2 * slot + 1] += (1 + (passes << 16)) << shift


@entry_point("i64", "i64", "i64*", "i64", "i64", "i64", "i64", "f64*")
def join_samples(
    first: int, second: int, columns: Pointer, width: int, first_passing: int, second_passing: int,
    passing_rows: int, out: Pointer,
) -> int:  # fmt: skip
    """Join two synopses' uniform rows. `columns` has the first's, then the second's.

    `passing_rows` is -1, or the number of rows that pass, and then only those are joined.
    `out` gets a `JoinedSample` for each side. Return -1 if out of memory.
    """
    only_passing, rows, size = passing_rows >= 0, passing_rows, 16
    if not only_passing:
        rows = header_of(first).uniform_rows + header_of(second).uniform_rows
    while 2 * size < 3 * rows:
        size *= 2
    arena = open_arena()
    slots = take_integers(arena, 2 * size)
    if exhausted(arena):
        close_arena(arena)
        return -1
    fill(slots, 2 * size, 0)
    _insert_rows(first, columns, width, first_passing, only_passing, 0, slots, size - 1)
    theirs = advance(columns, width)
    _insert_rows(second, theirs, width, second_passing, only_passing, 32, slots, size - 1)

    matches, both_pass = 0, 0
    for slot in range(size):
        word = slots[2 * slot + 1]
        matches += (word & _COUNT) * ((word >> 32) & _COUNT)
        both_pass += ((word >> 16) & _COUNT) * ((word >> 48) & _COUNT)

    for side in range(2):
        filled, distinct, once = 0, 0, 0
        for slot in range(size):
            own = (slots[2 * slot + 1] >> (32 * side)) & _COUNT
            filled, distinct, once = filled + own, distinct + (own > 0), once + (own == 1)
        joined = record_at(JoinedSample, out, side)
        joined.filled_rows, joined.distinct, joined.singletons = filled, distinct, once
        joined.matches, joined.passing_matches = matches, both_pass
    close_arena(arena)
    return 0
