"""Maximum entropy on any matrix, alone and after a repair: (125) and (129) of El Gheche et al.

This runs the Newton driver of `solvers.entropy`, and makes the products with A for it.
"""

import ctypes
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from pg_quotsel.arrays import Floats, finite
from pg_quotsel.checks import DEFAULT_TOLERANCE, stopping_rule
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.primitives.lanes import WIDTH
from pg_quotsel.native import library
from pg_quotsel.solvers.entropy.dual_newton import Dual
from pg_quotsel.solvers.matrix.matrices import Matrix, MatrixLike, as_matrix
from pg_quotsel.solvers.matrix.repair import repair_matrix
from pg_quotsel.solvers.matrix.simplex_problem import Solution


@dataclass(frozen=True, eq=False)
class MatrixEntropyFit:
    """The exact optimum for the facts Ax, which differ from b by at most the fraction `gap`."""

    x: Floats
    selectivities: Floats
    status: str
    gap: float
    iterations: int


class _ScaledFit:
    """The fit with each row of A mapped onto [0, 1], as the driver needs. That changes no x."""

    def __init__(self, matrix: Matrix, b: Floats, allowed: Floats) -> None:
        self._matrix, self._count, order = matrix, len(b), (len(b) + WIDTH) & -WIDTH
        self._low, high = matrix.row_ranges()
        self._span = np.where(high > self._low, high - self._low, 1.0)
        self.beyond_range = bool(((b < self._low - allowed) | (b > high + allowed)).any())
        # The driver works on logarithms, so a fact at the low end aims just inside it.
        wanted = np.maximum(b - self._low, 0.1 * allowed)
        self._tolerance = 0.5 * min((allowed / wanted).min(), 1.0)
        fields = Dual._fields[Dual._fields.index("log_b") : -1]
        self._memory = np.zeros((len(fields) + order, order))
        self._rows = dict(zip(fields, self._memory[:, 1 : len(b) + 1], strict=False))
        self._gram = self._memory[len(fields) :]
        self._memory[fields.index("s")] = 1.0
        self._rows["log_b"][:] = np.log(wanted / self._span)
        self.x: Floats = np.zeros(0)

    def multipliers(self) -> Floats:
        return np.asarray(self._rows["lam"] / self._span)

    def _measure(self) -> None:
        self.x = softmax(self._matrix.transposed_times(self.multipliers()))
        self._rows["s"][:] = np.maximum(self._matrix @ self.x - self._low, 0.0) / self._span

    def _form_gram(self) -> None:
        y, s, own = self._matrix @ self.x, self._rows["s"], slice(1, self._count + 1)
        covariance = (self._matrix.gram(self.x) - np.outer(y, y)) / np.outer(self._span, self._span)
        self._gram[:] = np.eye(len(self._gram))
        self._gram[0, own], self._gram[own, own] = s, covariance + np.outer(s, s)

    def solve(self, limit: int) -> tuple[str, int]:
        """Return the status if x turns out not to fit, and the iterations."""
        watch, report = (ctypes.c_int64 * codes.WATCH_LENGTH)(), np.zeros(codes.REPORT_LENGTH)
        callbacks = [library.c_function(each, watch) for each in (self._measure, self._form_gram)]
        status = library.kernel("fit_entropy_by_callbacks")(
            *(ctypes.cast(each, ctypes.c_void_p).value for each in callbacks),
            self._memory.ctypes.data, self._count + 1, self._tolerance, limit, report.ctypes.data,
            watch,
        )  # fmt: skip
        if watch[codes.CANCELLED]:
            raise library.cancellation()
        return codes.STATUS_NAMES[status or codes.STALLED], int(report[codes.ITERATIONS])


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
    units = np.where(b == 0.0, 1.0, np.abs(b))
    fit = _ScaledFit(facts, b, tolerance * units)
    status, iterations = fit.solve(limit)
    gap, p = float((np.abs(facts @ fit.x - b) / units).max()), fit.multipliers()
    if gap <= tolerance:
        status = "converged"
    # Any distribution that fits would make b'p a mean of the exponents.
    elif fit.beyond_range or facts.transposed_times(p).max() - b @ p < -1e-12 * (units @ abs(p)):
        status = "infeasible"
    return MatrixEntropyFit(fit.x, facts @ fit.x, status, gap, iterations)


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
    limit = 0 if repair.status == "infeasible" else None
    fit = max_entropy_matrix(facts, repair.selectivities, tolerance=tolerance, max_iterations=limit)
    return repair, replace(fit, status="infeasible") if repair.status == "infeasible" else fit
