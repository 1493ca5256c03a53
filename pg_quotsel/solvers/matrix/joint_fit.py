"""Repair and combination in one step: problems (126) to (128) of El Gheche et al. (2018)."""

import math

from numpy.typing import ArrayLike

from pg_quotsel.arrays import finite, nonnegative, one_number
from pg_quotsel.checks import DEFAULT_TOLERANCE
from pg_quotsel.errors import InvalidInput
from pg_quotsel.operators.divergence import Divergence, as_divergence
from pg_quotsel.solvers.matrix.losses import DivergenceToBall, SquaredError
from pg_quotsel.solvers.matrix.matrices import MatrixLike, as_matrix
from pg_quotsel.solvers.matrix.primal_dual import checked_rule
from pg_quotsel.solvers.matrix.simplex_problem import SimplexProblem, Solution


def fit_divergence(
    matrix: MatrixLike,
    b: ArrayLike,
    divergence: Divergence | str = "kl",
    *,
    entropy_weight: float,
    radius: float = 0.0,
    ball: float = 2,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> Solution:
    """Minimise D(Ax, y) + λ sum(x log x) over distributions x and over |y - b| <= radius.

    `ball` is the order of that norm: 1, 2 or infinity. This is (126), and with no radius (128).
    """
    facts, divergence = as_matrix(matrix), as_divergence(divergence)
    tolerance, limit = checked_rule(tolerance, max_iterations)
    b, radius = facts.vector(nonnegative(b, "b"), 0, "b"), one_number(nonnegative, radius, "radius")
    weight = one_number(nonnegative, entropy_weight, "entropy_weight")
    if ball not in (1, 2, math.inf):
        raise InvalidInput(f"ball must be 1, 2 or infinity, not {ball!r}")
    if radius == 0.0 and not b.all() and divergence.name not in ("hellinger", "ialpha"):
        raise InvalidInput(f"{divergence.name} is infinite at a b of 0: give a radius")
    loss = DivergenceToBall(b, divergence, radius, ball)
    return SimplexProblem(facts, loss, tolerance, weight).solve(limit)


def fit_least_squares(
    matrix: MatrixLike,
    b: ArrayLike,
    *,
    entropy_weight: float,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> Solution:
    """Minimise |Ax - b|² + λ sum(x log x) over distributions x, which is (127)."""
    facts = as_matrix(matrix)
    tolerance, limit = checked_rule(tolerance, max_iterations)
    loss = SquaredError(facts.vector(finite(b, "b"), 0, "b"))
    weight = one_number(nonnegative, entropy_weight, "entropy_weight")
    return SimplexProblem(facts, loss, tolerance, weight).solve(limit)
