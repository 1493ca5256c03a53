"""Beginning an epoch: renewing the members, and choosing the steps

    τ_i = X_i / sum_k (Y_k A_ki / b_k)        σ_k = Y_k / sum_i (X_i A_ki / b_k)

which meet the step condition for any positive X and Y. These follow how far x and p may have to go.
"""

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra.tested_sums import BLOCK
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    absolute,
    if_less,
    load,
    minimum,
    positions,
    spread,
    sqrt,
    store,
    total,
)
from pg_quotsel.kernels.primitives.memory import advance, fill
from pg_quotsel.solvers.pdhgmp import tuning
from pg_quotsel.solvers.pdhgmp.products import multiply, price
from pg_quotsel.solvers.pdhgmp.state import State

# The step condition is strict, and the products are rounded.
_STEP_MARGIN = 0.999


@kernel
def end_members(s: State, count: int) -> None:
    """Set the number of members, and empty the entries that vectors read beyond them."""
    s.scalars.members = count
    for i in range(count, count + BLOCK):
        s.members.lacking[i], s.members.x[i] = -1, 0.0


@kernel
def renew_members(s: State, costs: Pointer) -> None:
    """Drop the idle members, and admit atoms whose cost is negative. `costs` is spoilt."""
    problem, members, kept = s.problem, s.members, s.problem.facts + 1
    for i in range(kept):
        members.cost[i] = costs[~members.lacking[i]]
    for i in range(kept, s.scalars.members):
        lacking, x = members.lacking[i], members.x[i]
        members.lacking[kept], members.x[kept], members.cost[kept] = lacking, x, costs[~lacking]
        kept += (x > 0.0) | (costs[~lacking] < 0.0)
    for i in range(kept):
        costs[~members.lacking[i]] = 0.0
    # The best atom of each residue class stands in for the best overall, and needs no sorting. An
    # odd modulus makes the class depend on every predicate.
    classes = WIDTH * (1 + int(tuning.by_norm(problem.norm).entrants * problem.facts) // WIDTH) - 1
    fill(advance(costs, problem.size), WIDTH, 0.0)
    for first in range(0, min(classes, problem.size), WIDTH):
        least, place = spread(0.0), spread(0.0)
        for i in range(first, problem.size, classes):
            gain = load(costs, i) * load(problem.cap, i)
            least, place = minimum(least, gain), if_less(gain, least, i, place)
        store(s.duals.scratch, 0, if_less(least, 0.0, place + positions(), 0.0))
        for lane in range(WIDTH):
            atom = int(s.duals.scratch[lane])
            members.lacking[kept], members.x[kept], members.cost[kept] = ~atom, 0.0, costs[atom]
            kept += costs[atom] < 0.0
            costs[atom] = 0.0
    end_members(s, kept)
    fill(advance(members.cost, kept), WIDTH, 0.0)


@kernel
def _size_duals(s: State) -> None:
    """Put Y in the duals' steps. `anchor` has how far each p moved in the last epoch."""
    duals, facts = s.duals, s.problem.facts
    weights, movement = spread(0.0), spread(0.0)
    for k in range(0, facts, WIDTH):
        weights += load(s.problem.weight, k)
    tuned = tuning.by_norm(s.problem.norm)
    room = tuned.price_room if s.problem.norm == codes.Q1 else tuned.price_room / facts
    mass_weight = tuned.mass_weight * total(weights) / facts
    for k in range(0, facts + 1, WIDTH):
        weight = if_less(0.0, load(duals.reach, k), load(duals.weight, k), mass_weight)
        size = absolute(load(duals.p, k)) + room * weight
        store(duals.step, k, size)
        store(duals.anchor, k, load(duals.anchor, k) / size)
        movement += load(duals.anchor, k)
    per_mean = facts / total(movement)
    for k in range(0, facts + 1 if total(movement) > 0.0 else 0, WIDTH):
        moving = (tuning.SETTLED + load(duals.anchor, k) * per_mean) * (
            1.0 / (1.0 + tuning.SETTLED)
        )
        store(duals.step, k, load(duals.step, k) * sqrt(moving))


@kernel
def begin_epoch(s: State) -> None:
    """Choose the steps, and anchor the epoch at (x, p)."""
    duals, members, count, facts = s.duals, s.members, s.scalars.members, s.problem.facts + 1
    _size_duals(s)
    for k in range(0, facts, WIDTH):
        store(duals.change, k, load(duals.step, k) * load(duals.scale, k))
        store(duals.anchor, k, load(duals.p, k))
        store(duals.mean, k, spread(0.0))
    price(s, members.product, duals.change, count)
    for i in range(count):
        room = tuning.ENTRANT_ROOM if i >= facts else tuning.OWN_ROOM * (duals.size[i] >= 0.0)
        members.step[i] = room * s.problem.cap[~members.lacking[i]]
    fill(advance(members.step, count), WIDTH, 0.0)
    for i in range(0, count, WIDTH):
        size = load(members.x, i) + load(members.step, i)
        store(members.change, i, size)
        store(members.step, i, size / (s.scalars.balance * load(members.product, i)))
        store(members.anchor, i, load(members.x, i))
        store(members.mean, i, spread(0.0))
    multiply(s, duals.product, members.change, count)
    for k in range(0, facts, WIDTH):
        reach = load(duals.product, k) * load(duals.scale, k)
        sigma = _STEP_MARGIN * s.scalars.balance * load(duals.step, k) / reach
        store(duals.step, k, if_less(0.0, reach, sigma, 1.0))


@kernel
def end_epoch(s: State) -> None:
    """Move (x, p) to the epoch's mean, and give longer steps to the side that moved further."""
    duals, members = s.duals, s.members
    primal, dual = spread(0.0), spread(0.0)
    for i in range(0, s.scalars.members, WIDTH):
        moved, step = load(members.mean, i) - load(members.anchor, i), load(members.step, i)
        primal += if_less(0.0, step, moved * moved / step, 0.0)
        store(members.x, i, load(members.mean, i))
    for k in range(0, s.problem.facts + 1, WIDTH):
        moved = load(duals.mean, k) - load(duals.anchor, k)
        dual += moved * moved / load(duals.step, k)
        store(duals.anchor, k, absolute(moved))
        store(duals.p, k, load(duals.mean, k))
    if total(primal) > 0.0 and total(dual) > 0.0:
        balance = s.scalars.balance * (total(dual) / total(primal)) ** tuning.BALANCE_POWER
        s.scalars.balance = min(max(balance, 1.0 / tuning.BALANCE_RANGE), tuning.BALANCE_RANGE)
