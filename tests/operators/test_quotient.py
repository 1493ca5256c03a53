import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pg_quotsel import InvalidInput
from pg_quotsel.operators import (
    project_quotient_epigraph,
    prox_qinf,
    prox_qinf_admm,
    q_shrink,
    quotient,
)
from tests.operators.precise import crossing, each, magnitudes, signed

every_range = pytest.mark.parametrize("decades", [1, 12])
both_methods = pytest.mark.parametrize("method", ["newton", "closed_form"])


def q_slope(t, b):
    return 1 / b if t > b else -b / t**2


def precise_shrinkage(x, gamma, b):
    return crossing(lambda t: t - x + gamma * q_slope(t, b) < 0, 1e-60, 1e60)


def precise_projection(u, zeta, b):
    def excess(t):
        return max(t / b, b / t, zeta) - zeta

    t = crossing(lambda t: t - u + excess(t) * q_slope(t, b) < 0, 1e-60, 1e60)
    return t, zeta + excess(t)


@every_range
def test_q_shrinkage_agrees_with_mpmath(decades):
    rng = np.random.default_rng(decades)
    arguments = signed(rng, 150, decades), *magnitudes(rng, (2, 150), decades)
    assert_allclose(q_shrink(*arguments), each(precise_shrinkage, *arguments), rtol=1e-14)


def test_q_shrinkage_satisfies_moreaus_identity():
    rng = np.random.default_rng(0)
    x, gamma, b = signed(rng, 1000, 1), *magnitudes(rng, (2, 1000), 1)
    t = q_shrink(x, gamma, b)
    # (x - t) / gamma is the conjugate's prox exactly when the Fenchel-Young inequality is tight.
    p = (x - t) / gamma
    conjugate = np.where(p * b < -1, -2 * np.sqrt(np.abs(p * b)), p * b - 1)
    assert (p * b <= 1 + 1e-12).all()
    assert_allclose(quotient(t, b) + conjugate, p * t, atol=1e-11)


@every_range
def test_both_epigraph_projections_agree_with_mpmath(decades):
    rng = np.random.default_rng(decades)
    arguments = *signed(rng, (2, 200), decades), magnitudes(rng, 200, decades)
    expected = each(precise_projection, *arguments)
    for method in ("newton", "closed_form"):
        assert_allclose(project_quotient_epigraph(*arguments, method=method), expected, rtol=1e-13)


@every_range
def test_the_closed_form_agrees_with_newtons_method(decades):
    rng = np.random.default_rng(1)
    arguments = *signed(rng, (2, 200_000), decades), magnitudes(rng, 200_000, decades)
    closed = project_quotient_epigraph(*arguments, method="closed_form")
    assert_allclose(closed, project_quotient_epigraph(*arguments), rtol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_the_prox_of_the_worst_quotient_agrees_with_clarabel(seed):
    rng = np.random.default_rng(seed)
    x, b, gamma = 2 * rng.normal(size=8), magnitudes(rng, 8, 0.5), 10.0 ** (seed - 1)
    t = cp.Variable(8)
    worst = cp.max(cp.maximum(t / b, cp.multiply(b, cp.inv_pos(t))))
    cp.Problem(cp.Minimize(gamma * worst + cp.sum_squares(t - x) / 2)).solve(solver="CLARABEL")
    assert_allclose(prox_qinf(x, gamma, b), t.value, atol=5e-4)
    as_printed = prox_qinf_admm(x, gamma, b, mu=1.0)
    assert as_printed.status == "converged"
    assert_allclose(as_printed.point, t.value, atol=5e-4)


def precise_worst_quotient_prox(gamma, *x_and_b):
    pairs = list(zip(x_and_b[:4], x_and_b[4:], strict=True))

    def clipped(level):
        return [min(max(x, b / level), b * level) for x, b in pairs]

    def falls(level, nudge=1e-30):
        moved = zip(pairs, clipped(level), clipped(level + level * nudge), strict=True)
        return (
            gamma * level * nudge + sum((u - t) * (u + t - 2 * x) / 2 for (x, _), t, u in moved) < 0
        )

    return clipped(crossing(falls, 1, 1e60, halvings=64))


@every_range
def test_the_prox_of_the_worst_quotient_agrees_with_mpmath(decades):
    rng = np.random.default_rng(decades)
    x, b = signed(rng, (30, 4), decades), magnitudes(rng, (30, 4), decades)
    gamma = magnitudes(rng, 30, decades)
    expected = each(precise_worst_quotient_prox, gamma, *x.T, *b.T).T
    assert_allclose(prox_qinf(x, gamma, b), expected, rtol=1e-14)
    result = prox_qinf_admm(x, gamma, b)
    assert result.status == "converged"
    assert_allclose(result.point, expected, rtol=1.01 * result.gap)


def test_an_unfinished_admm_says_so_and_its_gap_holds():
    x = [-3.0, 0.1, 40.0]
    result = prox_qinf_admm(x, 0.5, mu=1e3, max_iterations=7)
    assert (result.status, result.iterations) == ("iteration_limit", 7)
    assert 1.01 < quotient(result.point, prox_qinf(x, 0.5)).max() <= 1 + result.gap


@both_methods
def test_operators_broadcast_and_keep_scalars_and_nans(method):
    assert q_shrink([[3.0], [0.5]], [0.5, 1.0, 2.0]).tolist() == [[2.5, 2, 1], [1, 1, 1]]
    assert isinstance(q_shrink(3, 1), float)
    assert q_shrink([], 1.0).shape == (0,)
    assert project_quotient_epigraph(3, 1, method=method) == (2.0, 2.0)
    t, level = project_quotient_epigraph([np.nan, 1.0, 1.0], [2.0, 2.0, -np.inf], method=method)
    assert np.isnan(t).tolist() == np.isnan(level).tolist() == [True, False, True]
    assert np.isnan(prox_qinf([[1.0, np.nan], [1.0, 2.0]], 1.0)).sum(axis=1).tolist() == [2, 0]
    assert quotient([-1, 0, 0.5, 4]).tolist() == [np.inf, np.inf, 2, 4]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: q_shrink(1.0, [1.0, 0.0]), "gamma must be positive, not 0.0"),
        (lambda: q_shrink(1.0, 1.0, np.nan), "b must be finite"),
        (lambda: q_shrink(1j, 1.0), "x must be real"),
        (lambda: q_shrink([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: project_quotient_epigraph(1, 1, method="secant"), "unknown method"),
        (lambda: prox_qinf([], 1.0), "empty"),
        (lambda: prox_qinf_admm([1.0], 1.0, mu=-1.0), "mu must be positive"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InvalidInput, match=message):
        call()
