"""The entry points of the interior-point method. Each takes a `Request` and returns the status."""

from pg_quotsel.kernels.primitives.entry import Pointer, entry_point
from pg_quotsel.solvers.interior_point import loss_terms, quotient_terms
from pg_quotsel.solvers.interior_point.driver import solver_for
from pg_quotsel.solvers.problems.quotient_setup import repair_by

_repair = repair_by(solver_for(quotient_terms), by_newton=True)
_minimise = repair_by(solver_for(loss_terms), by_newton=True)


@entry_point("i64*", "f64*", "i64*")
def repair_by_interior_point(request: Pointer, report: Pointer, watch: Pointer) -> int:
    """Repair under Q1 or Qinf."""
    return _repair(request, report, watch)


@entry_point("i64*", "f64*", "i64*")
def minimise_loss(request: Pointer, report: Pointer, watch: Pointer) -> int:
    """Repair under a loss. The report's objective is a lower bound, and its residual the loss."""
    return _minimise(request, report, watch)
