"""Chambolle-Pock for linear programmes and in its general form (Davis 2016)."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats, finite, one_number, positive
from pg_quotsel.checks import DEFAULT_TOLERANCE
from pg_quotsel.errors import InvalidInput
from pg_quotsel.solvers.matrix.feasibility import out_of_reach
from pg_quotsel.solvers.matrix.matrices import Matrix, MatrixLike, StoredMatrix, as_matrix
from pg_quotsel.solvers.matrix.primal_dual import (
    Pair,
    Saddle,
    checked_rule,
    diagonal_steps,
    iterate,
    iterate_with_restarts,
)

_EQUILIBRATIONS = 8
# A ray counts as proof once it rules out every solution up to this multiple of the iterate's size.
_RAY_REACH = 1e8
# HiGHS is asked once |Ax - b| has not halved in this many checks. Fewer would slow more solves.
_PATIENCE = 32


class ConvexFunction(NamedTuple):
    """A closed convex function of a vector. `prox(v, step)` is the prox of step times it."""

    value: Callable[[Floats], float]
    conjugate: Callable[[Floats], float]
    prox: Callable[[Floats, float], Floats]


@dataclass(frozen=True, eq=False)
class SaddlePoint:
    """A primal x and a dual y, with Davis's sign.

    `residual` is the relative change in b and in the costs that would make both feasible. `gap` is
    the duality gap over the larger of 1 and the objective's magnitude.
    """

    x: Floats
    y: Floats
    objective: float
    residual: float
    status: str
    gap: float
    iterations: int


def _relative(error: Floats, reference: Floats) -> float:
    return float(np.abs(error).max() / max(np.abs(reference).max(), 1.0))


class _Programme(Saddle):
    """A problem with the matrix A and the offset b, which remembers the last point it judged."""

    point: Pair
    objective: float
    residual: float
    gap: float

    def __init__(self, matrix: Matrix, b: ArrayLike, tolerance: float) -> None:
        self.matrix, self.b = matrix, matrix.vector(finite(b, "b"), 0, "b")
        self.tolerance = tolerance

    def multiply(self, x: Floats) -> Floats:
        return self.matrix @ x

    def transposed_times(self, p: Floats) -> Floats:
        return self.matrix.transposed_times(p)

    def tuned_steps(self) -> Pair:
        """Return the steps to use when the caller gives none."""
        step = 0.99 / (self.matrix.norm() or 1.0)
        return Pair(np.full(self.matrix.shape[1], step), np.full(len(self.b), step))

    def solve(self, gamma: float | None, tau: float | None, limit: int) -> SaddlePoint:
        origin = Pair(np.zeros(self.matrix.shape[1]), np.zeros(len(self.b)))
        if gamma is None and tau is None:
            status, iterations = iterate_with_restarts(self, origin, self.tuned_steps(), limit)
        else:
            if gamma is None or tau is None:
                raise InvalidInput("give both gamma and tau, or neither")
            gamma, tau = one_number(positive, gamma, "gamma"), one_number(positive, tau, "tau")
            if (product := gamma * tau * self.matrix.norm() ** 2) >= 1.0:
                raise InvalidInput(f"gamma tau |A|² must be below 1, not {product}")
            status, iterations = iterate(
                self, origin, Pair(origin.x + tau, origin.p + gamma), limit
            )
        x, p = self.point
        return SaddlePoint(x, -p, self.objective, self.residual, status, self.gap, iterations)


class _LinearProgramme(_Programme):
    def __init__(self, c: ArrayLike, matrix: Matrix, b: ArrayLike, tolerance: float) -> None:
        super().__init__(matrix, b, tolerance)
        self._c = matrix.vector(finite(c, "c"), 1, "c")
        self._violations: deque[float] = deque(maxlen=_PATIENCE)
        self._asked = False

    def _is_infeasible(self, violation: float, drifts: bool) -> bool:
        """Small entries can fake a drift, and a true one is slow to show, so ask for a proof."""
        if not isinstance(self.matrix, StoredMatrix):
            return drifts
        seen = self._violations
        seen.append(violation)
        stuck = len(seen) == _PATIENCE and min(seen) > max(0.5 * seen[0], self.tolerance)
        if self._asked or not (drifts or stuck):
            return False
        self._asked = True
        return out_of_reach(self.matrix, self.b)

    def tuned_steps(self) -> Pair:
        # Each round takes the rows and columns of the scaled matrix half way to sums of 1.
        sizes = Pair(np.ones_like(self._c), np.ones_like(self.b))
        for _ in range(_EQUILIBRATIONS):
            sizes = Pair(*map(np.sqrt, diagonal_steps(self.matrix, sizes)))
        return diagonal_steps(self.matrix, sizes)

    def primal_prox(self, x: Floats, tau: Floats) -> Floats:
        return np.maximum(x - tau * self._c, 0.0)

    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        return p - sigma * self.b

    def judge(self, before: Pair, after: Pair, steps: Pair) -> str | None:
        x, p = self.point = after
        slack = self._c + self.transposed_times(p)
        self.objective = float(self._c @ x)
        self.gap = float(x @ np.maximum(slack, 0.0)) / max(abs(self.objective), 1.0)
        violation = _relative(self.multiply(x) - self.b, self.b)
        self.residual = max(violation, _relative(np.minimum(slack, 0.0), self._c))
        if max(self.gap, self.residual) <= self.tolerance:
            return "converged"
        # With no solution, the iterates drift along a ray of Farkas's lemma.
        dx, dp = np.maximum(x - before.x, 0.0), p - before.p
        error = np.maximum(-self.transposed_times(dp), 0.0).max()
        rounding = 1e-12 * (np.abs(self.b) @ np.abs(dp))
        drifts = -self.b @ dp > _RAY_REACH * error * (1.0 + x.sum()) + rounding
        if self._is_infeasible(violation, drifts):
            return "infeasible"
        error, rounding = np.abs(self.multiply(dx)).max(), 1e-12 * (np.abs(self._c) @ dx)
        if -self._c @ dx > _RAY_REACH * error * (1.0 + np.abs(p).sum()) + rounding:
            return "unbounded"
        return None


class _ConvexProgramme(_Programme):
    def __init__(
        self, matrix: Matrix, b: ArrayLike, f: ConvexFunction, g: ConvexFunction, tolerance: float
    ) -> None:
        super().__init__(matrix, b, tolerance)
        self._f, self._g = f, g

    def primal_prox(self, x: Floats, tau: Floats) -> Floats:
        return self._g.prox(x, tau[0])

    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        shifted = p / sigma - self.b
        return sigma * (shifted - self._f.prox(shifted, 1.0 / sigma[0]))

    def judge(self, before: Pair, after: Pair, steps: Pair) -> str | None:
        x, p = self.point = after
        dx, dp, prices = x - before.x, p - before.p, self.transposed_times(p)
        self.objective = float(self._f.value(self.multiply(x) - self.b) + self._g.value(x))
        lower = -float(self._f.conjugate(p) + self.b @ p + self._g.conjugate(-prices))
        certified = math.isfinite(self.objective - lower)
        difference = max(self.objective - lower, 0.0)
        self.gap = difference / max(abs(self.objective), 1.0) if certified else math.inf
        # The two proximal steps make (x, p) exactly optimal for data that differ by this much.
        self.residual = max(
            _relative(dp / steps.p + self.multiply(dx), self.b),
            _relative(dx / steps.x + self.transposed_times(dp), prices),
        )
        return "converged" if (self.gap if certified else self.residual) <= self.tolerance else None


def linear_programme(
    c: ArrayLike,
    matrix: MatrixLike,
    b: ArrayLike,
    *,
    gamma: float | None = None,
    tau: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> SaddlePoint:
    """Minimise c'x subject to Ax = b and x >= 0.

    Given the steps `gamma` and `tau`, this is the iteration as printed. Otherwise the steps are
    diagonal and it restarts. The gap is that of the programme moved by the residual. The status is
    "infeasible" if it found a ray that rules out every x, and "unbounded" if one rules out every y.
    """
    tolerance, limit = checked_rule(tolerance, max_iterations)
    return _LinearProgramme(c, as_matrix(matrix), b, tolerance).solve(gamma, tau, limit)


def chambolle_pock(
    f: ConvexFunction,
    g: ConvexFunction,
    matrix: MatrixLike,
    b: ArrayLike,
    *,
    gamma: float | None = None,
    tau: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> SaddlePoint:
    """Minimise f(Ax - b) + g(x), with steps as in `linear_programme`.

    It stops on the gap. An indicator function that the iterates only approach leaves the gap
    infinite, and then it stops on the residual.
    """
    tolerance, limit = checked_rule(tolerance, max_iterations)
    return _ConvexProgramme(as_matrix(matrix), b, f, g, tolerance).solve(gamma, tau, limit)
