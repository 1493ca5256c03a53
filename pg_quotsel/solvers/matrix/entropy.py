"""Maximum entropy on any matrix, alone and after a repair: (125) and (129) of El Gheche et al.

The solution is x = softmax(A'p), where p minimises the convex F(p) = logsumexp(A'p) - b'p. Every
such x is the exact solution for the facts Ax, so its distance from b certifies it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from pg_quotsel.arrays import Floats, finite
from pg_quotsel.checks import DEFAULT_TOLERANCE, stopping_rule
from pg_quotsel.solvers.matrix.matrices import Matrix, MatrixLike, as_matrix
from pg_quotsel.solvers.matrix.repair import repair_matrix
from pg_quotsel.solvers.matrix.simplex_problem import Solution

_NEWTON_LIMIT = 200
# On the boundary the Hessian is singular. This part of its diagonal is added to it.
_RIDGE = 1e-13
# The most that one step may raise the logarithm of an atom's mass.
_TRUST = 5.0
_SHORTEST_STEP = 1e-12


@dataclass(frozen=True, eq=False)
class MatrixEntropyFit:
    """The exact optimum for the facts Ax, which differ from b by at most the fraction `gap`."""

    x: Floats
    selectivities: Floats
    status: str
    gap: float
    iterations: int


def _newton_step(matrix: Matrix, b: Floats, x: Floats) -> Floats | None:
    """Return a step in p that lowers F, or None if rounding error leaves none."""
    y, moments = matrix @ x, matrix.gram(x)
    units = np.sqrt(np.maximum(moments.diagonal(), 1e-200))
    covariance = (moments - np.outer(y, y)) / np.outer(units, units)
    step = np.linalg.solve(covariance + _RIDGE * np.eye(len(b)), (b - y) / units) / units
    growth, descent = matrix.transposed_times(step) - y @ step, (b - y) @ step
    length = min(1.0, _TRUST / max(growth.max(), 1e-300))
    shortest = _SHORTEST_STEP * length
    while length > shortest:
        # The change in F, written so that it stays accurate when it is far smaller than F.
        if np.log1p(x @ np.expm1(length * growth)) < 0.9 * length * descent:
            return np.asarray(length * step)
        length *= 0.5
    return None


def max_entropy_matrix(
    matrix: MatrixLike,
    b: ArrayLike,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> MatrixEntropyFit:
    """Return the distribution of maximum entropy with Ax = b, by Newton's method on the dual.

    Where b is 0, the gap is the difference itself. "infeasible" means that no x fits.
    """
    facts = as_matrix(matrix)
    b = facts.vector(finite(b, "b"), 0, "b")
    tolerance, limit = stopping_rule(tolerance, max_iterations)
    limit = _NEWTON_LIMIT if limit < 0 else limit
    p, status = np.zeros(len(b)), "iteration_limit"
    for iteration in range(limit + 1):
        exponents = facts.transposed_times(p)
        x = softmax(exponents)
        gap = float((np.abs(facts @ x - b) / np.where(b == 0.0, 1.0, np.abs(b))).max())
        if gap <= tolerance:
            status = "converged"
        # Any distribution that fits would make b'p a mean of the exponents.
        elif exponents.max() - b @ p < -1e-12 * (np.abs(b) @ np.abs(p) + 1.0):
            status = "infeasible"
        elif iteration < limit:
            step = _newton_step(facts, b, x)
            if step is not None:
                p = p + step
                continue
            status = "stalled"
        break
    return MatrixEntropyFit(x, facts @ x, status, gap, iteration)


def repair_then_fit(
    matrix: MatrixLike,
    b: ArrayLike,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> tuple[Solution, MatrixEntropyFit]:
    """Return the Q1 repair (129), and the distribution of maximum entropy for its facts."""
    facts = as_matrix(matrix)
    repair = repair_matrix(facts, b, tolerance=tolerance, max_iterations=max_iterations)
    fit = max_entropy_matrix(facts, repair.selectivities, tolerance=tolerance)
    return repair, replace(fit, status="infeasible") if repair.status == "infeasible" else fit
