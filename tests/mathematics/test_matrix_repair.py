import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pg_quotsel import InvalidInput, MaskMatrix, TooLarge, pdhgmp, repair, repair_matrix
from pg_quotsel.solvers.matrix.matrices import as_matrix
from tests.mathematics.loss_oracles import (
    EL_GHECHE,
    MOERKOTTE,
    PAPER_B,
    clarabel_minimum,
    incidence,
    noisy_facts,
    random_system,
    worst_quotient,
)

STEP = 1 / np.linalg.norm(MOERKOTTE, 2)
every_method = pytest.mark.parametrize("method", ["q1", "qinf", "l1", "l2"])


def optimum(matrix, b, method, subprobability=False):
    x = cp.Variable(matrix.shape[1], nonneg=True)
    y = matrix @ x
    quotients = cp.maximum(y / b, cp.inv_pos(y / b))
    objectives = {
        "q1": cp.sum(quotients),
        "qinf": cp.max(quotients),
        "l1": cp.norm1(y - b),
        "l2": cp.sum_squares(y - b),
    }
    mass = cp.sum(x) <= 1 if subprobability else cp.sum(x) == 1
    return clarabel_minimum(objectives[method], [mass])


@pytest.mark.parametrize(
    ("method", "sigma", "epsilon", "iterations", "score", "least"),
    [("q1", 8, 1e-5, 161, 3.6508, 10.837745), ("qinf", 2, 1e-4, 160, 2.6130, 2.599263)],
)
def test_the_printed_algorithms_take_the_papers_iterations(
    method, sigma, epsilon, iterations, score, least
):
    result = pdhgmp(MOERKOTTE, PAPER_B, method, mu=STEP / 2, sigma=sigma * STEP, epsilon=epsilon)
    assert (result.status, result.iterations) == ("converged", iterations)
    assert worst_quotient(result.selectivities, PAPER_B) == pytest.approx(score, abs=5e-5)
    assert result.lower_bound - 1e-6 <= least <= result.objective + 1e-6


def test_the_printed_algorithm_takes_any_theta_and_start():
    result = pdhgmp(
        MOERKOTTE,
        PAPER_B,
        mu=STEP / 4,
        sigma=3 * STEP,
        theta=0.5,
        epsilon=1e-9,
        x0=np.eye(7)[2],
        p0=0,
    )
    assert result.objective == pytest.approx(10.837745, abs=1e-5)


@pytest.mark.parametrize(
    ("matrix", "method", "objective", "score"),
    [
        (MOERKOTTE, "qinf", 2.599263, 2.599263),
        (MOERKOTTE, "q1", 10.837745, 3.6507),
        (MOERKOTTE, "l2", None, 74.726),
        (MOERKOTTE, "l1", 1.2370, None),
        (EL_GHECHE, "qinf", 2.101605, 2.101605),
        (EL_GHECHE, "q1", 8.775459, 2.4513),
        (EL_GHECHE, "l2", None, 25.838),
        (EL_GHECHE, "l1", 0.9831, None),
    ],
)
def test_reference_values(matrix, method, objective, score):
    subprobability = matrix is MOERKOTTE
    result = repair_matrix(matrix, PAPER_B, method, subprobability=subprobability, tolerance=1e-12)
    assert result.status == "converged"
    if objective is not None:
        assert result.objective == pytest.approx(objective, abs=1e-6)
    if score is not None:
        assert worst_quotient(result.selectivities, PAPER_B) == pytest.approx(score, rel=3e-5)


@every_method
@pytest.mark.parametrize("subprobability", [False, True])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_matrix])
def test_random_matrices_agree_with_clarabel(method, subprobability, storage):
    matrix, b = random_system(subprobability + 2 * (storage is np.asarray))
    result = repair_matrix(storage(matrix), b, method, subprobability=subprobability)
    least = optimum(matrix, b, method, subprobability)
    assert result.status == "converged"
    assert result.objective == pytest.approx(least, rel=2e-6)
    assert result.lower_bound <= least * (1 + 1e-7)
    assert result.x.min() >= 0
    assert result.x.sum() == pytest.approx(
        min(result.x.sum(), 1) if subprobability else 1, abs=1e-12
    )
    assert_allclose(result.selectivities, matrix @ result.x)


@every_method
def test_an_unfinished_solve_says_so_and_encloses_the_optimum(method):
    matrix, b = random_system(5)
    result = repair_matrix(matrix, b, method, max_iterations=12)
    assert (result.status, result.iterations) == ("iteration_limit", 12)
    assert result.lower_bound < optimum(matrix, b, method) < result.objective


@pytest.mark.parametrize("method", ["q1", "qinf", "l2"])
def test_masks_agree_with_the_interior_point_kernels(method):
    masks, b = noisy_facts(1, 5, rarest=1e-3)
    result = repair_matrix(MaskMatrix(masks), b, method)
    repaired = np.array(repair(masks, b, method=method).repaired)
    quotients = np.maximum(repaired / b, b / repaired)
    expected = {"q1": quotients.sum(), "qinf": quotients.max(), "l2": np.sum((repaired - b) ** 2)}
    assert result.objective == pytest.approx(expected[method], rel=3e-6)


@pytest.mark.parametrize("predicates", [1, 2, 5])
def test_every_kind_of_matrix_acts_like_its_entries(predicates):
    rng = np.random.default_rng(predicates)
    masks = rng.integers(0, 1 << predicates, predicates)
    entries, x, p = (
        incidence(masks, predicates),
        rng.random(1 << predicates),
        rng.random(len(masks)),
    )
    for matrix in map(
        as_matrix, (MaskMatrix(masks, predicates), entries, sparse.coo_array(entries))
    ):
        assert_allclose(matrix @ x, entries @ x)
        assert_allclose(matrix.transposed_times(p), p @ entries)
        assert_allclose(matrix.column_maxima(p), (entries.T * p).max(axis=1))
        assert_allclose(matrix.gram(x), entries * x @ entries.T)
        assert matrix.norm() == pytest.approx(np.linalg.norm(entries, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: repair_matrix([[1.0, np.nan]], [0.5]), "matrix must be finite"),
        (lambda: repair_matrix([1.0, 0.0], [0.5]), "needs rows and columns"),
        (lambda: repair_matrix(np.eye(2), [0.5]), r"b has shape \(1,\)"),
        (lambda: repair_matrix(np.eye(2), [0.5, 0.0]), "b must be positive"),
        (lambda: repair_matrix(np.eye(2), [0.5, 0.5], "l3"), "unknown method"),
        (lambda: pdhgmp(np.eye(2), [0.5, 0.5], mu=1, sigma=0.5, theta=2), "theta"),
        (lambda: MaskMatrix([1, 8], 3), "conjunct 8"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InvalidInput, match=message):
        call()


def test_too_many_predicates():
    with pytest.raises(TooLarge):
        MaskMatrix([1 << 20])
