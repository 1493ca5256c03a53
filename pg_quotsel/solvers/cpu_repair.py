"""Running one repair on the CPU: the calls of the kernels, and what `auto` does."""

from __future__ import annotations

from pg_quotsel.kernels import codes
from pg_quotsel.native.library import WATCH, kernel
from pg_quotsel.solvers.arguments import Facts, address, zeros
from pg_quotsel.solvers.methods import AUTO, INTERIOR_POINT, NONE_NEEDED, PDHGMP, Method
from pg_quotsel.solvers.problems.request import Request
from pg_quotsel.solvers.results import Repair

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    # The arrays for the atoms and the multipliers, and whether to start from them.
    Solution = tuple[array[float], array[float], bool]
    # A conjunct, the sign with which it joins the objective, and the scale of the gap.
    Goal = tuple[int, float, float]

_NO_GOAL = 0, 0.0, 0.0
_NO_SOLUTION = 0, 0, 0
_NO_LOSS = 0, 0.0, *_NO_GOAL
_pack_request = Request.form.pack
_EMPTY_REPORT = zeros(codes.REPORT_LENGTH)


def _run(
    facts: Facts, algorithm: str, rule: tuple[float, int], options: tuple[object, ...]
) -> tuple[Repair, array[float]]:
    """Call a kernel with the fields of a request that follow `repaired`. Return its report too.

    A small repair takes microseconds, so this makes as few calls and objects as it can.
    """
    repaired, report = facts.selectivities[:], _EMPTY_REPORT[:]
    request = _pack_request(*facts.pointers(), *rule, repaired.buffer_info()[0], *options)
    arguments = request, report.buffer_info()[0], WATCH
    if algorithm == PDHGMP:
        status = kernel("repair_by_pdhgmp")(*arguments)
        is_declined = status == codes.ITERATION_LIMIT and not report[codes.ITERATIONS]
        if is_declined and rule[1] == codes.UNTIL_NEWTON_IS_QUICKER:
            algorithm = INTERIOR_POINT
    if algorithm == INTERIOR_POINT:
        name = "minimise_loss" if options[0] == codes.LOSS else "repair_by_interior_point"
        status = kernel(name)(*arguments)
    if status < 0:
        raise facts.refusal(status, report)
    gap, iterations = report[codes.GAP], int(report[codes.ITERATIONS])
    if not iterations and status == codes.CONVERGED:
        # A gap on a sum lets one fact take the whole of it.
        allowed = 1e-12 + len(repaired) * gap
        pairs = zip(facts.selectivities, repaired, strict=True)
        if all(abs(y - b) <= allowed * b for b, y in pairs):
            algorithm = NONE_NEEDED
    return Repair(repaired, codes.STATUS_NAMES[status], gap, iterations, algorithm), report


def minimise_loss(
    facts: Facts, method: Method, rule: tuple[float, int], goal: Goal = _NO_GOAL
) -> tuple[Repair, array[float]]:
    """Return a repair under a norm or a divergence, and the kernel's report."""
    options = codes.LOSS, *_NO_SOLUTION, method.family, method.alpha, *goal
    return _run(facts, INTERIOR_POINT, rule, options)


def minimise_quotients(
    facts: Facts,
    method: Method,
    algorithm: str,
    rule: tuple[float, int],
    solution: Solution | None = None,
) -> tuple[Repair, float]:
    """Return a Q1 or Qinf repair, and its objective under weights scaled to a largest of 1.

    `auto` begins with the algorithm that is likely to be quicker. Only if that fails does the other
    run, and then the best bounds of both are kept.
    """
    arrays = (address(solution[0]), address(solution[1]), solution[2]) if solution else _NO_SOLUTION
    options = (method.norm, *arrays, *_NO_LOSS)
    tolerance, limit = rule
    most = codes.MAX_NEWTON_CONJUNCTS
    if algorithm != AUTO or (len(facts.conjuncts) > most and facts.distinct() > most):
        result, report = _run(facts, PDHGMP if algorithm == AUTO else algorithm, rule, options)
        return result, report[codes.OBJECTIVE]
    share = tolerance, limit if limit >= 0 else codes.UNTIL_NEWTON_IS_QUICKER
    first, report = _run(facts, PDHGMP, share, options)
    first_objective = report[codes.OBJECTIVE]
    if first.status == "converged":
        return first, first_objective

    spare = solution and (solution[0][:], solution[1][:], False)
    other = PDHGMP if first.algorithm == INTERIOR_POINT else INTERIOR_POINT
    second, second_objective = minimise_quotients(facts, method, other, rule, spare)
    # Each bound holds whichever algorithm found it.
    first_lower = first_objective / (1.0 + first.gap)
    second_lower = second_objective / (1.0 + second.gap)
    best = second if second_objective <= first_objective else first
    objective = min(first_objective, second_objective)
    if solution and spare:
        solution[0][:] = (spare if best is second else solution)[0]
        solution[1][:] = (spare if second_lower >= first_lower else solution)[1]
    best.gap = min(best.gap, max(objective / max(first_lower, second_lower) - 1.0, 0.0))
    best.status = "converged" if min(best.gap, second.gap) <= tolerance else second.status
    return best, objective


def repair_on_cpu(facts: Facts, method: Method, algorithm: str, rule: tuple[float, int]) -> Repair:
    """Repair packed facts. A method that is not on quotients has one algorithm, which is used."""
    if method.norm is None:
        return minimise_loss(facts, method, rule)[0]
    return minimise_quotients(facts, method, algorithm, rule)[0]
