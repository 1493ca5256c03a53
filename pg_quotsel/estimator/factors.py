"""The selectivity of every conjunct, as a product of small tables.

A factor is some masks and a number for each subset of them. A conjunct takes from each factor the
number whose index has bit i set if mask i lies within the conjunct.
"""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    Factor = tuple[Sequence[int], Sequence[float]]

_TINY = 1e-200


def members(conjunct: int) -> list[int]:
    """Return the numbers of the bits that are set."""
    return [i for i in range(conjunct.bit_length()) if conjunct >> i & 1]


def bits(conjunct: int) -> list[int]:
    """Return the bits that are set, each as a mask."""
    return [1 << i for i in range(conjunct.bit_length()) if conjunct >> i & 1]


def index_in(masks: Sequence[int], conjunct: int) -> int:
    """Return the subset of the masks that lie within a conjunct."""
    index, bit = 0, 1
    for mask in masks:
        if mask & conjunct == mask:
            index += bit
        bit += bit
    return index


def unions(masks: Iterable[int]) -> list[int]:
    """Return the conjunct that each subset of the masks makes, in order of index."""
    conjuncts = [0]
    for mask in masks:
        conjuncts += [conjunct | mask for conjunct in conjuncts]
    return conjuncts


def selectivity(factors: Iterable[Factor], conjunct: int) -> float:
    """The result is above zero, so that it can be divided by."""
    product = 1.0
    for masks, numbers in factors:
        product *= numbers[index_in(masks, conjunct)]
    return max(product, _TINY)


def scaling(conjunct: int, ratio: float) -> Factor:
    """Return the factor that multiplies a conjunct, and all that contain it, by a ratio."""
    return (conjunct,), (1.0, ratio)


def only_whole(factors: list[Factor], whole: int) -> list[Factor]:
    """Return factors that are right for one conjunct, and cheap to send and remember."""
    return [scaling(whole, selectivity(factors, whole))]
