"""The prox of a divergence in both its arguments (El Gheche et al. 2018, Proposition III.3).

In units of γ, let (a, c) be the argument and t the logarithm of v / ξ at the solution. Then

    v = a - slope(t),    ξ = c + offset(t),    v = e^t ξ

is one equation in t for every divergence, with slope and offset as in `kernels.divergences`. The
paper's unknown is e^-t or a power of it, and its starting point overflows once |a| passes 709.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats, positive, real
from pg_quotsel.kernels.algebra.divergences import LOG_LIMIT, Generator, offset, slope, slope_rate
from pg_quotsel.kernels.primitives.entry import scalar
from pg_quotsel.operators.divergence import Divergence, as_divergence
from pg_quotsel.operators.elementwise import apply, compiled

_EPSILON = 2.0**-52
_STEP_LIMIT = 200


@scalar
def _log_ratio(phi: Generator, a: float, c: float) -> float:
    """Find t by Newton's method inside a bracket, or any t at which neither v nor ξ is positive."""
    low, high, last_step = -LOG_LIMIT, LOG_LIMIT, math.inf
    t = min(max(math.log1p(max(a, 0.0)) - math.log1p(max(c, 0.0)), low), high)
    for _ in range(_STEP_LIMIT):
        v, xi = -slope(phi, t, -a), offset(phi, t, c)
        # The equation is divided by max(1, e^t), so that no term overflows needlessly.
        left, right = math.exp(-max(t, 0.0)), math.exp(min(t, 0.0))
        excess = left * v - right * xi
        if excess == 0.0 or (v <= 0.0 and xi <= 0.0):
            break
        low, high = (t, high) if excess > 0.0 else (low, t)
        fall = slope_rate(phi, t) * (left + right * math.exp(t)) + right * max(xi, 0.0)
        step = excess / fall if fall < math.inf else math.inf
        if abs(step) <= 2.0 * _EPSILON * abs(t):
            break
        # Far from the root, Newton's method walks down an exponential in steps of one length.
        if not (low < t + step < high and abs(step) < 0.5 * last_step):
            if (
                abs(step)
                <= 8.0 * _EPSILON * (left * abs(a) + right * abs(c)) / fall
                < 1e-9 * abs(t)
            ):
                break
            step = math.sinh(0.5 * (math.asinh(low) + math.asinh(high))) - t
            if not low < t + step < high:
                break
        t, last_step = t + step, abs(step)
    return t


@scalar
def unit_prox(phi: Generator, a: float, c: float) -> tuple[float, float, float]:
    """Return the prox (v, ξ) of Φ at (a, c), and its t."""
    # A ratio beyond the range of floats leaves one of the two at 0.
    t, v, xi = -LOG_LIMIT, -slope(phi, -LOG_LIMIT, -a), offset(phi, -LOG_LIMIT, c)
    if v <= max(math.exp(t) * xi, 0.0):
        return 0.0, max(xi, 0.0), t
    t, v, xi = LOG_LIMIT, -slope(phi, LOG_LIMIT, -a), offset(phi, LOG_LIMIT, c)
    if xi <= max(math.exp(-t) * v, 0.0):
        return max(v, 0.0), 0.0, t
    t = _log_ratio(phi, a, c)
    v, xi = -slope(phi, t, -a), offset(phi, t, c)
    # One of v and ξ may be mostly cancellation. Projecting them onto the ray of ratio e^t recovers
    # it from the other, and removes the first-order effect of any error in t.
    ratio = math.exp(-abs(t))
    larger = max((v + ratio * xi if t > 0.0 else xi + ratio * v) / (1.0 + ratio * ratio), 0.0)
    return (larger, ratio * larger, t) if t > 0.0 else (ratio * larger, larger, t)


@compiled
def prox_rows(phi: Generator, rows: Floats) -> Floats:
    """Map the rows v, xi and gamma to the prox's rows v and xi, with no checks."""
    result = np.empty((2, rows.shape[1]))
    for i in range(rows.shape[1]):
        gamma = rows[2, i]
        v, xi, _ = unit_prox(phi, rows[0, i] / gamma, rows[1, i] / gamma)
        result[0, i], result[1, i] = gamma * v, gamma * xi
    return result


def prox_divergence(
    divergence: Divergence | str, v: ArrayLike, xi: ArrayLike, gamma: ArrayLike = 1.0
) -> tuple[Floats, Floats]:
    """Return the (v', ξ') that minimises γ Φ(v', ξ') + ((v' - v)² + (ξ' - ξ)²) / 2."""
    loop = partial(prox_rows, as_divergence(divergence).generator)
    first, second = apply(loop, real(v, "v"), real(xi, "xi"), positive(gamma, "gamma"))
    return first, second
