"""The entry point of PDHGMp."""

from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.memory import fill
from pg_quotsel.solvers.pdhgmp import driver
from pg_quotsel.solvers.problems.facts import Facts
from pg_quotsel.solvers.problems.quotient import Problem
from pg_quotsel.solvers.problems.quotient_setup import Request, repair_by

_DEFAULT_LIMIT = 200_000


@kernel
def _start_sparse(problem: Problem, request: Request, atoms: int, x: Pointer) -> None:
    """Start from the warm atoms or from atom 0, with some mass for every fact's own atom."""
    fill(x, problem.size, 0.0)
    mass = 0.0
    for i in range(atoms if request.warm else 0):
        if problem.cap[i] > 0.0 and 0.0 < request.atoms[i] <= 1.0:
            x[i] = request.atoms[i]
            mass += x[i]
    for j in range(1, problem.rows):
        extra = problem.cap[problem.masks[j]] * (1e-5 if request.warm else 1.0 / problem.rows)
        x[problem.masks[j]] += extra
        mass += extra
    x[0] += max(0.0, 1.0 - mass)


@kernel
def _solve(
    arena: Pointer, problem: Problem, request: Request, atoms: int, x: Pointer, p: Pointer,
    report: Pointer, watch: Pointer,
) -> int:  # fmt: skip
    limit = request.limit if request.limit >= 0 else _DEFAULT_LIMIT
    _start_sparse(problem, request, atoms, x)
    return driver.solve(arena, problem, x, p, request.tolerance, limit, report, watch)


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
