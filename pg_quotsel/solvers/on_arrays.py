"""The repair and the fit on typed arrays, for the estimator to call, whether compiled or not."""

import numpy as np

from pg_quotsel.errors import Interrupted, QuotselError
from pg_quotsel.kernels import codes
from pg_quotsel.native.primitives import Floats, Integers, call_address, new_records, pointer_to
from pg_quotsel.solvers.problems.request import USED_INTERIOR_POINT, USED_PDHGMP, Request, Solvers

_USUAL_LIMIT = -1


def _check(status: int) -> None:
    if status == codes.INTERRUPTED:
        raise Interrupted("the estimate was cancelled")
    if status == codes.OUT_OF_MEMORY:
        raise MemoryError("a solver has run out of memory")
    if status < 0:
        raise QuotselError("a solver has refused the facts of the estimate")


def fit(
    solvers: Solvers, conjuncts: Integers, given: Floats, weights: Floats, predicates: int,
    prior: Floats, tolerance: float,
) -> Floats:  # fmt: skip
    """Return the selectivity of each of the 2^predicates conjuncts, by a soft fit.

    The first three arrays are by fact. `prior` is by atom, or empty for independence.
    """
    table, report = np.empty(1 << predicates), np.empty(codes.REPORT_LENGTH)
    facts = pointer_to(conjuncts), pointer_to(given), pointer_to(weights), len(given)
    problem = predicates, pointer_to(prior), float(tolerance), _USUAL_LIMIT
    results = pointer_to(table), 0, 0, pointer_to(report), solvers.watch
    _check(call_address(solvers.fit_entropy, facts + problem + results))
    return table


def repair(
    solvers: Solvers, conjuncts: Integers, given: Floats, weights: Floats, tolerance: float,
    limit: int,
) -> Floats:  # fmt: skip
    """Return the facts' repaired selectivities. At the limit of iterations, they are consistent."""
    repaired, report = np.empty(len(given)), np.empty(codes.REPORT_LENGTH)
    requests = new_records(Request, 1)
    request = requests[0]
    request.conjuncts, request.count = pointer_to(conjuncts), len(given)
    request.selectivities, request.weights = pointer_to(given), pointer_to(weights)
    request.tolerance, request.limit, request.repaired = tolerance, limit, pointer_to(repaired)
    request.norm, request.family, request.alpha = solvers.norm, solvers.family, solvers.alpha
    arguments = pointer_to(requests), pointer_to(report), solvers.watch

    is_loss = solvers.norm == codes.LOSS
    if solvers.may_use_pdhgmp and not is_loss:
        status = call_address(solvers.repair_by_pdhgmp, arguments)
        _check(status)
        solvers.used |= USED_PDHGMP
        if status == codes.CONVERGED or not solvers.may_use_interior_point:
            return repaired
    entry_point = solvers.minimise_loss if is_loss else solvers.repair_by_interior_point
    _check(call_address(entry_point, arguments))
    solvers.used |= USED_INTERIOR_POINT
    return repaired
