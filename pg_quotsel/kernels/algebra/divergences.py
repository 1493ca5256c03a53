"""The generators φ of the divergences Φ(v, ξ) = ξ φ(v / ξ), as functions of t = log(v / ξ).

Three families cover the six divergences of El Gheche, Chierchia and Pesquet:

    Kullback-Leibler   φ(r) = r log r - κ (r - 1)
    Jeffreys           φ(r) = (r - 1) log r
    power              φ(r) = σ (r^α - κ (α r + 1 - α)), where σ has the sign of α - 1

The tangent to φ at r is slope * r - offset, so (slope, offset) traces the graph of the conjugate
φ* as t runs over the reals. Working in t keeps both accurate near r = 1 and far from it.
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels.algebra.families import JEFFREYS, KULLBACK_LEIBLER
from pg_quotsel.kernels.primitives.entry import scalar

# e^t and its reciprocal are both normal numbers up to here.
LOG_LIMIT = 700.0


class Generator(NamedTuple):
    """One φ. A family ignores the parameters that its formula does not have."""

    family: int
    alpha: float
    sigma: float
    kappa: float


@scalar
def add_exponential(base: float, factor: float, x: float, kappa: float) -> float:
    """Return base + factor (e^x - κ), grouped so that a small e^x or e^x - 1 is not lost."""
    if x < -0.7:
        return (base - factor * kappa) + factor * math.exp(x)
    return (base + factor * (1.0 - kappa)) + factor * math.expm1(x)


@scalar
def slope(phi: Generator, t: float, base: float) -> float:
    """Return base + φ'(e^t)."""
    if phi.family == KULLBACK_LEIBLER:
        return (base + (1.0 - phi.kappa)) + t
    if phi.family == JEFFREYS:
        return add_exponential(base, -1.0, -t, 1.0) + t
    return add_exponential(base, phi.sigma * phi.alpha, (phi.alpha - 1.0) * t, phi.kappa)


@scalar
def offset(phi: Generator, t: float, base: float) -> float:
    """Return base + φ*(φ'(e^t))."""
    if phi.family == KULLBACK_LEIBLER:
        return add_exponential(base, 1.0, t, phi.kappa)
    if phi.family == JEFFREYS:
        return add_exponential(base, 1.0, t, 1.0) + t
    return add_exponential(base, phi.sigma * (phi.alpha - 1.0), phi.alpha * t, phi.kappa)


@scalar
def slope_rate(phi: Generator, t: float) -> float:
    """Return the derivative of the slope by t. That of the offset is e^t times as large."""
    if phi.family == KULLBACK_LEIBLER:
        return 1.0
    if phi.family == JEFFREYS:
        return 1.0 + math.exp(-t)
    return phi.sigma * phi.alpha * (phi.alpha - 1.0) * math.exp((phi.alpha - 1.0) * t)


@scalar
def value(phi: Generator, t: float) -> float:
    """Return φ(e^t)."""
    return math.exp(t) * slope(phi, t, 0.0) - offset(phi, t, 0.0)


@scalar
def log_ratio_at_slope(phi: Generator, wanted: float) -> float:
    """Return the t at which φ has this slope, or an infinity if it never has."""
    if phi.family == KULLBACK_LEIBLER:
        return wanted - (1.0 - phi.kappa)
    if phi.family == JEFFREYS:
        # The slope is concave in t, so Newton's method climbs to the root from this lower bound.
        t = max(0.5 * wanted, wanted - 1.0 if wanted > 0.0 else -math.log1p(-wanted))
        while True:
            higher = t - slope(phi, t, -wanted) / slope_rate(phi, t)
            if not higher > t:
                return t
            t = higher
    relative = wanted / (phi.sigma * phi.alpha)
    if relative + phi.kappa <= 0.0:
        return -math.inf * phi.sigma
    if relative + phi.kappa < 0.5:
        return math.log(relative + phi.kappa) / (phi.alpha - 1.0)
    return math.log1p(relative + (phi.kappa - 1.0)) / (phi.alpha - 1.0)
