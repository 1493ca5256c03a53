"""Counting the groups that some columns and expressions make of a synopsis's rows."""

import math
from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.context import Context, mix, recall
from pg_quotsel.estimator.tables import Table
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.kernels.record import Record
from pg_quotsel.native.primitives import (
    Bytes,
    Integers,
    Records,
    Words,
    bit_length,
    new_records,
    scratch,
    size_of,
    view,
    wrapping_product,
)
from pg_quotsel.synopsis.distinct import unseen_values
from pg_quotsel.synopsis.sections import header_of, uniform_codes_of

_EXACT_SIZES, SIZE_CLASSES = 16, 30
_MULTIPLIER = 0x2545F4914F6CDD1D
# A slot has a group's hash, with its number plus one in these bits.
_NUMBER = 0xFFFFF
_WHOLE_SAMPLE = 3


class Part(NamedTuple):
    """A column that rows are grouped by, or an expression."""

    table: int
    place: int
    hashes: Words  # [uniform rows] of an expression's value; empty for a column
    mask: int  # 0 if no fact can name it
    values: float  # a column's distinct ones, apart from NULL


class SizeClass(Record):
    """The sampled groups of one size, or above _EXACT_SIZES of sizes within a factor of two."""

    groups: float
    rows: float
    pairs: float  # ordered ones, of two rows in one group


class Groups(NamedTuple):
    """The groups in a sample of some rows, and an estimate of their number among all those rows."""

    by_size: Records[SizeClass]
    seen: float
    sampled: float  # rows
    rows: float
    unseen: float  # by the sample alone
    number: float


def column_part(table: int, place: int, mask: int, values: float) -> Part:
    return Part(table, place, np.empty(0, np.uint32), mask, values)


def no_groups() -> Groups:
    return Groups(new_records(SizeClass, 0), 0.0, 0.0, 1.0, 0.0, 1.0)


def with_number(groups: Groups, number: float) -> Groups:
    return Groups(groups.by_size, groups.seen, groups.sampled, groups.rows, groups.unseen, number)


def group_numbers(synopsis: Bytes, parts: list[Part], kept: Bytes) -> Integers:
    """Return, by uniform row, the number of its group, or -1 if `kept` leaves it out."""
    rows = header_of(synopsis).uniform_rows
    chosen, count = np.empty(rows, np.uint16), 0
    for row in range(rows):
        chosen[count] = row
        count += int(len(kept) == 0 or kept[row] != 0)
    keys = np.ones(count, np.int64)
    for part in parts:
        codes, hashes = uniform_codes_of(synopsis, part.place), part.hashes
        for i in range(count):
            value = int(hashes[chosen[i]]) if len(hashes) else int(codes[chosen[i]])
            keys[i] = wrapping_product(keys[i] ^ keys[i] >> 29 ^ value, _MULTIPLIER)

    mask = (2 << bit_length(count)) - 1
    slots, numbers, groups = np.zeros(mask + 1, np.int64), np.full(rows, -1), 0
    for i in range(count):
        key = keys[i] & ~_NUMBER
        slot = (key >> 40) & mask
        while slots[slot] != 0 and slots[slot] & ~_NUMBER != key:
            slot = (slot + 1) & mask
        groups += int(slots[slot] == 0)
        slots[slot] = slots[slot] if slots[slot] else key | groups
        numbers[chosen[i]] = (slots[slot] & _NUMBER) - 1
    return numbers


def class_of_size(size: int) -> int:
    number = size if size <= _EXACT_SIZES else _EXACT_SIZES + bit_length(size // _EXACT_SIZES)
    return min(number, SIZE_CLASSES - 1)


@scratch
def _count(synopsis: Bytes, parts: list[Part], kept: Bytes, by_size: Records[SizeClass]) -> None:
    numbers = group_numbers(synopsis, parts, kept)
    sizes = np.zeros(len(numbers) + 1, np.int64)
    for number in numbers:
        sizes[number + 1] += 1
    for size in sizes[1:]:
        if size == 0:
            break
        alike = by_size[class_of_size(size)]
        alike.groups += 1.0
        alike.rows += size
        alike.pairs += size * (size - 1)


def sample_groups(
    context: Context, table: Table, parts: list[Part], kept: Bytes, rows: float
) -> Groups:
    """Group the uniform rows that `kept` marks, or all if it is empty. They stand for `rows`."""
    name, is_lasting = mix(_WHOLE_SAMPLE, table.serial), len(kept) == 0
    for part in parts:
        name, is_lasting = mix(name, part.place), is_lasting and len(part.hashes) == 0
    by_size, is_new = new_records(SizeClass, SIZE_CLASSES), True
    if is_lasting:
        data, is_new = recall(context, name, SIZE_CLASSES * size_of(SizeClass))
        by_size = view(data, SizeClass, 0, SIZE_CLASSES)
    if is_new:
        _count(table.synopsis, parts, kept, by_size)

    seen = sampled = 0.0
    for alike in by_size:
        seen, sampled = seen + alike.groups, sampled + alike.rows
    rows = max(rows, sampled, 1.0)
    unseen = unseen_values(by_size[1].groups, by_size[2].groups, sampled / rows)
    return Groups(by_size, seen, sampled, rows, unseen, seen + unseen)


def _left(groups: float, rows: float, share: float) -> float:
    """Return groups × (1 − (1 − share)^(rows / groups))."""
    return -groups * math.expm1(math.log1p(-share) * max(rows / groups, 1.0))


def thinned(groups: Groups, share: float) -> float:
    """Return the groups that are left if each row stays with this probability."""
    if share >= 1:
        return groups.number
    left, small, their_rows = 0.0, groups.number, groups.rows
    for alike in groups.by_size:
        if alike.groups and alike.rows >= tuning.large_group * alike.groups:
            rows = alike.rows * groups.rows / groups.sampled
            left += _left(alike.groups, rows, share)
            small, their_rows = small - alike.groups, their_rows - rows
    return left + (_left(small, their_rows, share) if small > 0 else 0.0)
