import itertools

import mpmath
import numpy as np
import pytest

from pg_quotsel.kernels.algebra.quotient import project_epigraph, q_shrink, quotient

MAGNITUDES = [1e-12, 1e-5, 0.3, 1.0, 7.0, 1e12]
SIGNED = [0.0, *MAGNITUDES, *(-m for m in MAGNITUDES)]


def minimiser(slope):
    """Bisect for where a function of t > 0 turns from falling to rising."""
    low, high = mpmath.mpf("1e-40"), mpmath.mpf("1e40")
    for _ in range(64):
        middle = mpmath.sqrt(low * high)
        low, high = (middle, high) if slope(middle) < 0 else (low, middle)
    return float(high)


def q_slope(t, b):
    return 1 / mpmath.mpf(b) if t > b else -b / t**2


@pytest.mark.parametrize("b", [1e-9, 0.4, 1.0, 1e6])
@mpmath.workdps(80)
def test_shrinkage_minimises_its_objective(b):
    for x, gamma in itertools.product(SIGNED, MAGNITUDES):
        expected = minimiser(lambda t, x=x, gamma=gamma: gamma * q_slope(t, b) + t - x)
        assert q_shrink(x, gamma, b) == pytest.approx(expected, rel=1e-12, abs=0), (x, gamma)


@pytest.mark.parametrize("b", [1e-9, 0.4, 1.0, 1e6])
@mpmath.workdps(80)
def test_projection_is_the_nearest_point(b):
    for u, zeta in itertools.product(SIGNED, SIGNED):
        t = minimiser(
            lambda t, u=u, zeta=zeta: t - u + max(max(t / b, b / t) - zeta, 0) * q_slope(t, b)
        )
        expected = (t, max(zeta, t / b, b / t))
        assert project_epigraph(u, zeta, b) == pytest.approx(expected, rel=1e-12, abs=0), (u, zeta)


def test_projection_makes_an_obtuse_angle_with_the_epigraph():
    rng = np.random.default_rng(0)
    for u, zeta, b, other in rng.uniform([-3, -3, 0.1, 0.01], 4, (2000, 4)):
        t, level = project_epigraph(u, zeta, b)
        assert quotient(t, b) <= level * (1 + 1e-14)
        assert (u - t) * (other - t) + (zeta - level) * (quotient(other, b) - level) <= 1e-11
