"""Problems with no solution are recognised at once, and badly scaled ones are not among them."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from pg_quotsel import (
    MaskMatrix,
    fit_divergence,
    linear_programme,
    pdhgmp,
    repair_matrix,
    repair_then_fit,
)

every_storage = pytest.mark.parametrize("storage", [np.array, sparse.csr_array])


def dependent_rows(seed, decades):
    """Signed rows, of which one is minus a positive combination of the others."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 80))
    matrix[0] = -rng.random(29) @ matrix[1:]
    return matrix * 10 ** rng.uniform(-decades, 0, (30, 1)) * 10 ** rng.uniform(-decades, 0, 80)


NEVER_POSITIVE = {
    "zero row": [[1.0, 1.0], [0.0, 0.0]],
    "negative row": [[1.0, 1.0], [-1.0, -2.0]],
    "opposite rows": [[1.0, -1.0], [-1.0, 1.0]],
    "tiny opposite rows": [[1e-12, -1.0, 0.0], [-3e-24, 3e-12, 0.0], [0.0, 1.0, 1.0]],
    "dependent rows": dependent_rows(0, 0),
    "badly scaled dependent rows": dependent_rows(1, 12),
}
BARELY_POSITIVE = {
    "tiny row": [[1e-12, 0.0], [0.0, 1.0]],
    "tiny entry": [[1e-12, -1.0], [-1e-13, 1.0]],
    "tiny column": [[1.0, -2.0, 1e-12], [-1.0, 2.0, 1e-12]],
    "thin wedge": [[1.0, -2.0], [-1.0, 2.0 + 2e-12]],
}


@every_storage
@pytest.mark.parametrize("case", NEVER_POSITIVE)
def test_rows_that_cannot_be_positive_take_no_iteration(storage, case):
    matrix = storage(NEVER_POSITIVE[case])
    b = np.full(matrix.shape[0], 0.5)
    results = [*repair_then_fit(matrix, b), fit_divergence(matrix, b, "jeffreys", entropy_weight=1)]
    for method in ("q1", "qinf"):
        for mass in ({"subprobability": False}, {"subprobability": True}):
            results.append(repair_matrix(matrix, b, method, **mass))
            results.append(pdhgmp(matrix, b, method, mu=0.1, sigma=0.1, **mass))
    for result in results:
        assert (result.status, result.iterations) == ("infeasible", 0)
        assert result.x.sum() == pytest.approx(1)
    assert results[0].objective == results[0].lower_bound == np.inf
    assert repair_matrix(matrix, b, "l1", max_iterations=1).status != "infeasible"


@every_storage
@pytest.mark.parametrize("case", BARELY_POSITIVE)
def test_small_entries_do_not_make_a_problem_infeasible(storage, case):
    matrix, b = storage(BARELY_POSITIVE[case]), [0.5, 0.5]
    for result in (
        repair_matrix(matrix, b, max_iterations=1),
        fit_divergence(matrix, b, entropy_weight=1, max_iterations=1),
        linear_programme(np.ones(matrix.shape[1]), matrix, b, max_iterations=1000),
    ):
        assert result.status != "infeasible"


def test_every_conjunct_can_be_positive():
    assert repair_matrix(MaskMatrix([0, 1, 3]), [1, 1e-12, 1e-12], "qinf").status == "converged"


@pytest.mark.parametrize(
    ("matrix", "divergence", "radius", "ball", "infeasible"),
    [
        ([[1, 1], [-1, -1e-12]], "kl", 0, 2, True),
        ([[1, -2], [-2, 1]], "hellinger", 9, 2, True),
        ([[1, 1], [0, 0]], "kl", 0, 2, False),
        ([[1, 1], [-1, 0]], "chi2", 0, 2, False),
        ([[1, -1], [-1, 1]], "kl", 0, 2, False),
        ([[1, -1], [-1, 1]], "jeffreys", 0.6, np.inf, False),
        ([[1, -1], [-1, 1]], "jeffreys", 0.6, 2, True),
        ([[1, 0], [-1, 0]], "jeffreys", 0.9, 1, True),
        ([[1, 1], [-1, 0]], "jeffreys", 0.9, 1, False),
    ],
)
def test_a_divergence_is_infeasible_outside_its_domain(
    matrix, divergence, radius, ball, infeasible
):
    options = {"entropy_weight": 1, "radius": radius, "ball": ball, "max_iterations": 1}
    result = fit_divergence(matrix, [0.5, 0.5], divergence, **options)
    assert (result.status == "infeasible") == (result.iterations == 0) == infeasible


@every_storage
@pytest.mark.parametrize("seed", range(3))
def test_a_programme_whose_drift_is_slow_is_proved_infeasible(storage, seed):
    matrix = dependent_rows(seed, 0)
    b = matrix @ np.ones(80) + 0.01 * np.eye(30)[0]
    result = linear_programme(np.ones(80), storage(matrix), b)
    assert result.status == "infeasible"
    assert result.iterations < 5000


def test_the_verdict_waits_for_no_compiler():
    script = """
from numba.core.event import install_recorder
import pg_quotsel as q
A, b = [[1, -2], [-2, 1]], [0.5, 0.5]
with install_recorder("numba:compile") as compiled:
    print(q.repair_matrix(A, b).status, q.pdhgmp(A, b, "qinf", mu=1, sigma=1).status)
    print(q.fit_divergence(A, b, entropy_weight=1).status, len(compiled.buffer))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["infeasible"] * 3 + ["0"]
