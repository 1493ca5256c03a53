"""Repair on any matrix: problems (24) and (28) of Moerkotte et al. (2015)."""

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats, finite, one_number, positive
from pg_quotsel.checks import DEFAULT_TOLERANCE, one_of
from pg_quotsel.errors import InvalidInput
from pg_quotsel.solvers.matrix import losses
from pg_quotsel.solvers.matrix.matrices import Matrix, MatrixLike, as_matrix
from pg_quotsel.solvers.matrix.primal_dual import Pair, checked_rule, iterate
from pg_quotsel.solvers.matrix.simplex_problem import SimplexProblem, Solution
from pg_quotsel.solvers.methods import METHODS

_METHODS = {name: method for name, method in METHODS.items() if method.matrix_loss}


def _loss(matrix: Matrix, b: ArrayLike, name: str) -> losses.Loss:
    method = one_of(_METHODS, name, "method")
    kind: type[losses.Loss] = getattr(losses, str(method.matrix_loss))
    return kind(matrix.vector((finite if method.norm is None else positive)(b, "b"), 0, "b"))


def repair_matrix(
    matrix: MatrixLike,
    b: ArrayLike,
    method: str = "q1",
    *,
    subprobability: bool = False,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> Solution:
    """Find the distribution x whose Ax is nearest to b, by PDHGMp with diagonal steps and restarts.

    The objective of "l2" is the squared norm. With `subprobability`, x sums to at most 1.
    """
    facts = as_matrix(matrix)
    tolerance, limit = checked_rule(tolerance, max_iterations)
    loss = _loss(facts, b, method)
    return SimplexProblem(facts, loss, tolerance, subprobability=subprobability).solve(limit)


class _AsPrinted(SimplexProblem):
    """The problem under the paper's stopping rule, which the tolerance is for."""

    last: Pair

    def judge(self, before: Pair, after: Pair, steps: Pair) -> str | None:
        # The paper's iteration ends with the step in p, so its last x is the one before.
        self.last = Pair(before.x, after.p)
        mismatch = ((after.p - before.p) / steps.p)[: self.facts.shape[0]]
        return "converged" if np.abs(mismatch).max() < self._tolerance else None


def _start(values: ArrayLike, matrix: Matrix, axis: int, name: str) -> Floats:
    vector = finite(values, name)
    return matrix.vector(vector if vector.ndim else np.full(matrix.shape[axis], vector), axis, name)


def pdhgmp(
    matrix: MatrixLike,
    b: ArrayLike,
    method: str = "q1",
    *,
    mu: float,
    sigma: float,
    theta: float = 1.0,
    epsilon: float = 1e-5,
    x0: ArrayLike | None = None,
    p0: ArrayLike = 1.0,
    subprobability: bool = True,
    max_iterations: int | None = None,
) -> Solution:
    """Run the paper's Algorithm 2, 3 or 4 as printed, until |Ax - y| < epsilon in every row.

    That rule says little about optimality, so read the gap. The defaults are those of the paper's
    Table 1, with x0 uniform and the level of "qinf" starting at 1.
    """
    facts = as_matrix(matrix)
    epsilon, limit = checked_rule(epsilon, max_iterations)
    mu, sigma = one_number(positive, mu, "mu"), one_number(positive, sigma, "sigma")
    if not 0.0 < one_number(finite, theta, "theta") <= 1.0:
        raise InvalidInput(f"theta {theta} is not in (0, 1]")
    loss = _loss(facts, b, method)
    problem = _AsPrinted(facts, loss, epsilon, subprobability=subprobability)
    x = _start(1.0 / facts.shape[1] if x0 is None else x0, facts, 1, "x0")
    x = np.concatenate([x, loss.own_start()])
    p = sigma * np.resize(_start(p0, facts, 0, "p0"), len(problem.multiply(x)))
    if loss.is_infeasible(facts):
        return problem.no_solution()
    steps = Pair(np.full_like(x, mu), np.full_like(p, sigma))
    first = problem.primal_prox(x - mu * problem.transposed_times(p), steps.x)
    ending = iterate(problem, Pair(first, p), steps, limit, theta)
    problem.record_primal(problem.last.x)
    problem.record_dual(problem.last.p)
    return problem.solution(*ending)
