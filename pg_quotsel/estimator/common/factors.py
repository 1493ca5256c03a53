"""The selectivity of every conjunct, as a product of small tables.

A factor is some masks and a number for each subset of them. A conjunct takes from each factor the
number whose index has bit i set if mask i lies within the conjunct.
"""

from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.records import Estimate, Fact, Factor, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    copy,
    count_bits,
    fill,
    floats_at,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.sections import bytes_at

TINY = 1e-200
_FACT_WORDS, _FACTOR_WORDS = len(Fact.kinds), len(Factor.kinds)


@kernel
def make_room(work: Work, estimate: Estimate, facts: int, factors: int) -> bool:
    estimate.fact_room, estimate.factor_room = facts, factors
    block = address_of(take_integers(work.arena, facts * _FACT_WORDS + factors * _FACTOR_WORDS))
    estimate.facts, estimate.factors = bytes_at(block), bytes_at(block + 8 * facts * _FACT_WORDS)
    return not failed(work)


@kernel
def lowest(conjunct: int) -> int:
    """Return the number of the lowest bit that is set."""
    return int(count_bits((conjunct & -conjunct) - 1))


@kernel
def index_in(masks: Pointer, count: int, conjunct: int) -> int:
    """Return the subset of the masks that lie within a conjunct."""
    index = 0
    for i in range(count):
        index |= (masks[i] & ~conjunct == 0) << i
    return index


@kernel
def union_of(masks: Pointer, subset: int) -> int:
    conjunct = 0
    while subset != 0:
        conjunct |= masks[lowest(subset)]
        subset &= subset - 1
    return conjunct


@kernel
def selectivity(estimate: Estimate, conjunct: int) -> float:
    """The result is above zero, so that it can be divided by."""
    product = 1.0
    for i in range(estimate.factor_count):
        factor = record_at(Factor, estimate.factors, i)
        product *= factor.numbers[index_in(factor.masks, factor.count, conjunct)]
    return max(product, TINY)


@kernel
def add_factor(work: Work, estimate: Estimate, masks: Pointer, count: int) -> Pointer:
    """Add a factor of ones, and return its numbers. Check `failed` before using them."""
    own = take_integers(work.arena, count + (1 << count) + 1)
    numbers = floats_at(address_of(advance(own, count)))
    if estimate.factor_count == estimate.factor_room:
        work.status = codes.OUT_OF_MEMORY
    if not failed(work):
        copy(own, masks, count)
        fill(numbers, 1 << count, 1.0)
        factor = record_at(Factor, estimate.factors, estimate.factor_count)
        factor.count, factor.masks, factor.numbers = count, own, numbers
        estimate.factor_count += 1
    return numbers


@kernel
def scale(work: Work, estimate: Estimate, conjunct: int, ratio: float) -> None:
    """Multiply a conjunct, and all that contain it, by a ratio."""
    masks = take_integers(work.arena, 1)
    if not failed(work):
        masks[0] = conjunct
        numbers = add_factor(work, estimate, masks, 1)
        if not failed(work):
            numbers[1] = ratio
