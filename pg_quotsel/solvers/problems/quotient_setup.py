"""Setting up a repair for either algorithm, and writing out its solution."""

from collections.abc import Callable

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
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.solvers.problems.facts import (
    Facts,
    assign_rows,
    check_facts,
    mark_excluded_atoms,
    too_many_for_newton,
    weight_of,
)
from pg_quotsel.solvers.problems.quotient import Problem
from pg_quotsel.solvers.problems.request import Request

_HIGHEST_CONJUNCT = 2**63 - 1
# A start beyond this could overflow.
_LARGEST_MULTIPLIER = 1e100


@kernel
def _squeeze(conjuncts: Pointer, count: int, target: int, squeezed: Pointer) -> int:
    """Renumber the predicates in use from 0, and count them. The target follows the conjuncts."""
    used, squeezed[count] = target, 0
    for k in range(count):
        used |= conjuncts[k]
        squeezed[k] = 0
    predicates = 0
    while used != 0:
        bit = used & -used
        for k in range(count):
            squeezed[k] |= int(conjuncts[k] & bit != 0) << predicates
        squeezed[count] |= int(target & bit != 0) << predicates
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
    if problem.norm == codes.LOSS:
        heaviest = 1.0  # the weights are relative to the target's cost
    for k in range(problem.facts):
        shared = problem.norm != codes.QINF and origin[k] == origin[0]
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
def _order_facts(facts: Facts, row_of: Pointer, origin: Pointer) -> int:
    """List the facts that count. The largest conjuncts go first, which suits PDHGMp's products."""
    kept, largest = 0, 0
    for k in range(facts.length):
        largest = max(largest, count_bits(facts.conjuncts[k]) * (row_of[k] > 0))
    for is_largest in (True, False):
        for k in range(facts.length):
            origin[kept] = k
            kept += (row_of[k] > 0) & ((count_bits(facts.conjuncts[k]) == largest) == is_largest)
    return kept


@kernel
def _write_out(problem: Problem, facts: Facts, atoms: int, x: Pointer) -> None:
    request, sums = problem.request, problem.cap
    copy(sums, x, problem.size)
    superset_sums(sums, problem.size)
    for k in range(facts.length):
        request.repaired[k] = sums[facts.conjuncts[k]] / sums[0]
    for i in range(atoms if address_of(request.atoms) != 0 else 0):
        request.atoms[i] = x[i] / sums[0]


def repair_by(solve: Callable[..., int], by_newton: bool) -> Callable[..., int]:
    """Return a kernel that runs one algorithm on a `Request`, and returns the status.

    Newton's method limits the conjuncts. It also needs a weight in every lane, so for it the first
    fact is shared out among the padding.
    """

    @kernel
    def run(arena: Pointer, given: Facts, request: Request, report: Pointer, watch: Pointer) -> int:
        count, room = given.length, padded(given.length + 1)
        indices = take_integers(arena, 5 * room)
        conjuncts, row_of, masks, origin, kept_row_of = split(indices, room, 5)
        scale, weight, p = split(take_floats(arena, 3 * room), room, 3)
        if exhausted(arena):
            return codes.OUT_OF_MEMORY
        predicates = _squeeze(given.conjuncts, count, request.target, conjuncts)
        if predicates > codes.MAX_PREDICATES:
            report[codes.DETAIL] = predicates
            return codes.TOO_MANY_PREDICATES
        facts = Facts(conjuncts, given.selectivities, given.weights, count)
        atoms, size = 1 << predicates, max(1 << predicates, WIDTH)
        cap, x, loads = split(take_floats(arena, 3 * size), size, 3)
        if exhausted(arena):
            return codes.OUT_OF_MEMORY
        rows = assign_rows(facts, row_of, masks, x)
        if by_newton and too_many_for_newton(rows, report):
            return codes.TOO_MANY_CONJUNCTS

        kept = _order_facts(facts, row_of, origin)
        fill(advance(origin, kept), room - kept, origin[0])
        lanes = padded(kept) if by_newton else kept
        problem = Problem(
            request, request.norm, conjuncts[count], size, rows, lanes,
            masks, kept_row_of, scale, weight, cap, loads,
        )  # fmt: skip
        fill(scale, 3 * room, 0.0)
        _scale_facts(facts, row_of, origin, problem)
        mark_excluded_atoms(facts, x, cap, size)
        fill(advance(x, atoms), size - atoms, 1.0)
        interrupted(watch)
        _scale_atoms(problem, x, watch)
        interrupted(watch)
        for i in range(size if request.warm else 0):
            x[i] = request.atoms[i] if i < atoms and 0.0 < request.atoms[i] <= 1.0 else 0.0
        for k in range(kept if request.warm else 0):
            start = request.multipliers[origin[k]]
            p[k] = start if abs(start) < _LARGEST_MULTIPLIER else 0.0

        status = codes.CONVERGED
        if kept == 0 and request.target == 0:
            copy(x, cap, size)
        else:
            status = solve(arena, problem, x, p, report, watch)
        if interrupted(watch):
            return codes.INTERRUPTED
        if status < 0:
            return status
        _write_out(problem, facts, atoms, x)
        if address_of(request.multipliers) != 0:
            fill(request.multipliers, count, 0.0)
            for k in range(problem.facts):
                request.multipliers[origin[k]] += p[k]
        return status

    @kernel
    def repair(packed: Pointer, report: Pointer, watch: Pointer) -> int:
        request = record_at(Request, packed, 0)
        given = Facts(request.conjuncts, request.selectivities, request.weights, request.count)
        status = check_facts(given, _HIGHEST_CONJUNCT, report)
        if status == 0:
            arena = open_arena()
            status = run(arena, given, request, report, watch)
            close_arena(arena)
        return status

    return repair
