"""Proximal steps on the simplex and on balls, in the metric sum((x - v)² / τ) of diagonal steps."""

import math

import numpy as np
from scipy.special import wrightomega

from pg_quotsel.arrays import Floats
from pg_quotsel.solvers.matrix.infimal_convolution import InfimalConvolution

_NEWTON_LIMIT = 100
_CLOSE = 1e-14


def project_simplex(v: Floats, tau: Floats, total: float = 1.0) -> Floats:
    """Return the nearest x >= 0 with that total."""
    return InfimalConvolution(0.0, -v / tau, 0.5 / tau, 0.0, total).minimiser(total)


def project_subsimplex(v: Floats, tau: Floats, total: float = 1.0) -> Floats:
    """Return the nearest x >= 0 with at most that total."""
    clipped = np.maximum(v, 0.0)
    return clipped if clipped.sum() <= total else project_simplex(v, tau, total)


def project_ball(v: Floats, tau: Floats, radius: float, order: float) -> Floats:
    """Return the nearest point whose norm, of order 1, 2 or infinity, is at most the radius."""
    if order == math.inf or radius == 0.0:
        return np.clip(v, -radius, radius)
    if order == 1:
        return np.asarray(np.sign(v) * project_subsimplex(np.abs(v), tau, radius))
    # The reciprocal of the norm is concave in the multiplier, so Newton's method rises to the root.
    multiplier, x = 0.0, v
    for _ in range(_NEWTON_LIMIT):
        norm = math.sqrt(x @ x)
        if norm <= radius * (1.0 + _CLOSE):
            break
        fall = float(x**2 @ (tau / (1.0 + multiplier * tau)))
        multiplier += (norm / radius - 1.0) * norm**2 / fall
        x = v / (1.0 + multiplier * tau)
    return x * (radius / max(norm, radius))


def prox_entropy(v: Floats, tau: Floats, weight: float, price: float) -> tuple[Floats, float]:
    """Return the prox of weight * sum(x log x) on the simplex, and the multiplier of its total.

    Each x is a Wright omega function of the multiplier, for which `price` is a guess. Their sum is
    convex and falling, so Newton's method lands left of the root and then rises to it.
    """
    spread = weight * tau
    lowest = float(((v - 1.0) / tau).max()) - weight
    argument = v / spread - 1.0 - np.log(spread)
    price = max(price, lowest)
    for _ in range(_NEWTON_LIMIT):
        x = spread * wrightomega(argument - price / weight)
        total, rates = x.sum(), tau * x / (x + spread)
        step = (total - 1.0) / max(rates.sum(), 1e-300)
        if abs(total - 1.0) <= _CLOSE or abs(step) <= 1e-15 * abs(price):
            break
        price = max(price + step, lowest)
    return x / total, price
