"""One over-relaxed iteration of PDHGMp, with diagonal steps σ and τ:

    p+ = v - σ prox(v / σ), where v = p + σu        the prox is q-shrinkage, or that of Qinf
    x+ = max(0, x - τ A'((2 p+ - p) / b))
    (x, p) moves `relaxation` times the way to (x+, p+)

The products with A are only of the changes, so 32-bit floats lose nothing that the next restart
does not restore.
"""

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.primitives.entry import kernel
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    if_less,
    load,
    maximum,
    minimum,
    spread,
    store,
    total,
)
from pg_quotsel.kernels.record import Lanes
from pg_quotsel.solvers.pdhgmp.products import multiply, price
from pg_quotsel.solvers.pdhgmp.state import State
from pg_quotsel.solvers.pdhgmp.tuning import LEVEL_TOLERANCE, by_norm

_LEVEL_STEPS = 40


@kernel
def _move_duals(s: State, k: int, new_p: Lanes, share: float) -> None:
    duals, relaxation = s.duals, by_norm(s.problem.norm).relaxation
    change = new_p - load(duals.p, k)
    store(duals.change, k, change * load(duals.scale, k))
    store(duals.p, k, load(duals.p, k) + relaxation * change)
    store(duals.mean, k, load(duals.mean, k) + share * new_p)


@kernel
def _shrink(s: State, share: float) -> None:
    """Take the dual step of Q1.

    Below the kink, q-shrinkage is the root of t² (σt - v) = w. One Newton step from the last root
    follows it closely enough to cost no iterations, and is exact at a fixed point.
    """
    duals = s.duals
    for k in range(0, s.problem.facts + 1, WIDTH):
        sigma, w, t = load(duals.step, k), load(duals.weight, k), minimum(load(duals.target, k), 1)
        v = load(duals.p, k) + sigma * load(duals.u, k)
        linear_p = minimum(v - sigma, w)
        below = v - sigma + w
        numerator = if_less(below, 0.0, t * (t * t * v + 3.0 * w), v - linear_p)
        root = numerator / if_less(below, 0.0, sigma * t * t * t + 2.0 * w, sigma)
        root = if_less(below, 0.0, minimum(maximum(root, 0.5 * t), 1.0), root)
        store(duals.target, k, root)
        _move_duals(s, k, if_less(below, 0.0, v - sigma * root, linear_p), share)


@kernel
def _clip(s: State, share: float) -> None:
    """Take the dual step of Qinf.

    Its prox clips each v / σ to quotients of at most 1 + ξ / w. The level ξ is where the
    multipliers of those bounds, each over its w, sum to 1. That sum is convex and falling in ξ.
    """
    duals, level = s.duals, s.scalars.level
    for _ in range(_LEVEL_STEPS):
        pressure, slope = spread(0.0), spread(0.0)
        for k in range(0, s.problem.facts, WIDTH):
            sigma, reach = load(duals.step, k), load(duals.reach, k)
            v = load(duals.p, k) + sigma * load(duals.u, k)
            high = 1.0 + level * reach
            low = 1.0 / high
            over, under = maximum(0.0, v - sigma * high), maximum(0.0, sigma * low - v)
            rate = if_less(0.0, over, reach, if_less(0.0, under, low * low * reach, 0.0))
            pressure += (over + under) * rate
            slope += rate * (sigma * rate + 2.0 * under * low * reach)
        excess = total(pressure) - 1.0
        if level == 0.0 and excess < 0.0:
            break
        # From above the root, Newton's step can land far below it.
        level = max(level + excess / total(slope), 0.5 * level - 0.5, 0.0)
        if abs(excess) < LEVEL_TOLERANCE:
            break
    s.scalars.level = level
    for k in range(0, s.problem.facts + 1, WIDTH):
        sigma, high = load(duals.step, k), 1.0 + level * load(duals.reach, k)
        v = load(duals.p, k) + sigma * load(duals.u, k)
        _move_duals(s, k, v - minimum(maximum(v, sigma / high), sigma * high), share)


@kernel
def iterate(s: State, share: float) -> None:
    """Take one iteration, and add this share of (x+, p+) to the means."""
    duals, members, count = s.duals, s.members, s.scalars.members
    if s.problem.norm == codes.Q1:
        _shrink(s, share)
    else:
        _clip(s, share)
    relaxation = by_norm(s.problem.norm).relaxation
    price(s, members.product, duals.change, count)
    for i in range(0, count, WIDTH):
        x, cost, rise = load(members.x, i), load(members.cost, i), load(members.product, i)
        new_x = maximum(0.0, x - load(members.step, i) * (cost + 2.0 * rise))
        change = relaxation * (new_x - x)
        store(members.change, i, change)
        store(members.x, i, x + change)
        store(members.cost, i, cost + relaxation * rise)
        store(members.mean, i, load(members.mean, i) + share * new_x)
    multiply(s, duals.product, members.change, count)
    for k in range(0, s.problem.facts + 1, WIDTH):
        store(duals.u, k, load(duals.u, k) + load(duals.product, k) * load(duals.scale, k))
