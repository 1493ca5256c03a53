"""The facts' terms under Q1 and Qinf.

A variable t bounds a fact's quotient by two conic constraints:

    t - u >= 0                  with the multiplier alpha
    [[t, 1], [1, u]] >= 0       with the multiplier [[a, c], [c, d]], which says that t u >= 1

Q1 minimises w't. Qinf minimises the shared level, with t = 1 + level / w. The 2 x 2 blocks use the
HKM direction, which is indifferent to t and u being orders of magnitude apart.
"""

import math

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    absolute,
    largest,
    load,
    maximum,
    spread,
    sqrt,
    store,
    total,
)
from pg_quotsel.kernels.record import Lanes, Record
from pg_quotsel.solvers.interior_point.newton import State, block_of
from pg_quotsel.solvers.problems import quotient


class Primal(Record):
    """Eight facts' variables. Each field is complementary to that of `Dual` in its place."""

    margin: Lanes  # t - u
    t: Lanes
    u: Lanes  # reaches the u that x gives with the first full step
    two: Lanes  # the sum of the block's constant entries


class Dual(Record):
    """Eight facts' multipliers."""

    alpha: Lanes
    a: Lanes
    d: Lanes
    c: Lanes


class Hessian(Record):
    """What `linearise` keeps for both directions. H is the Hessian in t and u."""

    kappa: Lanes  # alpha / (t - u)
    inverse_det: Lanes  # 1 / (t u - 1)
    inverse_h_tt: Lanes
    h_tu: Lanes


WORDS = len(Primal.kinds)


@kernel
def start(s: State, value: float, mu: float) -> tuple[int, float]:
    """Start on the central path at mu, with t well above the quotient."""
    s.scalars.level = 2.0 * value
    for k in range(0, s.problem.facts, WIDTH):
        x, z = block_of(s, Primal, s.variables.x, k), block_of(s, Dual, s.variables.z, k)
        u, w = load(s.facts.u, k), load(s.problem.weight, k)
        if s.problem.norm == codes.Q1:
            t = maximum(u, 1.0 / u) + 2.0 * mu / w
        else:
            t = 1.0 + s.scalars.level / w
        dual = mu / (t * u - 1.0)
        x.t, x.u, x.two = t, u, spread(2.0)
        z.alpha, z.a, z.d, z.c = mu / (t - u), dual * u, dual * t, 0.0 - dual
    return 3, quotient.least_objective(s.problem)


@kernel
def evaluate(s: State) -> tuple[float, float, float]:
    """On the central path, the 2 x 2 blocks commute with their multipliers."""
    misalignment = spread(0.0)
    for k in range(0, s.problem.facts, WIDTH):
        x, z = block_of(s, Primal, s.variables.x, k), block_of(s, Dual, s.variables.z, k)
        if s.problem.norm == codes.Q1:
            misalignment = maximum(misalignment, absolute(x.u * z.d - x.t * z.a))
        else:
            # The levels fall by orders of magnitude, and would drift apart if each were updated.
            x.t = 1.0 + s.scalars.level / load(s.problem.weight, k)
        x.margin = x.t - x.u
        store(s.facts.p, k, z.alpha - z.d)
    return quotient.objective(s.problem, s.facts.u), math.inf, largest(misalignment)


@kernel
def bound(s: State, upper: float) -> float:
    """Return the bound that PDHGMp uses too."""
    problem, p = s.problem, s.facts.p
    floor = quotient.least_cost(problem, s.variables.costs, upper) - s.scalars.nu
    if problem.norm == codes.Q1:
        # The bound needs p <= w. Lowering p costs at most this, as w u <= upper.
        for k in range(problem.facts):
            if p[k] > problem.weight[k]:
                floor -= (p[k] / problem.weight[k] - 1.0) * upper
                p[k] = problem.weight[k]
    return quotient.lower_bound(problem, p, floor, upper)


@kernel
def linearise(s: State) -> None:
    """Eliminate t, which under Qinf leaves a coupling to the level."""
    level_curvature = spread(0.0)
    for k in range(0, s.problem.facts, WIDTH):
        x, z = block_of(s, Primal, s.variables.x, k), block_of(s, Dual, s.variables.z, k)
        h = block_of(s, Hessian, s.variables.scratch, k)
        t, u, a, c, d = x.t, x.u, z.a, z.c, z.d
        kappa, inverse = z.alpha / x.margin, 1.0 / (t * u - 1.0)
        h.kappa, h.inverse_det, h.h_tu = kappa, inverse, 0.0 - kappa - c * inverse
        # H_tt H_uu - H_tu², expanded so that the squares of kappa cancel exactly.
        det = (kappa * (u * a + t * d - 2.0 * c) + a * d + (a * d - c * c) * inverse) * inverse
        if s.problem.norm == codes.Q1:
            h.inverse_h_tt = 1.0 / (kappa + u * a * inverse)
            store(s.facts.curvature, k, det * h.inverse_h_tt)
        else:
            h_uu, inverse_w = kappa + t * d * inverse, 1.0 / load(s.problem.weight, k)
            store(s.facts.curvature, k, h_uu)
            store(s.facts.coupling, k, h.h_tu * inverse_w)
            level_curvature += inverse_w * inverse_w * det / h_uu
    s.scalars.level_curvature = total(level_curvature)


@kernel
def aim(s: State, mu: float) -> None:
    """Start the multipliers' steps with their part that does not depend on dt and du."""
    pull = spread(0.0)
    for k in range(0, s.problem.facts, WIDTH):
        x, z = block_of(s, Primal, s.variables.x, k), block_of(s, Dual, s.variables.z, k)
        dx, dz = block_of(s, Primal, s.variables.dx, k), block_of(s, Dual, s.variables.dz, k)
        h = block_of(s, Hessian, s.variables.scratch, k)
        t, u, dt, du, da, dc, dd = x.t, x.u, dx.t, dx.u, dz.a, dz.c, dz.d
        alpha = (mu - dx.margin * dz.alpha) / x.margin
        a = (u * (mu - dt * da) + du * dc) * h.inverse_det
        d = (t * (mu - du * dd) + dt * dc) * h.inverse_det
        c = (0.5 * (dt * (da - u * dc) + du * (dd - t * dc)) - mu) * h.inverse_det
        dz.alpha, dz.a, dz.d, dz.c = alpha - z.alpha, a - z.a, d - z.d, c - z.c
        drift, w = load(s.facts.u, k) - u, load(s.problem.weight, k)
        offset = dz.alpha - dz.d + load(s.facts.curvature, k) * drift
        if s.problem.norm == codes.Q1:
            dx.t = (alpha + a - w) * h.inverse_h_tt
            offset += h.h_tu * dx.t
        else:
            pull += (alpha + a - h.h_tu * drift) / w
        store(s.facts.offset, k, offset)
    s.scalars.level_pull = total(pull) - 1.0


@kernel
def _fall(det: Lanes, linear: Lanes, quadratic: Lanes) -> Lanes:
    """Return 1 / s for the first s at which det + linear s + quadratic s² vanishes."""
    return (sqrt(maximum(0.0, linear * linear - 4.0 * det * quadratic)) - linear) / (2.0 * det)


@kernel
def set_steps(s: State) -> tuple[float, float]:
    """Finish the steps from du and the level's."""
    primal, dual = spread(0.0), spread(0.0)
    for k in range(0, s.problem.facts, WIDTH):
        x, z = block_of(s, Primal, s.variables.x, k), block_of(s, Dual, s.variables.z, k)
        dx, dz = block_of(s, Primal, s.variables.dx, k), block_of(s, Dual, s.variables.dz, k)
        h = block_of(s, Hessian, s.variables.scratch, k)
        t, u, a, c, d = x.t, x.u, z.a, z.c, z.d
        du = load(s.facts.du, k) + (load(s.facts.u, k) - u)
        if s.problem.norm == codes.Q1:
            dt = dx.t - h.h_tu * h.inverse_h_tt * du
        else:
            dt = s.scalars.dlevel / load(s.problem.weight, k)
        dx.margin, dx.t, dx.u = dt - du, dt, du
        dz.alpha -= h.kappa * (dt - du)
        dz.a -= (u * a * dt - c * du) * h.inverse_det
        dz.d -= (t * d * du - c * dt) * h.inverse_det
        dz.c -= 0.5 * ((u * c - a) * dt + (t * c - d) * du) * h.inverse_det
        primal = maximum(primal, (du - dt) / x.margin)
        primal = maximum(primal, _fall(t * u - 1.0, t * du + u * dt, dt * du))
        dual = maximum(dual, 0.0 - dz.alpha / z.alpha)
        linear = a * dz.d + d * dz.a - 2.0 * c * dz.c
        dual = maximum(dual, _fall(a * d - c * c, linear, dz.a * dz.d - dz.c * dz.c))
    return largest(primal), largest(dual)


@kernel
def finish(s: State, _best: Pointer, upper: float, _lower: float, report: Pointer) -> None:
    """Report the objective."""
    report[codes.OBJECTIVE] = upper
