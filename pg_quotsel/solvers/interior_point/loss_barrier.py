"""Minimising sign (Ax)_target + sum_k f_k((Ax)_k) over distributions x, for any convex losses.

This is a primal-dual interior-point method with Mehrotra's corrector. With z the multipliers of
x >= 0 and nu that of the total mass, optimality says that z = c + A'p + nu and x z = mu. What is
left after eliminating the atoms and the facts is A diag(x / z) A' plus a diagonal, with a row for
each distinct conjunct.

The objective at x bounds the optimum from above, and the Lagrangian's minimum at p bounds it from
below, so the gap does not depend on the accuracy of the Newton steps.
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra import cholesky
from pg_quotsel.kernels.algebra.families import ABSOLUTE
from pg_quotsel.kernels.algebra.transforms import subset_sums, superset_sums, transposed_product
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    Lanes,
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
from pg_quotsel.kernels.primitives.memory import copy, fill
from pg_quotsel.solvers.interior_point import loss_terms
from pg_quotsel.solvers.interior_point.loss_terms import (
    COMPLIANCE,
    DP,
    DRIFT,
    DY,
    GIVEN,
    P,
    Terms,
    Y,
    record,
)
from pg_quotsel.solvers.problems.facts import Facts

_TO_BOUNDARY = 0.95
_LEAST_CENTRING = 0.01
# With x z further than this below the true gap, a smooth loss leaves x stuck at the boundary.
_LEAD = 100.0
# Bounds that meet more closely than this do so by chance.
_ROUNDING = 1e-15
# Rounding error has won once the gap has not fallen for this many iterations.
_PATIENCE = 30


class Barrier(NamedTuple):
    """A problem and the method's arrays. Row 0 is the total mass."""

    size: int
    rows: int
    order: int
    target: int
    sign: float
    # With a target, a ceiling on its selectivity, to which the gap is relative. Otherwise 0.
    yardstick: float
    # A proximal term (damping[0] / x + damping[1]) dx² keeps the weights of the heavy atoms within
    # what a Cholesky factor can resolve. It changes the steps, and not their fixed point.
    damping: tuple[float, float]
    watch: Pointer
    masks: Pointer
    # By atom. An atom that a zero selectivity forbids has x = 0 throughout.
    x: Pointer
    z: Pointer
    dx: Pointer
    dz: Pointer
    reduced_cost: Pointer
    sums: Pointer
    # By row, where dp = stiffness dy - pull.
    stiffness: Pointer
    pull: Pointer
    change: Pointer
    pivots: Pointer
    matrix: Pointer


@kernel
def _measure(s: Barrier, terms: Terms) -> tuple[float, float, float]:
    """Set each y. Return the target's selectivity, the loss, and the largest relative change."""
    if interrupted(s.watch):
        return 0.0, math.inf, math.inf
    copy(s.sums, s.x, s.size)
    superset_sums(s.sums, s.size)
    loss, moved = 0.0, 0.0
    for k in range(terms.length):
        if interrupted(s.watch):
            break
        fact = record(terms, k)
        fact[Y] = s.sums[s.masks[terms.row_of[k]]] / s.sums[0]
        loss += loss_terms.loss(terms.phi, fact)
        moved = max(moved, abs(fact[Y] - fact[GIVEN]) / min(fact[Y], fact[GIVEN]))
    return s.sums[s.target] / s.sums[0], loss, moved


@kernel
def _lower_bound(s: Barrier, terms: Terms) -> float:
    """Set the reduced costs c + A'p, and return the bound that p gives."""
    fill(s.reduced_cost, s.size, 0.0)
    s.reduced_cost[s.target] = s.sign
    bound = 0.0
    for k in range(terms.length):
        if interrupted(s.watch):
            break
        s.reduced_cost[s.masks[terms.row_of[k]]] += record(terms, k)[P]
        bound += loss_terms.least_lagrangian(terms.phi, record(terms, k))
    if interrupted(s.watch):
        return -math.inf
    subset_sums(s.reduced_cost, s.size)
    cheapest = spread(math.inf)
    for i in range(0, s.size, WIDTH):
        cheapest = minimum(cheapest, if_less(0.0, load(s.x, i), load(s.reduced_cost, i), math.inf))
    return bound + float(smallest(cheapest))


@kernel
def _emphasis(s: Barrier) -> float:
    """Return the weight of a fact's barrier, which keeps a million atoms from drowning it out."""
    return max(s.size / s.rows, 1.0)


@kernel
def _gather_rows(s: Barrier, terms: Terms, mu: float) -> None:
    """Add up the linearised facts on each conjunct."""
    fill(s.stiffness, s.order, 0.0)
    fill(s.pull, s.order, 0.0)
    for k in range(terms.length):
        if interrupted(s.watch):
            return
        fact = record(terms, k)
        loss_terms.linearise(terms.phi, fact, _emphasis(s) * mu)
        s.stiffness[terms.row_of[k]] += 1.0 / fact[COMPLIANCE]
        s.pull[terms.row_of[k]] += fact[DRIFT] / fact[COMPLIANCE]


@kernel
def _damping(s: Barrier, x: Lanes) -> Lanes:
    return s.damping[0] + s.damping[1] * x


@kernel
def _factor(s: Barrier) -> None:
    for i in range(0, s.size, WIDTH):
        store(s.sums, i, load(s.x, i) / (load(s.z, i) + _damping(s, load(s.x, i))))
    superset_sums(s.sums, s.size)
    if interrupted(s.watch):
        return
    cholesky.gather_gram(s.matrix, s.order, s.sums, s.masks, s.rows)
    for j in range(1, s.rows):
        s.matrix[j * s.order + j] += 1.0 / s.stiffness[j]
    cholesky.factor(s.matrix, s.order, s.pivots, s.watch)


@kernel
def _step_facts(s: Barrier, terms: Terms) -> tuple[float, float]:
    """Share each row's dp among its facts. Return the inverses of their longest steps."""
    primal, dual = 0.0, 0.0
    for k in range(terms.length):
        if interrupted(s.watch):
            break
        fact, j = record(terms, k), terms.row_of[k]
        fact[DY] = (s.change[j] + s.pull[j]) / s.stiffness[j]
        share = 1.0 / fact[COMPLIANCE] / s.stiffness[j]
        fact[DP] = share * s.change[j] + (share * s.pull[j] - fact[DRIFT] / fact[COMPLIANCE])
        reach = loss_terms.set_steps(terms.phi, fact)
        primal, dual = max(primal, reach[0]), max(dual, reach[1])
    return primal, dual


@kernel
def _solve_rows(s: Barrier) -> None:
    """Find the dp for which A dx is the dy that the facts ask for, and put A'dp in `sums`."""
    copy(s.sums, s.dx, s.size)
    superset_sums(s.sums, s.size)
    fill(s.change, s.order, 0.0)
    s.change[0] = s.sums[0]
    for j in range(1, s.rows):
        s.change[j] = s.sums[s.masks[j]] - s.pull[j] / s.stiffness[j]
    cholesky.solve(s.matrix, s.order, s.pivots, s.change)
    if not interrupted(s.watch):
        transposed_product(s.sums, s.size, s.masks, s.change, s.rows)


@kernel
def _newton_step(s: Barrier, terms: Terms, nu: float, mu: float) -> tuple[float, float]:
    """Find the step towards mu, and return its primal and dual lengths to the boundary."""
    if interrupted(s.watch):
        return 0.0, 0.0
    for i in range(0, s.size, WIDTH):
        x, z, cost = load(s.x, i), load(s.z, i), load(s.reduced_cost, i) + nu
        aim = if_less(0.0, x, mu - load(s.dx, i) * load(s.dz, i), 0.0)
        store(s.dx, i, (aim - x * cost) / (z + _damping(s, x)))
        store(s.dz, i, cost - z)
    _solve_rows(s)
    if interrupted(s.watch):
        return 0.0, 0.0
    reach = _step_facts(s, terms)
    primal, dual = spread(reach[0]), spread(reach[1])
    for i in range(0, s.size, WIDTH):
        x, z, priced = load(s.x, i), load(s.z, i), load(s.sums, i)
        dx = load(s.dx, i) - x / (z + _damping(s, x)) * priced
        dz = if_less(0.0, x, load(s.dz, i) + priced + _damping(s, x) * dx / x, 0.0)
        store(s.dx, i, dx)
        store(s.dz, i, dz)
        primal, dual = maximum(primal, 0.0 - dx / x), maximum(dual, 0.0 - dz / z)
    if terms.phi.family == ABSOLUTE:
        return 1.0 / largest(primal), 1.0 / largest(dual)
    # A smooth loss ties p to y, and unequal lengths would pull them apart.
    length = 1.0 / largest(maximum(primal, dual))
    return length, length


@kernel
def _complementarity(s: Barrier, terms: Terms, primal: float, dual: float) -> float:
    if interrupted(s.watch):
        return 0.0
    products = spread(0.0)
    for i in range(0, s.size, WIDTH):
        products += (load(s.x, i) + primal * load(s.dx, i)) * (load(s.z, i) + dual * load(s.dz, i))
    result = float(total(products))
    for k in range(terms.length):
        result += loss_terms.complementarity(record(terms, k), primal, dual)
    return result


@kernel
def _take_step(s: Barrier, terms: Terms, primal: float, dual: float) -> None:
    for i in range(0, s.size, WIDTH):
        store(s.z, i, load(s.z, i) + dual * load(s.dz, i))
        store(s.x, i, load(s.x, i) + primal * load(s.dx, i))
        store(s.dx, i, spread(0.0))
    for k in range(terms.length):
        loss_terms.take_step(record(terms, k), primal, dual)


@kernel
def _centre(s: Barrier, terms: Terms) -> tuple[float, float]:
    """Give x multipliers. Return the number of complementary products, and nu."""
    _, loss, _ = _measure(s, terms)
    if interrupted(s.watch):
        return 0.0, 0.0
    degree = 2.0 * _emphasis(s) * terms.length if terms.phi.family == ABSOLUTE else 0.0
    for i in range(s.size):
        degree += s.x[i] > 0.0
    mu = (loss + s.yardstick) / degree
    for i in range(s.size):
        s.z[i] = mu / s.x[i] if s.x[i] > 0.0 else 1.0
        s.dx[i], s.dz[i] = 0.0, 0.0
    for k in range(terms.length):
        loss_terms.centre(terms.phi, record(terms, k), _emphasis(s) * mu)
    return degree, mu


@kernel
def minimise(
    s: Barrier,
    terms: Terms,
    facts: Facts,
    rule: tuple[float, int],
    repaired: Pointer,
    report: Pointer,
) -> int:
    """Improve the interior x, and leave the facts' selectivities at the best one in `repaired`.

    The report gets the lower bound as its objective and the loss as its residual.
    """
    tolerance, limit = rule
    degree, nu = _centre(s, terms)
    upper, lower = math.inf, min(0.0, s.sign * s.yardstick)
    least_moved, least_gap, idle = math.inf, math.inf, 0
    for iteration in range(limit + 1):
        selectivity, loss, moved = _measure(s, terms)
        # Consistent facts have a loss of 0, next to which no gap is small. They are solved once
        # every one of them is met to the tolerance.
        met = s.sign == 0.0 and moved <= tolerance
        if s.sign * selectivity + loss < upper or met:
            upper, least_moved = s.sign * selectivity + loss, moved if s.sign == 0.0 else math.inf
            report[codes.RESIDUAL] = loss
            for k in range(facts.length):
                repaired[k] = s.sums[facts.conjuncts[k]] / s.sums[0]
        bound = _lower_bound(s, terms)
        if interrupted(s.watch):
            return codes.INTERRUPTED
        lower = bound if bound > lower else lower
        gap = max(upper - lower, _ROUNDING * abs(upper)) / (
            s.yardstick if s.yardstick > 0.0 else lower
        )
        gap = gap if gap < least_moved else least_moved
        report[codes.ITERATIONS], report[codes.GAP], report[codes.OBJECTIVE] = iteration, gap, lower
        if gap <= tolerance:
            return codes.CONVERGED
        if iteration == limit:
            break
        products = _complementarity(s, terms, 0.0, 0.0)
        idle = idle + 1 if upper - lower > 0.99 * least_gap else 0
        least_gap = min(least_gap, upper - lower)
        if not 0.0 < products < math.inf or idle > _PATIENCE:
            return codes.STALLED
        _gather_rows(s, terms, 0.0)
        _factor(s)
        primal, dual = _newton_step(s, terms, nu, 0.0)
        ratio = _complementarity(s, terms, min(primal, 1.0), min(dual, 1.0)) / products
        centring = max(ratio * ratio, _LEAST_CENTRING)
        if terms.phi.family != ABSOLUTE:
            centring = max(centring, (upper - lower) / (_LEAD * products))
        mu = min(centring, 1.0) * products / degree
        _gather_rows(s, terms, mu)
        primal, dual = _newton_step(s, terms, nu, mu)
        primal, dual = min(1.0, _TO_BOUNDARY * primal), min(1.0, _TO_BOUNDARY * dual)
        if interrupted(s.watch):
            return codes.INTERRUPTED
        nu += dual * s.change[0]
        _take_step(s, terms, primal, dual)
    return codes.ITERATION_LIMIT
