"""The prox of a function of v - ξ on the quadrant (El Gheche et al. 2018, Proposition II.6)."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats, positive, real
from pg_quotsel.operators.elementwise import apply

Prox = Callable[[Floats, Floats], Floats]


def _prox_rows(prox: Prox, rows: Floats) -> Floats:
    v, xi, gamma = rows
    total, zero = v + xi, np.zeros_like(v)
    difference, only_v, only_xi = prox(v - xi, 2.0 * gamma), prox(v, gamma), prox(xi, gamma)
    # Moving each argument by the same amount keeps the digits of the smaller one.
    shift = 0.5 * ((v - xi) - difference)
    return np.select(
        [
            np.abs(difference) < total,
            (only_xi > 0.0) & (only_xi >= total),
            (only_v > 0.0) & (only_v >= total),
        ],
        [np.maximum([v - shift, xi + shift], 0.0), [zero, only_xi], [only_v, zero]],
    )


def prox_difference(
    prox: Prox, v: ArrayLike, xi: ArrayLike, gamma: ArrayLike = 1.0
) -> tuple[Floats, Floats]:
    """Return the v', ξ' >= 0 that minimise γ φ(v' - ξ') + ((v' - v)² + (ξ' - ξ)²) / 2.

    φ is even, convex, and differentiable except at 0. `prox(x, step)` is the prox of step φ, on
    vectors. The error is a rounding error in the larger of v and ξ.
    """
    loop = partial(_prox_rows, prox)
    first, second = apply(loop, real(v, "v"), real(xi, "xi"), positive(gamma, "gamma"))
    return first, second
