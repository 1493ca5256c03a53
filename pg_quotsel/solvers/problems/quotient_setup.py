"""Setting up a Q1 or Qinf repair for either algorithm, and writing out its solution."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra.transforms import subset_minima, subset_sums, superset_sums
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import WIDTH, if_less, load, padded, store
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    close_arena,
    copy,
    count_bits,
    exhausted,
    fill,
    open_arena,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.solvers.problems.facts import (
    Facts,
    assign_rows,
    check_facts,
    mark_excluded_atoms,
    too_many_for_newton,
    weight_of,
)
from pg_quotsel.solvers.problems.quotient import Problem

_HIGHEST_CONJUNCT = 2**63 - 1


class Request(NamedTuple):
    """The entry point's arguments, apart from the facts."""

    norm: int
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


def repair_by(solve: Callable[..., int], factors_a_matrix: bool) -> Callable[..., int]:
    """Return a kernel that runs one algorithm on the caller's facts, and returns the status."""

    @kernel
    def run(arena: Pointer, given: Facts, request: Request, report: Pointer, watch: Pointer) -> int:
        count, room = given.length, padded(given.length + 1)
        conjuncts, row_of, masks, origin, kept_row_of = split(
            take_integers(arena, 5 * room), room, 5
        )
        scale, weight, p = split(take_floats(arena, 3 * room), room, 3)
        if exhausted(arena):
            return codes.OUT_OF_MEMORY
        predicates = _squeeze(given.conjuncts, count, conjuncts)
        if predicates > codes.MAX_PREDICATES:
            report[codes.DETAIL] = predicates
            return codes.TOO_MANY_PREDICATES
        facts = Facts(conjuncts, given.selectivities, given.weights, count)
        atoms, size = 1 << predicates, max(1 << predicates, WIDTH)
        cap, x, loads = split(take_floats(arena, 3 * size), size, 3)
        if exhausted(arena):
            return codes.OUT_OF_MEMORY
        rows = assign_rows(facts, row_of, masks, x)
        if factors_a_matrix and too_many_for_newton(rows, report):
            return codes.TOO_MANY_CONJUNCTS

        # The largest conjuncts go first, which gives PDHGMp's matrix a diagonal block.
        kept, largest = 0, 0
        for k in range(count):
            largest = max(largest, count_bits(masks[row_of[k]]))
        for is_largest in (True, False):
            for k in range(count):
                origin[kept] = k
                kept += (row_of[k] > 0) & ((count_bits(conjuncts[k]) == largest) == is_largest)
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
            report[codes.OBJECTIVE] = math.inf
            status = solve(arena, problem, request, atoms, x, p, report, watch)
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

    @kernel
    def repair(given: Facts, request: Request, report: Pointer, watch: Pointer) -> int:
        status = check_facts(given, _HIGHEST_CONJUNCT, report)
        if status == 0:
            arena = open_arena()
            status = run(arena, given, request, report, watch)
            close_arena(arena)
        return status

    return repair
