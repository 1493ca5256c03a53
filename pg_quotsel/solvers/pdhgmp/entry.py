"""The entry point of PDHGMp."""

from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.solvers.pdhgmp import driver
from pg_quotsel.solvers.problems.facts import Facts
from pg_quotsel.solvers.problems.quotient import Problem
from pg_quotsel.solvers.problems.quotient_setup import Request, repair_by

_DEFAULT_LIMIT = 200_000


@kernel
def _solve(
    arena: Pointer, problem: Problem, request: Request, atoms: int, x: Pointer, p: Pointer,
    report: Pointer, watch: Pointer,
) -> int:  # fmt: skip
    limit = request.limit if request.limit >= 0 else _DEFAULT_LIMIT
    for i in range(problem.size if request.warm else 0):
        x[i] = request.atoms[i] if i < atoms and 0.0 < request.atoms[i] <= 1.0 else 0.0
    return driver.solve(
        arena, problem, request.warm != 0, x, p, request.tolerance, limit, report, watch
    )


_repair = repair_by(_solve, factors_a_matrix=False)


@entry_point(
    "i64*", "f64*", "f64*", "i64", "i64", "f64", "i64", *["f64*"] * 3, "i64", "f64*", "i64*"
)
def repair_by_pdhgmp(
    conjuncts: Pointer,
    selectivities: Pointer,
    weights: Pointer,
    count: int,
    norm: int,
    tolerance: float,
    limit: int,
    repaired: Pointer,
    atoms: Pointer,
    multipliers: Pointer,
    warm: int,
    report: Pointer,
    watch: Pointer,
) -> int:
    """Write each fact's repaired selectivity, and return the status.

    Unless both are null, `atoms` (over the predicates that the facts mention) and `multipliers` (by
    fact) receive the solution, and if `warm` is set PDHGMp starts from them.
    """
    request = Request(norm, tolerance, limit, repaired, atoms, multipliers, warm)
    return _repair(Facts(conjuncts, selectivities, weights, count), request, report, watch)
