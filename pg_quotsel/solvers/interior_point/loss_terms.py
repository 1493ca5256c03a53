"""Each fact's share of the interior-point method in `loss_barrier`.

Fact k costs f(y) at the selectivity y = (Ax)_k, and has the multiplier p. Linearising its own
optimality conditions leaves dy = drift + compliance dp, which is all that the method needs of it.

    smooth    f = scale φ(y / b), with the condition p = f'(y)
    absolute  f = w |y - b|, with y - b = over - under, whose multipliers are w - p and w + p
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels.algebra import divergences
from pg_quotsel.kernels.algebra.divergences import LOG_LIMIT, Generator
from pg_quotsel.kernels.algebra.families import ABSOLUTE
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import advance

# The fields of a fact's record. The four positive variables of an absolute loss have their steps
# STEP further on.
GIVEN, SCALE, Y, P, DY, DP, DRIFT, COMPLIANCE, OVER, UNDER, OVER_DUAL, UNDER_DUAL = range(12)
STEP = 4
FIELDS = 16

# Newton's method recovers slowly from the pole of φ' at 0, so y may only fall by this much a step.
_LARGEST_FALL = 0.9


class Terms(NamedTuple):
    """The facts that have a loss."""

    phi: Generator
    length: int
    row_of: Pointer
    records: Pointer


@kernel
def record(terms: Terms, k: int) -> Pointer:
    """Return the fields of fact k."""
    return advance(terms.records, k * FIELDS)


@kernel
def loss(phi: Generator, fact: Pointer) -> float:
    """Return f(y)."""
    if phi.family == ABSOLUTE:
        return float(fact[SCALE] * abs(fact[Y] / fact[GIVEN] - 1.0))
    return float(fact[SCALE] * divergences.value(phi, math.log(fact[Y] / fact[GIVEN])))


@kernel
def least_lagrangian(phi: Generator, fact: Pointer) -> float:
    """Return the least of f(y) - p y over 0 <= y <= 1, which is finite for any p."""
    b, p = fact[GIVEN], fact[P]
    if phi.family == ABSOLUTE:
        return float(min(-p * b, fact[SCALE], fact[SCALE] * (1.0 - b) / b - p))
    t = divergences.log_ratio_at_slope(phi, p * b / fact[SCALE])
    if t > -math.log(b):
        return float(fact[SCALE] * divergences.value(phi, -math.log(b)) - p)
    return float(-fact[SCALE] * divergences.offset(phi, max(t, -LOG_LIMIT), 0.0))


@kernel
def centre(phi: Generator, fact: Pointer, mu: float) -> None:
    """Start a fact with p = 0, and its complementary products at mu or above."""
    if phi.family == ABSOLUTE:
        weight, excess = fact[SCALE] / fact[GIVEN], fact[Y] - fact[GIVEN]
        fact[OVER], fact[UNDER] = max(excess, 0.0) + mu / weight, max(-excess, 0.0) + mu / weight
        fact[OVER_DUAL], fact[UNDER_DUAL] = weight, weight


@kernel
def linearise(phi: Generator, fact: Pointer, mu: float) -> None:
    """Set the drift and the compliance for the target mu, corrected by the steps in the record."""
    if phi.family != ABSOLUTE:
        t, weight = math.log(fact[Y] / fact[GIVEN]), fact[SCALE] / fact[GIVEN]
        fact[COMPLIANCE] = fact[Y] / (weight * divergences.slope_rate(phi, t))
        fact[DRIFT] = (fact[P] - weight * divergences.slope(phi, t, 0.0)) * fact[COMPLIANCE]
        return
    for side in range(2):
        slack, dual = OVER + side, OVER_DUAL + side
        fact[STEP + slack] = (mu - fact[STEP + slack] * fact[STEP + dual]) / fact[dual]
    fact[COMPLIANCE] = fact[OVER] / fact[OVER_DUAL] + fact[UNDER] / fact[UNDER_DUAL]
    fact[DRIFT] = (fact[GIVEN] - fact[Y]) + (fact[STEP + OVER] - fact[STEP + UNDER])


@kernel
def set_steps(phi: Generator, fact: Pointer) -> tuple[float, float]:
    """Finish the steps from DY and DP. Return the inverses of the longest primal and dual ones."""
    if phi.family != ABSOLUTE:
        pole = phi.alpha < 2.0
        return -fact[DY] / (fact[Y] * _LARGEST_FALL) if pole else 0.0, 0.0
    primal, dual = 0.0, 0.0
    for side in range(2):
        slack, change = fact[OVER + side], (2 * side - 1) * fact[DP]
        growth = change / fact[OVER_DUAL + side]
        fact[STEP + OVER_DUAL + side] = change
        fact[STEP + OVER + side] -= slack * (1.0 + growth)
        primal, dual = max(primal, -fact[STEP + OVER + side] / slack), max(dual, -growth)
    return primal, dual


@kernel
def complementarity(fact: Pointer, primal: float, dual: float) -> float:
    """Return the fact's complementary products after steps of these lengths."""
    products = 0.0
    for side in range(2):
        slack = fact[OVER + side] + primal * fact[STEP + OVER + side]
        products += slack * (fact[OVER_DUAL + side] + dual * fact[STEP + OVER_DUAL + side])
    return products


@kernel
def take_step(fact: Pointer, primal: float, dual: float) -> None:
    """Move along the steps, and clear them for the next predictor."""
    fact[P] += dual * fact[DP]
    for field in range(OVER, OVER + STEP):
        fact[field] += (primal if field < OVER_DUAL else dual) * fact[STEP + field]
        fact[STEP + field] = 0.0
