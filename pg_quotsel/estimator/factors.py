"""The selectivity of every conjunct, or of every join, as a product of small tables."""

from typing import NamedTuple

import numpy as np

from pg_quotsel.native.primitives import Floats, Integers, count_bits

TINY = 1e-200


class Factor(NamedTuple):
    """A set takes the number whose index has bit i set if mask i lies within the set."""

    masks: Integers  # [k]
    numbers: Floats  # [2^k]


def no_factors() -> list[Factor]:
    """Return an empty list whose type Numba can tell."""
    return [Factor(np.empty(0, np.int64), np.empty(0)) for _ in range(0)]


def lowest_bit(mask: int) -> int:
    """Return the number of the lowest bit that is set."""
    return count_bits((mask & -mask) - 1)


def bits_of(mask: int) -> Integers:
    """Return a mask for each bit that is set, in rising order."""
    masks = np.empty(count_bits(mask), np.int64)
    for i in range(len(masks)):
        masks[i], mask = mask & -mask, mask & (mask - 1)
    return masks


def subset_within(masks: Integers, whole: int) -> int:
    """Return a bit for each of the masks that lies within the whole."""
    subset = 0
    for i in range(len(masks)):
        subset |= int(masks[i] & ~whole == 0) << i
    return subset


def union_of(masks: Integers, subset: int) -> int:
    whole = 0
    for i in range(len(masks)):
        whole |= int(masks[i]) if (subset >> i) & 1 else 0
    return whole


def selectivity(factors: list[Factor], members: int) -> float:
    """The result is above zero, so that it can be divided by."""
    product = 1.0
    for factor in factors:
        product *= factor.numbers[subset_within(factor.masks, members)]
    return max(product, TINY)


def selectivities(factors: list[Factor], masks: Integers) -> Floats:
    """Return the selectivity of each subset of the masks."""
    table = np.empty(1 << len(masks))
    for subset in range(len(table)):
        table[subset] = selectivity(factors, union_of(masks, subset))
    return table
