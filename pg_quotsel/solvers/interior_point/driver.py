"""A primal-dual interior-point method with Mehrotra's corrector, for any terms on the facts.

The terms are a module, `quotient_terms` or `loss_terms`, with these kernels:

    start      set the facts' own variables; return their products for each fact, and a lower bound
    evaluate   return the objective, how far the facts moved, and how far from centred they are
    bound      return the lower bound that the multipliers give
    linearise  set the facts' curvatures and couplings
    aim        set their offsets for a target mu, corrected by the last steps
    set_steps  finish their steps; return the fastest relative falls of primal and dual variables
    finish     complete the report

The gap is between an objective and a bound, so it does not depend on the steps being accurate.
"""

import math
from collections.abc import Callable
from types import ModuleType

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import WIDTH, if_less, load, padded, spread, store, total
from pg_quotsel.kernels.primitives.memory import copy, exhausted, fill, take_floats
from pg_quotsel.kernels.primitives.records import local_record, take_arrays
from pg_quotsel.solvers.interior_point import newton
from pg_quotsel.solvers.interior_point.newton import ByFact, ByRow, Scalars, State, Variables
from pg_quotsel.solvers.problems.quotient import Problem

_DEFAULT_LIMIT = 500
# A step goes this share of the way to the boundary. More is quicker, until wild weights jam it.
_TO_BOUNDARY = 0.97
# mu falls by at most this factor in a step, and stays within _LEAD of the true gap. Further ahead,
# x gets stuck at the boundary.
_LEAST_CENTRING, _LEAD = 0.01, 100.0
# Bounds that meet more closely than this do so by chance.
_ROUNDING = 1e-15
# Rounding error has won once the gap has not fallen for this many iterations.
_PATIENCE = 30
# A rare target can hang on the difference of two large facts. Heavy atoms then drown light ones in
# the Newton matrix, so in each idle step the damping, which evens them out, grows by this factor.
_MORE_DAMPING = 3.0
# Off the central path, u can be wrong by the gap's square root. So many last steps only centre it.
_CENTRING_LIMIT = 2


@kernel
def _start_atoms(s: State) -> float:
    """Give each atom a mass in proportion to its cap, and return how many have any."""
    cap, mass, count = s.problem.cap, spread(0.0), spread(0.0)
    for i in range(0, s.problem.size, WIDTH):
        mass, count = mass + load(cap, i), count + if_less(0.0, load(cap, i), 1.0, 0.0)
    for i in range(0, s.problem.size, WIDTH):
        store(s.variables.x, i, load(cap, i) * (1.0 / total(mass)))
    newton.measure(s, s.variables.x)
    return float(total(count))


@kernel
def _complementarity(s: State, length: int, primal: float, dual: float) -> float:
    v, products = s.variables, spread(0.0)
    for i in range(0, length, WIDTH):
        products += (load(v.x, i) + primal * load(v.dx, i)) * (load(v.z, i) + dual * load(v.dz, i))
    interrupted(s.watch)
    return float(total(products))


@kernel
def _take_step(s: State, length: int, primal: float, dual: float) -> None:
    v = s.variables
    for i in range(0, length, WIDTH):
        store(v.x, i, load(v.x, i) + primal * load(v.dx, i))
        store(v.z, i, load(v.z, i) + dual * load(v.dz, i))
        store(v.dx, i, spread(0.0))
    for k in range(0, s.problem.facts, WIDTH):
        store(s.facts.p, k, load(s.facts.p, k) + dual * load(s.facts.dp, k))
    s.scalars.level += primal * s.scalars.dlevel
    s.scalars.nu += dual * s.rows.solution[0]
    interrupted(s.watch)


@kernel
def _gap(s: State, upper: float, lower: float, moved: float) -> float:
    """Consistent facts can have a loss of 0, beside which no gap is small: then `moved` counts."""
    scale = s.problem.request.gap_scale
    gap = max(upper - lower, _ROUNDING * abs(upper)) / (scale if scale > 0.0 else lower)
    return gap if gap < moved else moved


def solver_for(terms: ModuleType) -> Callable[..., int]:
    """Return the kernel that finds a distribution and multipliers within the tolerance."""
    words = terms.WORDS

    @kernel
    def direction(s: State, mu: float, emphasis: float, smooth: bool) -> tuple[float, float]:
        """Find the step towards mu, and return its primal and dual lengths to the boundary."""
        terms.aim(s, emphasis * mu)
        newton.solve(s, mu)
        atoms, facts = newton.step_atoms(s), terms.set_steps(s)
        primal, dual = max(atoms[0], facts[0]), max(atoms[1], facts[1])
        if smooth:
            # A smooth loss ties p to u, and unequal lengths would pull them apart.
            primal = dual = max(primal, dual)
        return 1.0 / primal, 1.0 / dual

    @kernel
    def solve(
        arena: Pointer, problem: Problem, best: Pointer, multipliers: Pointer, report: Pointer,
        watch: Pointer,
    ) -> int:  # fmt: skip
        facts, order, request = problem.facts, padded(problem.rows), problem.request
        length = problem.size + words * facts
        # One more vector keeps the arrays from competing for the same cache sets.
        v, by_fact = (
            take_arrays(arena, Variables, length + WIDTH),
            take_arrays(arena, ByFact, facts),
        )
        by_row, matrix = take_arrays(arena, ByRow, order), take_floats(arena, order * order)
        if exhausted(arena):
            return codes.OUT_OF_MEMORY
        for each in (v.x, v.z, v.dx, v.dz):
            fill(each, length, 0.0)
            interrupted(watch)
        fill(by_fact.u, len(by_fact) * facts, 0.0)
        fill(by_row.compliance, len(by_row) * order, 0.0)
        s = State(problem, v, by_fact, by_row, matrix, local_record(Scalars), watch)

        # The weight of a fact's barrier, which keeps a million atoms from drowning it out.
        emphasis, degree = max(1.0, problem.size / max(facts, 1)), _start_atoms(s)
        value = abs(terms.evaluate(s)[0]) + request.gap_scale
        mu = value / (degree + emphasis * facts)
        for i in range(0, problem.size, WIDTH):
            store(v.z, i, if_less(0.0, load(v.x, i), mu / load(v.x, i), 1.0))
        s.scalars.nu = mu * degree
        products, lower = terms.start(s, value, emphasis * mu)
        degree += emphasis * products * facts

        tolerance, limit = (
            request.tolerance,
            request.limit if request.limit >= 0 else _DEFAULT_LIMIT,
        )
        upper, least_moved, status, centrings, idle = (
            math.inf,
            math.inf,
            codes.ITERATION_LIMIT,
            0,
            0,
        )
        for iteration in range(limit + 1):
            last_width = upper - lower
            newton.measure(s, v.x)
            value, moved, off_centre = terms.evaluate(s)
            if value < upper or _gap(s, value, lower, moved) <= tolerance:
                upper, least_moved = value, moved
                copy(best, v.x, problem.size)
            newton.price(s)
            bound = terms.bound(s, upper)
            if bound > lower:
                lower = bound
                copy(multipliers, by_fact.p, facts)
            report[codes.ITERATIONS] = iteration
            report[codes.GAP] = _gap(s, upper, lower, least_moved)
            if report[codes.GAP] <= tolerance:
                status = codes.CONVERGED
                if off_centre <= tolerance * abs(upper) or centrings == _CENTRING_LIMIT:
                    break
                centrings += 1
            if interrupted(watch) or iteration == limit:
                break
            gap = _complementarity(s, length, 0.0, 0.0)
            idle = idle + 1 if upper - lower > 0.99 * last_width else 0
            if idle > _PATIENCE or not 0.0 < gap < math.inf:
                status = codes.CONVERGED if centrings else codes.STALLED
                break
            if idle > 2 and request.sign:
                s.scalars.damping *= _MORE_DAMPING
            terms.linearise(s)
            newton.factor(s)
            centring = 1.0
            if centrings == 0:
                primal, dual = direction(s, 0.0, emphasis, products == 0)
                ratio = _complementarity(s, length, min(primal, 1.0), min(dual, 1.0)) / gap
                centring = max(ratio * ratio, _LEAST_CENTRING, (upper - lower) / (_LEAD * gap))
            primal, dual = direction(s, min(centring, 1.0) * gap / degree, emphasis, products == 0)
            _take_step(s, length, min(1.0, _TO_BOUNDARY * primal), min(1.0, _TO_BOUNDARY * dual))
        terms.finish(s, best, upper, lower, report)
        return status

    return solve
