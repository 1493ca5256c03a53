"""The entry point of Q1 and Qinf repair: it sets the problem up and runs an algorithm on it."""

import math
from typing import NamedTuple

from pg_quotsel.kernels import codes, interior_point, pdhg
from pg_quotsel.kernels.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.facts import (
    Facts,
    assign_rows,
    check_facts,
    mark_excluded_atoms,
    too_many_for_newton,
    weight_of,
)
from pg_quotsel.kernels.interrupts import interrupted
from pg_quotsel.kernels.lanes import WIDTH, if_less, load, padded, store
from pg_quotsel.kernels.memory import (
    address_of,
    advance,
    close_arena,
    copy,
    exhausted,
    fill,
    open_arena,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.problem import Problem
from pg_quotsel.kernels.transforms import subset_minima, subset_sums, superset_sums

_HIGHEST_CONJUNCT = 2**63 - 1
# From here on PDHGMp is the faster: it iterates on few atoms, and factors no matrix.
_LARGE_Q1_SIZE = 1 << 19
_LARGE_QINF_SIZE = 1 << 17
_LARGE_ROWS = 400
_INTERIOR_POINT_LIMIT = 400
_PDHG_LIMIT = 200_000
# The iterations that PDHGMp gets when the interior-point method is there as well.
_LARGE_PDHG_SHARE = 20_000
_SMALL_PDHG_SHARE = 2_000


class Request(NamedTuple):
    """The entry point's arguments, apart from the facts."""

    norm: int
    algorithm: int
    tolerance: float
    limit: int
    repaired: Pointer
    atoms: Pointer
    multipliers: Pointer
    warm: int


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
def _scale_facts(facts: Facts, row_of: Pointer, origin: Pointer, problem: Problem) -> None:
    """Fill in the problem's facts, each from the given fact that `origin` names."""
    heaviest, copies = 0.0, 0
    for k in range(problem.facts):
        b = max(facts.selectivities[origin[k]], codes.SMALLEST_SELECTIVITY)
        problem.row_of[k], problem.scale[k] = row_of[origin[k]], 1.0 / b
        problem.weight[k] = weight_of(facts, origin[k])
        heaviest = max(heaviest, problem.weight[k])
        copies += origin[k] == origin[0]
    for k in range(problem.facts):
        shared = problem.norm == codes.Q1 and origin[k] == origin[0]
        problem.weight[k] /= heaviest * copies if shared else heaviest


@kernel
def _scale_atoms(problem: Problem, excluded: Pointer, watch: Pointer) -> None:
    """Set each atom's cap and load."""
    cap, loads = problem.cap, problem.inverse_load
    fill(cap, problem.size, 1.0)
    interrupted(watch)
    fill(loads, problem.size, 0.0)
    loads[0] = 1.0
    for k in range(problem.facts):
        mask = problem.masks[problem.row_of[k]]
        cap[mask] = min(cap[mask], 1.0 / problem.scale[k])
        loads[mask] += problem.weight[k] * problem.scale[k]
    interrupted(watch)
    subset_minima(cap, problem.size)
    interrupted(watch)
    subset_sums(loads, problem.size)
    for i in range(0, problem.size, WIDTH):
        store(cap, i, if_less(0.0, load(excluded, i), 0.0, load(cap, i)))
        store(loads, i, if_less(0.0, load(excluded, i), 0.0, 1.0 / load(loads, i)))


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
    problem: Problem,
    request: Request,
    atoms: int,
    x: Pointer,
    p: Pointer,
    report: Pointer,
    watch: Pointer,
) -> int:
    """Run the algorithm that was asked for, or else the faster, and the other if that fails."""
    large_size = _LARGE_Q1_SIZE if problem.norm == codes.Q1 else _LARGE_QINF_SIZE
    large = problem.size >= large_size or problem.rows > _LARGE_ROWS
    first_order = request.algorithm == codes.PDHG
    attempts, pdhg_limit = 1, _PDHG_LIMIT
    if request.algorithm == codes.AUTO:
        first_order = large or request.warm != 0
        if problem.rows - 1 <= codes.MAX_NEWTON_CONJUNCTS:
            attempts, pdhg_limit = 2, _LARGE_PDHG_SHARE if large else _SMALL_PDHG_SHARE
    if first_order:
        _start_sparse(problem, request, atoms, x)
    report[codes.OBJECTIVE], status = math.inf, codes.ITERATION_LIMIT
    for _ in range(attempts):
        limit = pdhg_limit if first_order else _INTERIOR_POINT_LIMIT
        left = request.limit - int(report[codes.ITERATIONS])
        if request.limit >= 0:
            limit = left if attempts == 1 else min(limit, left)
        arena = open_arena()
        if first_order:
            status = pdhg.solve(arena, problem, x, p, request.tolerance, limit, report, watch)
        else:
            status = interior_point.solve(
                arena, problem, x, p, request.tolerance, limit, report, watch
            )
        close_arena(arena)
        if status <= codes.CONVERGED or (status == codes.ITERATION_LIMIT and limit == left):
            return status
        first_order = not first_order
    return status if attempts == 1 else codes.STALLED


@kernel
def _repair(arena: Pointer, given: Facts, request: Request, report: Pointer, watch: Pointer) -> int:
    count, room = given.length, padded(given.length + 1)
    conjuncts, row_of, masks, origin, kept_row_of = split(take_integers(arena, 5 * room), room, 5)
    scale, weight, p = split(take_floats(arena, 3 * room), room, 3)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    predicates = _squeeze(given.conjuncts, count, conjuncts)
    if predicates > codes.MAX_PREDICATES:
        report[codes.DETAIL] = predicates
        return codes.TOO_MANY_PREDICATES
    facts = Facts(conjuncts, given.selectivities, given.weights, count)
    atoms, size = 1 << predicates, max(1 << predicates, WIDTH)
    x, cap, loads = split(take_floats(arena, 3 * size), size, 3)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    rows = assign_rows(facts, row_of, masks, x)
    if request.algorithm == codes.INTERIOR_POINT and too_many_for_newton(rows, report):
        return codes.TOO_MANY_CONJUNCTS

    kept = 0
    for k in range(count):
        if row_of[k] > 0:
            origin[kept] = k
            kept += 1
    for k in range(kept, padded(kept)):
        origin[k] = origin[0]
    problem = Problem(
        request.norm, size, rows, padded(kept), masks, kept_row_of, scale, weight, cap, loads
    )
    _scale_facts(facts, row_of, origin, problem)
    mark_excluded_atoms(facts, x, cap, size)
    fill(advance(x, atoms), size - atoms, 1.0)
    interrupted(watch)
    _scale_atoms(problem, x, watch)
    interrupted(watch)
    copies = 1 + problem.facts - kept
    for k in range(problem.facts):
        known = request.warm and abs(request.multipliers[origin[k]]) < 1e100
        p[k] = request.multipliers[origin[k]] if known else 0.0
        p[k] /= copies if origin[k] == origin[0] else 1

    status = codes.CONVERGED
    report[codes.OBJECTIVE] = report[codes.GAP] = report[codes.ITERATIONS] = 0.0
    if kept == 0:
        copy(x, cap, size)
    else:
        status = _solve(problem, request, atoms, x, p, report, watch)
    if interrupted(watch):
        return codes.INTERRUPTED
    if status < 0:
        return status

    copy(cap, x, size)
    superset_sums(cap, size)
    for k in range(count):
        request.repaired[k] = cap[conjuncts[k]] / cap[0]
    if address_of(request.atoms) != 0:
        mass = cap[0]
        for i in range(atoms):
            request.atoms[i] = x[i] / mass
        fill(request.multipliers, count, 0.0)
        for k in range(problem.facts):
            request.multipliers[origin[k]] += p[k]
    return status


@entry_point(
    "i64*", "f64*", "f64*", "i64", "i64", "i64", "f64", "i64", *["f64*"] * 3, "i64", "f64*", "i64*"
)
def repair_quotients(
    conjuncts: Pointer,
    selectivities: Pointer,
    weights: Pointer,
    count: int,
    norm: int,
    algorithm: int,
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
    facts = Facts(conjuncts, selectivities, weights, count)
    status = check_facts(facts, _HIGHEST_CONJUNCT, report)
    if status == 0:
        arena = open_arena()
        request = Request(norm, algorithm, tolerance, limit, repaired, atoms, multipliers, warm)
        status = _repair(arena, facts, request, report, watch)
        close_arena(arena)
    return status
