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
_ENTRY_POINTS = {PDHGMP: "repair_by_pdhgmp", INTERIOR_POINT: "repair_by_interior_point"}


def _run(
    entry_point: str, facts: Facts, rule: tuple[float, int], *options: object
) -> tuple[Repair, array[float]]:
    """Call a kernel with the fields of a request that follow `repaired`. Return its report too."""
    repaired, report = zeros(len(facts.conjuncts)), zeros(codes.REPORT_LENGTH)
    request = Request.form.pack(*facts.pointers(), *rule, address(repaired), *options)
    status = kernel(entry_point)(request, address(report), WATCH)
    if status < 0:
        raise facts.refusal(status, report)
    gap, iterations = report[codes.GAP], int(report[codes.ITERATIONS])
    algorithm = PDHGMP if entry_point == _ENTRY_POINTS[PDHGMP] else INTERIOR_POINT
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
    return _run(
        "minimise_loss", facts, rule, codes.LOSS, 0, 0, 0, method.family, method.alpha, *goal
    )


def _run_quotients(
    facts: Facts, method: Method, algorithm: str, rule: tuple[float, int], solution: Solution | None
) -> tuple[Repair, float]:
    arrays = (address(solution[0]), address(solution[1]), solution[2]) if solution else (0, 0, 0)
    options = method.norm, *arrays, 0, 0.0, *_NO_GOAL
    result, report = _run(_ENTRY_POINTS[algorithm], facts, rule, *options)
    return result, report[codes.OBJECTIVE]


def minimise_quotients(
    facts: Facts,
    method: Method,
    algorithm: str,
    rule: tuple[float, int],
    solution: Solution | None = None,
) -> tuple[Repair, float]:
    """Return a Q1 or Qinf repair, and its objective under weights scaled to a largest of 1."""
    if algorithm != AUTO:
        return _run_quotients(facts, method, algorithm, rule, solution)
    tolerance, limit = rule
    many = len(facts.conjuncts) > codes.MAX_NEWTON_CONJUNCTS
    if many and facts.distinct() > codes.MAX_NEWTON_CONJUNCTS:
        return _run_quotients(facts, method, PDHGMP, rule, solution)
    share = tolerance, limit if limit >= 0 else codes.UNTIL_NEWTON_IS_QUICKER
    first, first_objective = _run_quotients(facts, method, PDHGMP, share, solution)
    if first.status == "converged":
        return first, first_objective

    spare = solution and (solution[0][:], solution[1][:], False)
    second, second_objective = _run_quotients(facts, method, INTERIOR_POINT, rule, spare)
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
