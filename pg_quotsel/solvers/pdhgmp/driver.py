"""Q1 and Qinf repair by PDHGMp (Moerkotte et al. 2015), in epochs.

Each epoch restarts from a mean of the last. One transform then prices every atom, which gives both
the lower bound and the atoms that join the working set.
"""

import math

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra.tested_sums import BLOCK
from pg_quotsel.kernels.algebra.transforms import transposed_product
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    if_less,
    load,
    maximum,
    minimum,
    padded,
    store,
)
from pg_quotsel.kernels.primitives.memory import copy, exhausted, fill, take_floats
from pg_quotsel.kernels.primitives.records import local_record, take_arrays
from pg_quotsel.solvers.pdhgmp import tuning
from pg_quotsel.solvers.pdhgmp.iteration import iterate
from pg_quotsel.solvers.pdhgmp.polish import guess_multipliers, meet_targets
from pg_quotsel.solvers.pdhgmp.products import TESTS_PER_ATOM, multiply
from pg_quotsel.solvers.pdhgmp.restart import begin_epoch, end_epoch, end_members, renew_members
from pg_quotsel.solvers.pdhgmp.state import Duals, Members, Scalars, State, describe_facts
from pg_quotsel.solvers.problems.quotient import (
    Problem,
    least_cost,
    least_objective,
    lower_bound,
    objective,
    record_gap,
)
from pg_quotsel.solvers.problems.quotient_setup import repair_by

_DEFAULT_LIMIT = 200_000
# Where Q1 is smooth, the repaired facts are only as exact as the gap's square root. So a tolerance
# finer than this is overshot in proportion, for at most as many iterations again.
_COARSE = 1e-3
# A warm start keeps the atoms that hold at least this share of their cap.
_WARM_SHARE = 1e-6


@kernel
def _measure(s: State) -> None:
    """Set u from x."""
    duals = s.duals
    multiply(s, duals.sums, s.members.x, s.scalars.members)
    for k in range(0, s.problem.facts + 1, WIDTH):
        scale = load(duals.scale, k)
        store(duals.u, k, if_less(0.0, scale, load(duals.sums, k) * scale, 1.0))


@kernel
def _keep_if_better(s: State, x: Pointer, u: Pointer, upper: float) -> float:
    """Make a distribution of x, keep it if it is the best so far, and return the best objective."""
    members, count, mass = s.members, s.scalars.members, s.problem.facts
    # Atom 0 is in no fact but the mass, so it takes up as much of that one's error as it can.
    rest = u[mass] - x[mass]
    shrink = 1.0 / max(1.0, rest)
    for k in range(0, mass, WIDTH):
        store(s.duals.scratch, k, load(u, k) * shrink)
    value = objective(s.problem, s.duals.scratch)
    if not value < upper:
        return upper
    copy(members.best, x, count)
    copy(members.best_lacking, members.lacking, count)
    members.best[mass], s.scalars.best_members = max(0.0, 1.0 - rest), count
    return value


@kernel
def _improve(s: State, upper: float) -> float:
    """Try x as it is, and polished. The iteration goes on from the former."""
    duals, x, u = s.duals, s.members.mean, s.duals.mean
    upper = _keep_if_better(s, s.members.x, duals.u, upper)
    copy(x, s.members.x, padded(s.scalars.members))
    copy(u, duals.u, padded(s.problem.facts + 1))
    if s.problem.norm == codes.QINF:
        for k in range(0, s.problem.facts, WIDTH):
            high = 1.0 + s.scalars.level * load(duals.reach, k)
            store(duals.target, k, minimum(maximum(load(u, k), 1.0 / high), high))
    meet_targets(s, x, u)
    return _keep_if_better(s, x, u, upper)


@kernel
def _certify(s: State, upper: float) -> float:
    """Return the lower bound that p gives, and leave each atom's cost in `dense`."""
    problem, duals = s.problem, s.duals
    for k in range(0, problem.facts + 1, WIDTH):
        if problem.norm == codes.Q1:
            store(duals.p, k, minimum(load(duals.p, k), load(duals.weight, k)))
        store(duals.scratch, k, load(duals.p, k) * load(duals.scale, k))
    transposed_product(s.dense, problem.size, duals.masks, duals.scratch, problem.facts + 1)
    mass_price, duals.p[problem.facts] = duals.p[problem.facts], 0.0
    bound = lower_bound(problem, duals.p, least_cost(problem, s.dense, upper) - mass_price, upper)
    duals.p[problem.facts] = mass_price
    return bound


@kernel
def _start(s: State, warm: bool, x: Pointer, p: Pointer) -> float:
    """Start from the given x and p, or else from the facts as given. Return the objective."""
    problem, duals, members, mass = s.problem, s.duals, s.members, s.problem.facts
    describe_facts(s)
    fill(duals.anchor, mass + WIDTH, 0.0)
    _measure(s)
    meet_targets(s, members.x, duals.u)
    upper = _keep_if_better(s, members.x, duals.u, math.inf)
    s.scalars.level = min(upper - 1.0, 1.0)
    if not warm:
        guess_multipliers(s)
        return upper
    for k in range(mass + 1):
        if duals.size[k] >= 0.0:
            members.x[k], x[duals.masks[k]] = x[duals.masks[k]], 0.0
    count = mass + 1
    for atom in range(problem.size):
        if x[atom] > _WARM_SHARE * problem.cap[atom] > 0.0:
            members.lacking[count], members.x[count] = ~atom, x[atom]
            count += 1
    end_members(s, count)
    _measure(s)
    for k in range(mass):
        duals.p[k] = p[k]
        duals.p[mass] -= p[k] * duals.u[k]
    return _keep_if_better(s, members.x, duals.u, upper)


@kernel
def _epoch_length(s: State, done: int, gap_over_aim: float) -> int:
    problem = s.problem
    pricing = TESTS_PER_ATOM * problem.size / (4 * s.scalars.members * problem.facts)
    length = tuning.FIRST_EPOCH + done * tuning.EPOCH_GROWTH
    length += int(pricing * tuning.by_norm(problem.norm).pricing)
    return int(length * (tuning.SHORTER if gap_over_aim < tuning.NEARLY_THERE else 1.0))


@kernel
def _solve(
    arena: Pointer, problem: Problem, best: Pointer, multipliers: Pointer, report: Pointer,
    watch: Pointer,
) -> int:  # fmt: skip
    """Find a distribution `best` and multipliers whose gap is within the tolerance."""
    # There is room for every atom to be a member. Only the pages in use are ever touched.
    duals = take_arrays(arena, Duals, problem.facts + BLOCK)
    members = take_arrays(arena, Members, problem.facts + problem.size + 2 * BLOCK + WIDTH)
    s = State(
        problem, local_record(Scalars), duals, members, take_floats(arena, problem.size + WIDTH)
    )
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    request, done = problem.request, 0
    tolerance, limit = request.tolerance, request.limit if request.limit >= 0 else _DEFAULT_LIMIT
    if request.limit == codes.UNTIL_NEWTON_IS_QUICKER:
        limit = tuning.limit_beside_newton(problem.norm, problem.size, tolerance)
    upper, lower = _start(s, request.warm != 0, best, multipliers), least_objective(problem)
    aim = tolerance * (min(tolerance / _COARSE, 1.0) if problem.norm == codes.Q1 else 1.0)
    while record_gap(report, upper, lower) > aim and not interrupted(watch):
        bound = _certify(s, upper)
        if bound > lower:
            lower = bound
            copy(multipliers, s.duals.p, problem.facts)
        if record_gap(report, upper, lower) <= tolerance:
            limit = min(limit, 2 * done)
        if report[codes.GAP] <= aim or done == limit or not abs(bound) < math.inf:
            break
        renew_members(s, s.dense)
        begin_epoch(s)
        length = min(_epoch_length(s, done, report[codes.GAP] / aim), limit - done)
        # The mean leans towards the later iterates.
        first = tuning.by_norm(problem.norm).first_share
        unit = 1.0 / (length * (first + (length - 1) / 2))
        for step in range(length):
            if interrupted(watch):
                break
            iterate(s, unit * (first + step))
        done += length
        end_epoch(s)
        _measure(s)
        upper = _improve(s, upper)
    report[codes.ITERATIONS] = done
    fill(best, problem.size, 0.0)
    for i in range(s.scalars.best_members):
        best[~s.members.best_lacking[i]] += s.members.best[i]
    if report[codes.GAP] <= tolerance:
        return codes.CONVERGED
    return codes.ITERATION_LIMIT if done == limit else codes.STALLED


_repair = repair_by(_solve, by_newton=False)


@entry_point("i64*", "f64*", "i64*")
def repair_by_pdhgmp(request: Pointer, report: Pointer, watch: Pointer) -> int:
    """Repair the facts of a `Request` under Q1 or Qinf, and return the status."""
    return _repair(request, report, watch)
