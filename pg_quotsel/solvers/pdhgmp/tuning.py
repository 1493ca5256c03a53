"""The constants of PDHGMp on the CPU. None affects the answer's gap, which is certified.

They come from an evolutionary search for the least time, on noisy pairs as in
benchmarks/solvers.py but with other seeds, on dense facts, and on weighted and repeated ones. The
time is flat around each. X and Y are the scales of the steps: see `restart`.
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.primitives.entry import kernel

# A restart costs about five iterations. Hard problems need long epochs, so they grow.
FIRST_EPOCH, EPOCH_GROWTH = 7.0, 0.09
# Once the gap is within this factor of its aim, an epoch is this much shorter.
NEARLY_THERE, SHORTER = 2.0, 0.6
# X is x plus this share of the atom's cap, so that an empty one can fill.
OWN_ROOM, ENTRANT_ROOM = 0.5, 1.8
# Y shrinks where p has settled, to no less than about the root of this.
SETTLED = 0.035
# The balance follows the ratio of the squared distances that p and x moved, to this power. It may
# drift this far from 1: further, and one lucky epoch can freeze a side for good.
BALANCE_POWER, BALANCE_RANGE = 0.125, 30.0
# Qinf's level is found once the multipliers' weighted sum is this close to 1.
LEVEL_TOLERANCE = 0.6


class ByNorm(NamedTuple):
    """The constants that differ between Q1 and Qinf, whose support is smaller."""

    entrants: float  # at a restart, for each fact: more find the support sooner, at more cost
    price_room: float  # Y is |p| plus this share of the weight
    mass_weight: float  # the total mass weighs as much as so many mean facts
    balance: float  # of dual to primal steps, at the start
    relaxation: float  # it converges below 2; the mean damps what a high one makes oscillate
    pricing: float  # an epoch is longer by this share of the time of the pricing that follows it
    first_share: float  # of an epoch's first iterate in its mean; each later one has 1 more


@kernel
def by_norm(norm: int) -> ByNorm:
    if norm == codes.Q1:
        return ByNorm(0.17, 0.13, 2.6, 1.7, 1.95, 0.8, 3.0)
    return ByNorm(0.08, 0.035, 1.4, 8.0, 1.85, 0.15, 0.1)


@kernel
def limit_beside_newton(norm: int, atoms: int, tolerance: float) -> int:
    """Return the iterations after which `auto` turns to the interior-point method.

    Each digit costs PDHGMp about as much as the last, and that method next to nothing. So for Q1 it
    is the quicker from some number of digits, which is least at 8 or 9 predicates: a parabola fits
    benchmarks/scaling.py. Otherwise the limit is several times as long as that method would take.
    """
    predicates = math.log2(atoms)
    even_digits = 3.4 + 0.08 * (predicates - 8.5) ** 2
    if norm == codes.Q1 and predicates > 4 and -math.log10(tolerance) > even_digits:
        return 0
    return 1500 + atoms // 4
