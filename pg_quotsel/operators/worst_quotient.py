"""The proximity operator of Q∞(t, b) = max_k q(t_k, b_k) (Moerkotte et al. 2015, Section 3.2).

Once the level ξ = Q∞(t, b) is known, t is x clipped to [b / ξ, b ξ]. What is left is the convex
function h(ξ) = γ ξ + |x - t(ξ)|² / 2 of ξ >= 1, and the sign of its slope brackets the solution.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pg_quotsel.arrays import Floats, broadcast, finite, positive, real
from pg_quotsel.checks import stopping_rule
from pg_quotsel.errors import InvalidInput
from pg_quotsel.operators.elementwise import apply
from pg_quotsel.operators.quotient_epigraph import project_rows

_HIGHEST_LEVEL = 1e150
# Enough halvings to take log ξ from that range down to rounding error.
_BISECTIONS = 62
_ADMM_LIMIT = 20_000
_CHECK_INTERVAL = 10


@dataclass(frozen=True, eq=False)
class IteratedProx:
    """A point whose every element is within a factor 1 + gap of the prox."""

    point: Floats
    status: str
    gap: float
    iterations: int


def _arguments(x: Floats, gamma: ArrayLike, b: ArrayLike) -> tuple[Floats, Floats, Floats]:
    x, steps, b = broadcast(x, positive(gamma, "gamma")[..., np.newaxis], positive(b, "b"))
    if x.shape[-1] == 0:
        raise InvalidInput("the last axis of x is empty")
    return x, steps[..., :1], b


def _clip(x: Floats, b: Floats, level: Floats) -> Floats:
    return np.clip(x, b / level, b * level)


def _forces(x: Floats, b: Floats, level: Floats) -> Floats:
    """Return how hard each element pushes the level up. The slope of h is γ less their sum."""
    above, below = np.maximum(x - b * level, 0.0), np.maximum(b / level - x, 0.0)
    return np.asarray(b * above + b / level**2 * below)


def _too_low(x: Floats, gamma: Floats, b: Floats, level: Floats) -> NDArray[np.bool_]:
    return np.asarray(_forces(x, b, level).sum(axis=-1, keepdims=True) > gamma)


def prox_qinf(x: ArrayLike, gamma: ArrayLike, b: ArrayLike = 1.0) -> Floats:
    """Return the t that minimises γ Q∞(t, b) + |t - x|² / 2 along the last axis, by bisection.

    `b` broadcasts against x, and `gamma` against its other axes.
    """
    x, gamma, b = _arguments(real(x, "x"), gamma, b)
    low, high = np.ones(gamma.shape), np.full(gamma.shape, _HIGHEST_LEVEL)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        rise = _too_low(x, gamma, b, middle)
        low, high = np.where(rise, middle, low), np.where(rise, high, middle)
    return np.where(np.isfinite(x).all(axis=-1, keepdims=True), _clip(x, b, low), np.nan)


def _brackets(x: Floats, gamma: Floats, b: Floats, level: Floats, gap: float) -> bool:
    """Tell whether every optimal level is within a factor 1 + gap of this one."""
    below = level / (1.0 + gap)
    from_below = (below <= 1.0) | _too_low(x, gamma, b, below)
    return bool((from_below & ~_too_low(x, gamma, b, level * (1.0 + gap))).all())


def _matched_penalties(x: Floats, gamma: Floats, b: Floats, level: Floats) -> Floats:
    """Return a penalty for each copy of ξ that follows the curvature of its term of h / γ."""
    hyperbola = b / level**3 * (3.0 * b / level - 2.0 * x)
    curvature = np.where(x > b * level, b * b, np.where(x < b / level, hyperbola, 0.0)) / gamma
    # Where h is flat, its slope of 1 should move ξ by a part of itself.
    shared = curvature.sum(axis=-1, keepdims=True) + 2.0 / level
    return np.asarray(curvature + shared / x.shape[-1])


def prox_qinf_admm(
    x: ArrayLike,
    gamma: ArrayLike,
    b: ArrayLike = 1.0,
    *,
    mu: float | None = None,
    tolerance: float = 1e-9,
    max_iterations: int | None = None,
) -> IteratedProx:
    """Approach `prox_qinf` by the paper's Algorithm 1, with the penalty `mu`.

    No one penalty suits arguments of very different sizes. So by default t gets 1 / γ, and each
    copy of ξ gets its own, and the iteration restarts with new ones as ξ rises.
    """
    x, gamma, b = _arguments(finite(x, "x"), gamma, b)
    tolerance, limit = stopping_rule(tolerance, max_iterations)
    limit = _ADMM_LIMIT if limit < 0 else limit
    mu_t = 1.0 / gamma if mu is None else positive(mu, "mu")
    mu_xi = np.broadcast_to(mu_t, x.shape)
    level = low = np.ones(gamma.shape)
    # The multipliers are unscaled: the paper's are these over the penalties.
    s, eta, p_t, p_xi = b, np.ones(x.shape), np.zeros(x.shape), np.zeros(x.shape)
    for iteration in range(limit + 1):
        due = iteration % _CHECK_INTERVAL == 0
        if iteration == limit or (due and _brackets(x, gamma, b, level, tolerance)):
            break
        if due and mu is None:
            # A level that only rises, and never past the optimum, lets the penalties settle.
            earlier = low
            for trial in (np.sqrt(low * level), level):
                low = np.where((trial > low) & _too_low(x, gamma, b, trial), trial, low)
            mu_xi, t = _matched_penalties(x, gamma, b, low), _clip(x, b, low)
            fresh = np.array(broadcast(t, low, (x - t) / gamma, -_forces(x, b, low) / gamma))
            s, eta, p_t, p_xi = np.where(low > earlier, fresh, [s, eta, p_t, p_xi])
        t = (x + gamma * (mu_t * s - p_t)) / (1.0 + gamma * mu_t)
        xi = ((mu_xi * eta - p_xi).sum(-1, keepdims=True) - 1.0) / mu_xi.sum(-1, keepdims=True)
        # Stretching t and b alike makes the metric of the two penalties Euclidean.
        stretch = np.sqrt(mu_t / mu_xi)
        s, eta = apply(project_rows, stretch * (t + p_t / mu_t), xi + p_xi / mu_xi, stretch * b)
        s = s / stretch
        p_t, p_xi = p_t + mu_t * (t - s), p_xi + mu_xi * (xi - eta)
        level = np.maximum(xi, 1.0)
    gap = tolerance
    while gap < _HIGHEST_LEVEL and not _brackets(x, gamma, b, level, gap):
        gap *= 2.0
    status = "converged" if gap == tolerance else "iteration_limit"
    return IteratedProx(_clip(x, b, level), status, gap, iteration)
