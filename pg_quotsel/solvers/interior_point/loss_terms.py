"""The facts' terms under a norm or a divergence. A fact costs f(u), for a factor m of its own.

smooth    f = m φ(u), with the condition p = f'(u)
absolute  f = m |u - 1|, with u - 1 = over - under, whose multipliers are m - p and m + p
"""

import math

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra import divergences
from pg_quotsel.kernels.algebra.divergences import LOG_LIMIT, Generator
from pg_quotsel.kernels.algebra.families import ABSOLUTE, POWER, SQUARED
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    if_less,
    largest,
    load,
    maximum,
    minimum,
    smallest,
    spread,
    store,
    total,
)
from pg_quotsel.kernels.record import Lanes, Record
from pg_quotsel.solvers.interior_point.newton import State, block_of, measure

# Newton's method recovers slowly from the pole of φ' at 0, so u may only fall by this much a step.
_LARGEST_FALL = 0.9
# The damping is shaped like the loss's own curvature, and far below it. A linear programme has
# none, and needs more at degenerate optima, most of all on facts that leave it no interior.
_SMOOTH_DAMPING, _LINEAR_DAMPING, _TARGET_DAMPING = 1e-12, 1e-7, 1e-6


class Sides(Record):
    """The two parts of eight absolute losses, or their multipliers. Smooth losses leave them 0."""

    over: Lanes
    under: Lanes


WORDS = len(Sides.kinds)


@kernel
def _sides(s: State, primal: Pointer, dual: Pointer, k: int) -> tuple[Sides, Sides]:
    return block_of(s, Sides, primal, k), block_of(s, Sides, dual, k)


@kernel
def _generator(s: State) -> Generator:
    family, alpha = s.problem.request.family, s.problem.request.alpha
    return Generator(
        POWER if family == SQUARED else family, alpha, math.copysign(1, alpha - 1), 1.0
    )


@kernel
def _factor(s: State, k: int) -> float:
    """Return m. A squared difference is b² times the generator of chi-square."""
    scale = s.problem.scale[k]
    return float(
        s.problem.weight[k] / (scale * scale if s.problem.request.family == SQUARED else scale)
    )


@kernel
def _cost(s: State, k: int, u: float) -> float:
    if s.problem.request.family == ABSOLUTE:
        return _factor(s, k) * abs(u - 1.0)
    return _factor(s, k) * divergences.value(_generator(s), math.log(u))


@kernel
def start(s: State, _value: float, mu: float) -> tuple[int, float]:
    """Start with p = 0, and the complementary products at mu or above."""
    problem, loss, lightest = s.problem, s.problem.request, 1e30 if s.problem.facts else 1.0
    for k in range(problem.facts):
        lightest = min(lightest, problem.weight[k])
    linear = _TARGET_DAMPING if loss.sign else _LINEAR_DAMPING
    damping = lightest * (linear if loss.family == ABSOLUTE else _SMOOTH_DAMPING)
    if loss.family == SQUARED:
        s.scalars.mass_damping = damping
    else:
        s.scalars.damping = damping
    if loss.family != ABSOLUTE:
        return 0, 0.0
    for k in range(0, problem.facts, WIDTH):
        x, z = _sides(s, s.variables.x, s.variables.z, k)
        m, excess = load(problem.weight, k) / load(problem.scale, k), load(s.facts.u, k) - 1.0
        x.over, x.under = maximum(0.0, excess) + mu / m, maximum(0.0, 0.0 - excess) + mu / m
        z.over, z.under = m, m
    return 2, min(0.0, loss.sign * loss.gap_scale)


@kernel
def _losses(s: State) -> tuple[float, float]:
    summed, worst = 0.0, 1.0
    for k in range(s.problem.facts):
        if interrupted(s.watch):
            break
        u = s.facts.u[k]
        summed, worst = summed + _cost(s, k, u), max(worst, u, 1.0 / u)
    return summed, worst - 1.0


@kernel
def evaluate(s: State) -> tuple[float, float, float]:
    """With a target, facts that barely moved do not end the solve."""
    sign, sums = s.problem.request.sign, s.variables.scratch
    summed, misfit = _losses(s)
    return summed + sign * sums[s.problem.target] / sums[0], math.inf if sign else misfit, 0.0


@kernel
def _least_lagrangian(s: State, k: int) -> float:
    """Return the least of f(u) - p u over selectivities from 0 to 1, which is finite for any p."""
    m, p, highest = _factor(s, k), s.facts.p[k], s.problem.scale[k]
    if s.problem.request.family == ABSOLUTE:
        return float(min(m, -p, _cost(s, k, highest) - p * highest))
    t = divergences.log_ratio_at_slope(_generator(s), p / m)
    if t > math.log(highest):
        return float(_cost(s, k, highest) - p * highest)
    return -m * divergences.offset(_generator(s), max(t, -LOG_LIMIT), 0.0)


@kernel
def bound(s: State, _upper: float) -> float:
    """Return the Lagrangian's minimum at p.

    That puts all the mass on the cheapest atom, so a rare one's rounding error counts in full. With
    a target only distributions that meet the facts matter, and there each atom is within its cap.
    """
    cheapest, capped = spread(math.inf), spread(0.0)
    for i in range(0, s.problem.size, WIDTH):
        cost = if_less(0.0, load(s.problem.cap, i), load(s.variables.costs, i), math.inf)
        cheapest = minimum(cheapest, cost)
        capped += minimum(0.0, cost) * load(s.problem.cap, i)
    least = float(smallest(cheapest))
    least = (max(least, total(capped)) if s.problem.request.sign else least) - s.scalars.nu
    for k in range(s.problem.facts):
        if interrupted(s.watch):
            break
        least += _least_lagrangian(s, k)
    return least


@kernel
def linearise(s: State) -> None:
    """A smooth loss has no products, so its offset is set here too."""
    if s.problem.request.family == ABSOLUTE:
        for k in range(0, s.problem.facts, WIDTH):
            x, z = _sides(s, s.variables.x, s.variables.z, k)
            store(s.facts.curvature, k, 1.0 / (x.over / z.over + x.under / z.under))
        return
    for k in range(s.problem.facts):
        if interrupted(s.watch):
            break
        phi, m, t = _generator(s), _factor(s, k), math.log(s.facts.u[k])
        s.facts.curvature[k] = m * divergences.slope_rate(phi, t) / s.facts.u[k]
        s.facts.offset[k] = m * divergences.slope(phi, t, 0.0) - s.facts.p[k]


@kernel
def aim(s: State, mu: float) -> None:
    """Start the steps of an absolute loss's two parts."""
    v = s.variables
    for k in range(0, s.problem.facts if s.problem.request.family == ABSOLUTE else 0, WIDTH):
        (_, z), (dx, dz) = _sides(s, v.x, v.z, k), _sides(s, v.dx, v.dz, k)
        dx.over, dx.under = (mu - dx.over * dz.over) / z.over, (mu - dx.under * dz.under) / z.under
        excess = (load(s.facts.u, k) - 1.0) - (dx.over - dx.under)
        store(s.facts.offset, k, load(s.facts.curvature, k) * excess)


@kernel
def set_steps(s: State) -> tuple[float, float]:
    """Finish the steps from du and dp."""
    v, facts, primal, dual = s.variables, s.facts, spread(0.0), spread(0.0)
    for k in range(0, s.problem.facts, WIDTH):
        dp = load(facts.dp, k)
        if s.problem.request.family == ABSOLUTE:
            (x, z), (dx, dz) = _sides(s, v.x, v.z, k), _sides(s, v.dx, v.dz, k)
            dz.over, dz.under = 0.0 - dp, dp
            dx.over -= x.over * (1.0 - dp / z.over)
            dx.under -= x.under * (1.0 + dp / z.under)
            primal = maximum(primal, 0.0 - minimum(dx.over / x.over, dx.under / x.under))
            dual = maximum(dual, maximum(dp / z.over, 0.0 - dp / z.under))
        elif s.problem.request.alpha < 2.0:
            primal = maximum(primal, load(facts.du, k) / (-_LARGEST_FALL * load(facts.u, k)))
    return largest(primal), largest(dual)


@kernel
def finish(s: State, best: Pointer, _upper: float, lower: float, report: Pointer) -> None:
    """Report the lower bound, and the loss without the target."""
    measure(s, best)
    report[codes.OBJECTIVE], report[codes.RESIDUAL] = lower, _losses(s)[0]
