import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

from pg_quotsel import InvalidInput
from pg_quotsel.operators import (
    Divergence,
    project_conjugate_epigraph,
    prox_difference,
    prox_divergence,
)
from tests.operators.precise import crossing, each, magnitudes, signed


def kullback_leibler(kappa):
    return lambda r: r * mp.log(r) + kappa * (1 - r), lambda r: mp.log(r) + 1 - kappa


def i_alpha(alpha, kappa):
    a = mp.mpf(alpha)
    return lambda r: kappa * (a * r + 1 - a) - r**a, lambda r: a * (kappa - r ** (a - 1))


def renyi(alpha):
    a = mp.mpf(alpha)
    return lambda r: r**a, lambda r: a * r ** (a - 1)


# The paper's φ, and its derivative.
GENERATORS = {
    Divergence("kl"): kullback_leibler(1),
    Divergence("kl", kappa=0): kullback_leibler(0),
    Divergence("jeffreys"): (lambda r: (r - 1) * mp.log(r), lambda r: mp.log(r) + 1 - 1 / r),
    Divergence("hellinger"): (lambda r: (mp.sqrt(r) - 1) ** 2, lambda r: 1 - 1 / mp.sqrt(r)),
    Divergence("chi2"): (lambda r: (r - 1) ** 2, lambda r: 2 * (r - 1)),
    Divergence("renyi"): renyi(2),
    Divergence("renyi", alpha=3.7): renyi(3.7),
    Divergence("ialpha"): i_alpha(0.5, 1),
    Divergence("ialpha", alpha=0.2, kappa=2.5): i_alpha(0.2, 2.5),
    Divergence("ialpha", alpha=0.9, kappa=0): i_alpha(0.9, 0),
}
every_divergence = pytest.mark.parametrize(
    "divergence", GENERATORS, ids=lambda d: f"{d.name}-{d.alpha}-{d.kappa}"
)


def precise_prox(divergence, v, xi, gamma):
    """Minimise over the ratio r = v' / ξ', with the best length along each ray in closed form."""
    phi, slope = GENERATORS[divergence]

    def length(r):
        return (r * v + xi - gamma * phi(r)) / (1 + r * r)

    def is_below(r):
        return v - gamma * slope(r) > r * max(length(r), 0)

    r = crossing(is_below, 1e-135, 1e135, halvings=240)
    return r * max(length(r), 0), max(length(r), 0)


@every_divergence
@pytest.mark.parametrize("decades", [1, 12])
def test_the_prox_and_the_projection_agree_with_mpmath(divergence, decades):
    rng = np.random.default_rng(decades)
    v, xi, gamma = *signed(rng, (2, 16), decades), magnitudes(rng, 16, decades)

    def prox_and_projection(v, xi, gamma):
        first, second = precise_prox(divergence, v, xi, gamma)
        return first, second, (v - first) / gamma, (second - xi) / gamma

    expected = each(prox_and_projection, v, xi, gamma)
    prox = prox_divergence(divergence, v, xi, gamma)
    assert_allclose(prox, expected[:2], rtol=1e-11, atol=1e-110)
    projection = project_conjugate_epigraph(divergence, v / gamma, -xi / gamma)
    assert_allclose(projection, expected[2:], rtol=1e-11, atol=1e-45)


@every_divergence
def test_the_prox_is_finite_and_never_moves_two_points_apart(divergence):
    rng = np.random.default_rng(0)
    one, gamma = signed(rng, (2, 20_000), 12), magnitudes(rng, 20_000, 12)
    other = one * rng.uniform(0.9, 1.1, one.shape)
    images = np.array([prox_divergence(divergence, *point, gamma) for point in (one, other)])
    assert np.isfinite(images).all()
    assert (images >= 0).all()
    rounding = 1e-14 * np.abs(images).max(axis=(0, 1))
    assert (
        np.hypot(*(images[0] - images[1])) <= 1.000001 * np.hypot(*(one - other)) + rounding
    ).all()


@every_divergence
def test_moreaus_decomposition(divergence):
    point = signed(np.random.default_rng(1), (2, 2000), 0.8)
    v, xi = prox_divergence(divergence, *point)
    s, level = project_conjugate_epigraph(divergence, point[0], -point[1])
    assert_allclose([v + s, xi - level], point, atol=1e-13)
    # The two parts are in the domains of Φ and Φ*, and the Fenchel-Young inequality is tight.
    assert (divergence.conjugate(s - 1e-12) <= level + 1e-12).all()
    assert_allclose(divergence(v, xi), s * v - level * xi, atol=1e-11)


@every_divergence
def test_values_agree_with_mpmath(divergence):
    v, xi = magnitudes(np.random.default_rng(2), (2, 50), 12)
    expected = each(lambda v, xi: xi * GENERATORS[divergence][0](v / xi), v, xi)
    assert_allclose(divergence(v, xi), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "on_the_edges"),
    [
        ("kl", [2, np.inf]),
        ("jeffreys", [np.inf, np.inf]),
        ("hellinger", [2, 2]),
        ("chi2", [2, np.inf]),
        ("renyi", [0, np.inf]),
        ("ialpha", [1, 1]),
    ],
)
def test_values_on_and_outside_the_edges(name, on_the_edges):
    assert Divergence(name)([0, 2, 0, -1], [2, 0, 0, 1]).tolist() == [*on_the_edges, 0, np.inf]


def test_conjugates_are_those_of_table_one():
    s = np.linspace(-5.0, 5.0, 38)
    w = lambertw(np.exp(1 - s)).real
    table = {
        "kl": np.expm1(s),
        "jeffreys": w + 1 / w + s - 2,
        "hellinger": np.where(s < 1, s / (1 - s), np.inf),
        "chi2": np.where(s >= -2, s * (s + 4) / 4, -1),
        "renyi": np.maximum(s / 2, 0) ** 2,
        "ialpha": np.where(s < 0.5, (1 / (1 - 2 * s) - 1) / 2, np.inf),
    }
    for name, expected in table.items():
        assert_allclose(Divergence(name).conjugate(s), expected, rtol=1e-13, err_msg=name)


@pytest.mark.parametrize(
    ("phi", "prox"),
    [
        (cp.abs, lambda x, step: np.sign(x) * np.maximum(np.abs(x) - step, 0)),
        (cp.square, lambda x, step: x / (1 + 2 * step)),
    ],
)
def test_the_prox_of_a_difference_agrees_with_clarabel(phi, prox):
    rng = np.random.default_rng(3)
    point, gamma = 2 * rng.normal(size=(2, 60)), magnitudes(rng, 60, 1)
    t = cp.Variable((2, 60), nonneg=True)
    objective = gamma @ phi(t[0] - t[1]) + cp.sum_squares(t - point) / 2
    cp.Problem(cp.Minimize(objective)).solve(
        solver="CLARABEL", tol_gap_rel=1e-13, tol_gap_abs=1e-13
    )
    assert_allclose(prox_difference(prox, *point, gamma), t.value, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("tsallis",), "unknown divergence"),
        (("kl", 2.0), "kl has no alpha"),
        (("chi2", None, 0.0), "chi2 has no kappa"),
        (("renyi", 1.0), "needs 1 < alpha"),
        (("ialpha", 1.0), "alpha < 1"),
        (("kl", None, np.nan), "kappa must be finite"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InvalidInput, match=message):
        Divergence(*arguments)
