"""The quotient q(x, b) = max(x / b, b / x), its proximity operator, and its epigraph's projection.

These are Remark 3.2 and Proposition 3.4 of Moerkotte et al. (2015). They use arithmetic alone, so
that Python, CPU kernels and CUDA kernels can all call them.
"""

import math

from pg_quotsel.kernels.primitives.entry import scalar

# Newton's error is squared by each step, so one this small leaves only rounding error.
_LAST_STEP = 1e-9
_NEWTON_LIMIT = 60


@scalar
def quotient(x: float, b: float) -> float:
    """Return q(x, b), which is infinite unless x is positive."""
    return max(x / b, b / x) if x > 0.0 else math.inf


@scalar
def q_shrink(x: float, gamma: float, b: float) -> float:
    """Return the t that minimises gamma q(t, b) + (t - x)^2 / 2, for positive gamma and b."""
    reach = gamma / b
    if x - b > reach:
        return x - reach
    if b - x <= reach:
        return b
    # The root in (0, b) of t^2 (t - x) = gamma b. Newton's method descends to it monotonically,
    # but only linearly from afar, so the start is first brought within a factor of 4.
    product, t = gamma * b, b
    while 0.0625 * t * t * (0.25 * t - x) > product:
        t *= 0.25
    for _ in range(_NEWTON_LIMIT):
        step = (t * t * (t - x) - product) / (t * (3.0 * t - 2.0 * x))
        t -= step
        if not step > _LAST_STEP * t:
            break
    return t


@scalar
def project_epigraph(u: float, zeta: float, b: float) -> tuple[float, float]:
    """Return the point nearest to (u, zeta) among the (t, level) with q(t, b) <= level."""
    if quotient(u, b) <= zeta:
        return u, zeta
    if zeta - 1.0 <= -b * abs(u - b):
        return b, 1.0
    if u > b:
        level = (b * u + zeta) / (1.0 + b * b)
        return b * level, level
    # The root in (0, b) of t^3 (t - u) = b (b - zeta t), found like the one in q_shrink.
    t = b / max(zeta, 1.0)
    while t * t * t * (0.25 * t - u) > 64.0 * b * (b - 0.25 * zeta * t):
        t *= 0.25
    for _ in range(_NEWTON_LIMIT):
        slope = t * t * (4.0 * t - 3.0 * u) + zeta * b
        step = (t * t * t * (t - u) - b * (b - zeta * t)) / slope
        t -= step
        if not step > _LAST_STEP * t:
            break
    return t, b / t
