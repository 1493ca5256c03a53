import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pg_quotsel import (
    InvalidInput,
    MaskMatrix,
    fit_divergence,
    fit_least_squares,
    max_entropy_matrix,
    repair_then_fit,
)
from pg_quotsel.operators import Divergence
from tests.mathematics.loss_oracles import (
    EL_GHECHE,
    PAPER_B,
    clarabel_minimum,
    consistent_facts,
    random_system,
    worst_quotient,
)

RENYI, I_ALPHA = Divergence("renyi", alpha=1.5), Divergence("ialpha", alpha=0.3)


def conic_divergence(divergence, v, xi):
    """Return D(v, xi) and the cone constraints that define it."""
    t = cp.Variable(v.shape)
    if divergence == "kl":
        return cp.sum(cp.kl_div(v, xi)), []
    if divergence == "jeffreys":
        return cp.sum(cp.rel_entr(v, xi) + cp.rel_entr(xi, v)), []
    if divergence == "hellinger":
        return cp.sum(v + xi - 2 * t), [cp.PowCone3D(v, xi, t, 0.5)]
    if divergence == "chi2":
        return cp.sum(t), [cp.PowCone3D(t, xi, v - xi, 0.5)]
    if divergence == RENYI:
        return cp.sum(t), [cp.PowCone3D(t, xi, v, 1 / 1.5)]
    return cp.sum(0.3 * v + 0.7 * xi - t), [cp.PowCone3D(v, xi, t, 0.3)]


@pytest.mark.parametrize(
    ("divergence", "entropy_weight", "printed"),
    [
        ("kl", 0.02, 2.23),
        ("jeffreys", 1e-3, 2.44),
        ("hellinger", 1e-3, 2.42),
        ("chi2", 0.5, 2.34),
        ("ialpha", 5e-4, 2.42),
    ],
)
def test_table_two_is_matched_or_beaten(divergence, entropy_weight, printed):
    result = fit_divergence(
        EL_GHECHE, PAPER_B, divergence, entropy_weight=entropy_weight, radius=1e-5, tolerance=1e-9
    )
    assert result.status == "converged"
    assert worst_quotient(result.selectivities, PAPER_B) <= printed


@pytest.mark.parametrize(("radius", "ball"), [(0.0, 2), (0.1, 1), (0.1, 2), (0.03, np.inf)])
@pytest.mark.parametrize("divergence", ["kl", "jeffreys", "hellinger", "chi2", RENYI, I_ALPHA])
def test_the_joint_problem_agrees_with_clarabel(divergence, radius, ball):
    matrix, b = random_system(int(100 * radius))
    x, y = cp.Variable(matrix.shape[1], nonneg=True), cp.Variable(len(b))
    distance, cones = conic_divergence(divergence, matrix @ x, y)
    within = cp.norm(y - b, ball) <= radius if radius else y == b
    least = clarabel_minimum(distance - 0.02 * cp.sum(cp.entr(x)), [cp.sum(x) == 1, within, *cones])

    options = {"entropy_weight": 0.02, "radius": radius, "ball": ball}
    result = fit_divergence(sparse.csr_array(matrix), b, divergence, **options)
    assert result.status == "converged"
    assert result.objective == pytest.approx(least, rel=2e-6, abs=1e-7)
    assert np.linalg.norm(result.reference - b, ball) <= radius * (1 + 1e-12)
    early = fit_divergence(matrix, b, divergence, **options, max_iterations=5)
    assert early.status == "iteration_limit"
    assert early.lower_bound < least < early.objective


@pytest.mark.parametrize("entropy_weight", [0.0, 1e-3, 1.0])
def test_least_squares_agrees_with_clarabel(entropy_weight):
    matrix, b = random_system(3)
    x = cp.Variable(matrix.shape[1], nonneg=True)
    objective = cp.sum_squares(matrix @ x - b) - entropy_weight * cp.sum(cp.entr(x))
    result = fit_least_squares(matrix, b, entropy_weight=entropy_weight)
    assert result.status == "converged"
    assert result.objective == pytest.approx(
        clarabel_minimum(objective, [cp.sum(x) == 1]), rel=2e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_maximum_entropy_agrees_with_clarabel(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(6, 20))
    b, x = matrix @ rng.dirichlet(np.ones(20)), cp.Variable(20)
    clarabel_minimum(-cp.sum(cp.entr(x)), [matrix @ x == b, cp.sum(x) == 1])
    result = max_entropy_matrix(matrix, b, tolerance=1e-10)
    assert result.status == "converged"
    assert_allclose(result.x, x.value, atol=2e-5)


def test_maximum_entropy_on_the_boundary_and_beyond_it():
    masks, b = consistent_facts(0, 5, support=3)
    result = max_entropy_matrix(MaskMatrix(masks), b)
    assert result.status == "converged"
    assert_allclose(result.selectivities, b, atol=1e-6)
    assert max_entropy_matrix(MaskMatrix(masks), b, max_iterations=1).status == "iteration_limit"
    assert max_entropy_matrix(EL_GHECHE, PAPER_B).status == "infeasible"


def test_the_two_step_method_reaches_its_score_in_table_two():
    repaired, fitted = repair_then_fit(EL_GHECHE, PAPER_B, tolerance=1e-9)
    assert repaired.status == fitted.status == "converged"
    assert worst_quotient(fitted.selectivities, PAPER_B) == pytest.approx(2.4513, abs=1e-4)


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        ([0.5, -0.1], {}, "b must be zero or more"),
        ([0.5, 0.0], {}, "give a radius"),
        ([0.5, 0.5], {"ball": 3}, "ball must be"),
        ([0.5, 0.5], {"radius": -1.0}, "radius must be"),
        ([0.5, 0.5], {"entropy_weight": [1.0, 2.0]}, "one number"),
    ],
)
def test_refusals(b, options, message):
    with pytest.raises(InvalidInput, match=message):
        fit_divergence(np.eye(2), b, **{"entropy_weight": 1.0} | options)
