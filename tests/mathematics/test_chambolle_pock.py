import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

from pg_quotsel import (
    ConvexFunction,
    InvalidInput,
    MaskMatrix,
    bounds,
    chambolle_pock,
    linear_programme,
)
from tests.mathematics.loss_oracles import clarabel_minimum, consistent_facts, incidence

HALF_SQUARE = ConvexFunction(
    lambda v: v @ v / 2, lambda p: p @ p / 2, lambda v, step: v / (1 + step)
)
# |v|_1 + |v|²/2, whose conjugate is finite everywhere.
ELASTIC_NET = ConvexFunction(
    lambda v: np.abs(v).sum() + v @ v / 2,
    lambda p: np.sum(np.maximum(np.abs(p) - 1, 0) ** 2) / 2,
    lambda v, step: np.sign(v) * np.maximum(np.abs(v) - step, 0) / (1 + step),
)
NOT_POSITIVE = ConvexFunction(
    lambda v: 0.0 if (v <= 0).all() else np.inf,
    lambda p: 0.0 if (p >= 0).all() else np.inf,
    lambda v, step: np.minimum(v, 0),
)


def solvable_programme(seed, decades=0):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(8, 20)) * 10.0 ** rng.uniform(-decades, decades, (8, 1))
    c = rng.random(20) + rng.normal(size=8) / np.abs(matrix).max(axis=1) @ matrix
    return c, matrix, matrix @ rng.random(20)


@pytest.mark.parametrize("seed", range(6))
def test_linear_programmes_agree_with_highs(seed):
    c, matrix, b = solvable_programme(seed, decades=seed // 2)
    expected = linprog(c, A_eq=matrix, b_eq=b)
    result = linear_programme(
        c, sparse.csr_array(matrix) if seed % 2 else matrix, b, tolerance=1e-9
    )
    assert result.status == "converged"
    assert max(result.gap, result.residual) <= 1e-9
    assert_allclose(result.x, expected.x, atol=1e-5)
    assert_allclose(result.y, expected.eqlin.marginals, rtol=1e-4, atol=1e-6)


def test_given_steps_give_the_iterates_of_theorem_one():
    c, matrix, b = solvable_programme(0)
    gamma, tau = 0.05, 0.1
    x, y = np.zeros(20), np.zeros(8)
    for _ in range(25):
        previous, y = y, y - gamma * (matrix @ x - b)
        x = np.maximum(x + tau * (matrix.T @ (2 * y - previous) - c), 0)
    result = linear_programme(c, matrix, b, gamma=gamma, tau=tau, max_iterations=25)
    assert (result.status, result.iterations) == ("iteration_limit", 25)
    assert_allclose(np.append(result.x, result.y), np.append(x, y), atol=1e-12)
    finished = linear_programme(c, matrix, b, gamma=gamma, tau=tau, tolerance=1e-4)
    assert finished.objective == pytest.approx(linprog(c, A_eq=matrix, b_eq=b).fun, rel=1e-3)


def test_a_programme_on_masks_gives_the_bounds_of_a_conjunct():
    masks, b = consistent_facts(0, 5, support=32)
    facts, cost = (MaskMatrix([0, *masks]), np.append(1.0, b)), incidence([7], 5)[0]
    ends = [sign * linear_programme(sign * cost, *facts).objective for sign in (1, -1)]
    expected = bounds(masks, b, 7)
    assert ends == pytest.approx([expected.lower, expected.upper], abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_programmes_with_no_solution_are_recognised(seed):
    c, matrix, b = solvable_programme(seed)
    assert (
        linear_programme(c, np.abs(matrix), np.append(-1.0, np.abs(b[1:]))).status == "infeasible"
    )
    matrix[:, 1], c[1] = -matrix[:, 0], -c[0] - 1.0
    assert linear_programme(c, matrix, b).status == "unbounded"


@pytest.mark.parametrize("steps", [{}, {"gamma": 0.1, "tau": 0.1}])
def test_the_general_form_agrees_with_clarabel(steps):
    _, matrix, b = solvable_programme(1)
    x = cp.Variable(20)
    objective = cp.sum_squares(matrix @ x - b) / 2 + cp.norm1(x) + cp.sum_squares(x) / 2
    result = chambolle_pock(HALF_SQUARE, ELASTIC_NET, matrix, b, tolerance=1e-10, **steps)
    assert result.status == "converged"
    assert result.gap <= 1e-10
    assert result.objective == pytest.approx(clarabel_minimum(objective, []), rel=1e-7)


def test_the_general_form_takes_a_one_sided_constraint():
    _, matrix, b = solvable_programme(2)
    x = cp.Variable(20)
    clarabel_minimum(cp.sum_squares(x) / 2, [matrix @ x <= b])
    result = chambolle_pock(NOT_POSITIVE, HALF_SQUARE, matrix, b, tolerance=1e-9)
    assert result.status == "converged"
    assert_allclose(result.x, x.value, atol=1e-4)


@pytest.mark.parametrize(
    ("steps", "message"), [({"gamma": 1.0, "tau": 1.0}, "below 1"), ({"tau": 0.1}, "both")]
)
def test_bad_steps_are_refused(steps, message):
    with pytest.raises(InvalidInput, match=message):
        linear_programme(*solvable_programme(0), **steps)
