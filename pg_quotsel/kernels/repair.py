"""The entry point of Q1 and Qinf repair: it sets the problem up and chooses the algorithm."""

from pg_quotsel.kernels import codes, interior_point
from pg_quotsel.kernels.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.facts import Facts, assign_rows, check_facts, mark_excluded_atoms, weight_of
from pg_quotsel.kernels.interrupts import interrupted
from pg_quotsel.kernels.lanes import WIDTH, padded
from pg_quotsel.kernels.memory import (
    close_arena,
    exhausted,
    fill,
    open_arena,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.problem import Problem
from pg_quotsel.kernels.transforms import superset_sums

_HIGHEST_CONJUNCT = 2**63 - 1


@kernel
def _squeeze(conjuncts: Pointer, count: int, squeezed: Pointer) -> int:
    """Renumber the predicates that the facts mention from 0, and return how many there are."""
    used = 0
    for k in range(count):
        used |= conjuncts[k]
        squeezed[k] = 0
    predicates = 0
    while used != 0:
        bit = used & -used
        for k in range(count):
            squeezed[k] |= int(conjuncts[k] & bit != 0) << predicates
        used ^= bit
        predicates += 1
    return predicates


@kernel
def _scale_facts(facts: Facts, row_of: Pointer, problem: Problem) -> None:
    """Fill in the problem's facts from the positive ones."""
    kept, heaviest = 0, 0.0
    for k in range(facts.length):
        if row_of[k] > 0:
            problem.row_of[kept] = row_of[k]
            problem.scale[kept] = 1.0 / max(facts.selectivities[k], codes.SMALLEST_SELECTIVITY)
            problem.weight[kept] = weight_of(facts, k)
            heaviest = max(heaviest, weight_of(facts, k))
            kept += 1
    for k in range(kept):
        problem.weight[k] /= heaviest
    if problem.norm == codes.Q1:
        problem.weight[0] /= 1 + problem.facts - kept
    for k in range(kept, problem.facts):
        problem.row_of[k] = problem.row_of[0]
        problem.scale[k] = problem.scale[0]
        problem.weight[k] = problem.weight[0]


@kernel
def _first_guess(problem: Problem, x: Pointer) -> None:
    """Give each atom mass in proportion to the rarest fact that it counts towards."""
    fill(x, problem.size, 1.0)
    for k in range(problem.facts):
        mask = problem.masks[problem.row_of[k]]
        x[mask] = min(x[mask], 1.0 / problem.scale[k])
    bit = 1
    while bit < problem.size:
        for block in range(0, problem.size, 2 * bit):
            for i in range(block, block + bit):
                x[i + bit] = min(x[i + bit], x[i])
        bit *= 2
    mass = 0.0
    for i in range(problem.size):
        x[i] = 0.0 if problem.excluded[i] > 0.0 else x[i]
        mass += x[i]
    for i in range(problem.size):
        x[i] /= mass


@kernel
def _repair(arena, given, norm, algorithm, tolerance, limit, repaired, report, watch):
    count = given.length
    conjuncts, row_of = take_integers(arena, count), take_integers(arena, count)
    masks = take_integers(arena, count + 1)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    predicates = _squeeze(given.conjuncts, count, conjuncts)
    if predicates > codes.MAX_PREDICATES:
        report[codes.DETAIL] = predicates
        return codes.TOO_MANY_PREDICATES
    facts = Facts(conjuncts, given.selectivities, given.weights, count)
    size, room = max(1 << predicates, WIDTH), padded(count)
    x, excluded = take_floats(arena, size), take_floats(arena, size)
    scale, weight, p = take_floats(arena, room), take_floats(arena, room), take_floats(arena, room)
    kept_row_of = take_integers(arena, room)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    rows = assign_rows(facts, row_of, masks, x)
    mark_excluded_atoms(facts, excluded, x, size)
    kept = 0
    for k in range(count):
        kept += row_of[k] > 0
    problem = Problem(norm, size, rows, padded(kept), masks, kept_row_of, scale, weight, excluded)
    status = codes.CONVERGED
    if kept > 0:
        _scale_facts(facts, row_of, problem)
    _first_guess(problem, x)
    if kept > 0:
        status = interior_point.solve(arena, problem, x, p, tolerance, limit, report, watch)
    superset_sums(x, size)
    for k in range(count):
        repaired[k] = x[conjuncts[k]] / x[0]
    return codes.INTERRUPTED if interrupted(watch) else status


@entry_point(
    "i64*",
    "f64*",
    "f64*",
    "i64",
    "i64",
    "i64",
    "f64",
    "i64",
    "f64*",
    "f64*",
    "f64*",
    "i64",
    "f64*",
    "i64*",
)
def repair_quotients(
    conjuncts,
    selectivities,
    weights,
    count,
    norm,
    algorithm,
    tolerance,
    limit,
    repaired,
    atoms,
    multipliers,
    warm,
    report,
    watch,
):
    facts = Facts(conjuncts, selectivities, weights, count)
    status = check_facts(facts, _HIGHEST_CONJUNCT, report)
    if status == 0:
        arena = open_arena()
        status = _repair(
            arena,
            facts,
            norm,
            algorithm,
            tolerance,
            limit if limit >= 0 else 200,
            repaired,
            report,
            watch,
        )
        close_arena(arena)
    return status
