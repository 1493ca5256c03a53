"""Counting the groups that some columns and expressions make of a synopsis's rows."""

import math

from pg_quotsel.kernels.layout import EXACT_SIZES, SIZE_CLASSES, Part, SizeClass
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    borrow_reserve,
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


@entry_point("f64", "f64", "f64", returns="f64")
def unseen_values(once: float, twice: float, share: float) -> float:
    """Estimate the values that this share of the rows missed, from those seen once and twice.

    This is Chao and Lin's estimator for sampling without replacement. It is right for equally
    frequent values, frequent ones do not disturb it, and a long tail makes it err low.
    """
    if not once or share >= 1:
        return 0.0
    return once * once / (2 * twice + once * share / (1 - share))


@kernel
def _hash_rows(synopsis: int, part: Part, chosen: Pointer, rows: int, keys: Pointer) -> None:
    hashes, codes = (
        words_at(part.hashes),
        shorts_at(synopsis + column_of(synopsis, part.column).codes),
    )
    is_column = part.hashes == 0
    for i in range(rows):
        value = codes[chosen[i]] if is_column else hashes[chosen[i]]
        keys[i] = (keys[i] ^ keys[i] >> 29 ^ value) * _MULTIPLIER


@kernel
def count_groups(
    lender: Pointer, synopsis: int, parts: Pointer, width: int, kept: int, out: Pointer
) -> int:
    """Group the uniform rows whose byte at `kept` is set, or all if that is 0.

    `out` has a zeroed `SizeClass` for each size of group. Return -1 if out of memory.
    """
    uniform, arena, rows = header_of(synopsis).uniform_rows, open_arena(), 0
    borrow_reserve(arena, lender)
    keys, chosen = (
        take_integers(arena, uniform),
        shorts_at(address_of(take_integers(arena, uniform // 4 + 1))),
    )
    for row in range(0 if exhausted(arena) else uniform):
        chosen[rows] = row
        rows += kept == 0 or bytes_at(kept)[row] != 0
    mask = (1 << (65 - leading_zeros(rows))) - 1
    slots = take_integers(arena, mask + 1)
    if exhausted(arena):
        close_arena(arena)
        return -1
    fill(keys, rows, 1)
    fill(slots, mask + 1, 0)
    for i in range(width):
        _hash_rows(synopsis, record_at(Part, parts, i), chosen, rows, keys)

    groups = 0
    for row in range(rows):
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


@kernel
def weigh_rows(synopsis: int, place: int, by_entry: Pointer, by_row: Pointer) -> None:
    """Multiply each uniform row's weight by that of its entry in a column."""
    column = column_of(synopsis, place)
    codes, null = shorts_at(synopsis + column.codes), column.value_count
    for row in range(header_of(synopsis).uniform_rows):
        by_row[row] *= by_entry[min(codes[row], null)]


@kernel
def draw_joined_rows(
    weights: Pointer, rows: int, passing: int, mean: float, repeats: bool, kept: Pointer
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
