"""Counting the groups that some columns and expressions make of a synopsis's rows."""

import math

from pg_quotsel.kernels.layout import EXACT_SIZES, SIZE_CLASSES, Part, Side, SizeClass
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point
from pg_quotsel.kernels.primitives.memory import (
    close_arena,
    exhausted,
    fill,
    open_arena,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.sections import (
    bytes_at,
    column_of,
    header_of,
    leading_zeros,
    shorts_at,
    words_at,
)

_MULTIPLIER = 0x2545F4914F6CDD1D
# A slot has a group's hash, with its rows in these bits.
_ROWS = 0xFFFFF


@entry_point("i64", "i64*", "i64", "i64", "f64*")
def count_groups(synopsis: int, parts: Pointer, width: int, kept: int, out: Pointer) -> int:
    """Group the uniform rows whose byte at `kept` is set, or all if that is 0.

    `out` has a zeroed `SizeClass` for each size of group. Return -1 if out of memory.
    """
    rows = header_of(synopsis).uniform_rows
    mask = (1 << (65 - leading_zeros(rows))) - 1
    arena = open_arena()
    keys, slots = take_integers(arena, rows), take_integers(arena, mask + 1)
    if exhausted(arena):
        close_arena(arena)
        return -1
    fill(keys, rows, 1)
    fill(slots, mask + 1, 0)
    for i in range(width):
        part = record_at(Part, parts, i)
        if part.hashes != 0:
            for row in range(rows):
                keys[row] = (keys[row] ^ keys[row] >> 29 ^ words_at(part.hashes)[row]) * _MULTIPLIER
        else:
            codes = shorts_at(synopsis + column_of(synopsis, part.column).codes)
            for row in range(rows):
                keys[row] = (keys[row] ^ keys[row] >> 29 ^ codes[row]) * _MULTIPLIER

    groups = 0
    for row in range(rows):
        if kept == 0 or bytes_at(kept)[row] != 0:
            key = keys[row] & ~_ROWS
            slot = (key >> 40) & mask
            while slots[slot] != 0 and slots[slot] & ~_ROWS != key:
                slot = (slot + 1) & mask
            # The keys that were read make room for a list of the slots in use.
            keys[groups] = slot
            groups += slots[slot] == 0
            slots[slot] = key | (slots[slot] & _ROWS) + 1

    for i in range(groups):
        size = slots[keys[i]] & _ROWS
        index = (
            size if size <= EXACT_SIZES else EXACT_SIZES + 64 - leading_zeros(size // EXACT_SIZES)
        )
        alike = record_at(SizeClass, out, min(index, SIZE_CLASSES - 1))
        alike.groups += 1.0
        alike.rows += size
        alike.pairs += size * (size - 1)
    close_arena(arena)
    return 0


@entry_point("i64*", "f64*", "f64*", returns="void")
def weigh_rows(sides: Pointer, by_entry: Pointer, by_row: Pointer) -> None:
    """Multiply each uniform row's weight by that of its entry in a column."""
    side = record_at(Side, sides, 0)
    column = column_of(side.synopsis, side.column)
    codes = shorts_at(side.synopsis + column.codes)
    for row in range(header_of(side.synopsis).uniform_rows):
        by_row[row] *= by_entry[min(codes[row], column.value_count)]


@entry_point("f64*", "i64", "i64", "f64", "i64", "u8*", returns="f64")
def draw_rows(
    weights: Pointer, rows: int, passing: int, mean: float, repeats: int, kept: Pointer
) -> float:
    """Keep the passing rows in proportion to their chance of being in a join's result.

    A row is there `mean` times on average, in proportion to its weight, and more than once only if
    it `repeats`. Return the chance of the likeliest, which is always kept, or 0 if none has any.
    """
    total, count, most = 0.0, 0.0, 0.0
    for row in range(rows):
        passes = 1.0 if passing == 0 or bytes_at(passing)[row] != 0 else 0.0
        weights[row] *= passes
        total, count, most = total + weights[row], count + passes, max(most, weights[row])
    if total <= 0.0:
        return 0.0
    scale = mean * count / total
    likeliest = -math.expm1(-scale * most) if repeats else min(scale * most, 1.0)
    for row in range(rows):
        times = scale * weights[row]
        # Within a hundredth of 1 - exp(-times), and cheaper.
        chance = 1.0 - 1.0 / (1.0 + times * (1.0 + times * (0.5 + times / 4))) if repeats else times
        # The rows are in random order, so an evenly spread sequence serves as their dice.
        kept[row] = chance * 65536.0 > likeliest * ((row * 40503) & 0xFFFF)
    return likeliest
