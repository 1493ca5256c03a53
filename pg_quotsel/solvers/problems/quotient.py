"""A repair problem in scaled form, and the bounds that certify a solution of it.

Fact k is divided by its selectivity, so that u_k = (Ax)_k / b_k and its quotient is
q(u_k) = max(u_k, 1 / u_k). Over distributions x, the objectives are

    Q1:    sum_k w_k q(u_k)
    Qinf:  1 + max_k w_k (q(u_k) - 1)

with the weights scaled to a largest of 1. Any x gives an upper bound on the optimum, and any
multipliers p of u give a lower one, so the gap does not depend on how they were found.
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels.codes import GAP, OBJECTIVE, Q1
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    if_less,
    largest,
    load,
    maximum,
    minimum,
    smallest,
    spread,
    sqrt,
    total,
)
from pg_quotsel.kernels.primitives.memory import fill
from pg_quotsel.solvers.problems.request import Request


class Problem(NamedTuple):
    """The positive facts. The arrays by fact are padded to whole lanes with a weight of 0."""

    request: Request
    norm: int
    target: int
    size: int  # atoms
    rows: int  # distinct conjuncts, with conjunct 0 as row 0
    facts: int
    masks: Pointer  # by row
    row_of: Pointer  # by fact
    scale: Pointer  # by fact: 1 / b
    weight: Pointer  # by fact
    cap: Pointer  # by atom: the least b that it counts towards, and 0 if it must stay empty
    inverse_load: Pointer  # by atom: 1 / (what a unit of mass adds to w'u + sum(x)), or 0 likewise


@kernel
def sum_by_row(problem: Problem, by_row: Pointer, length: int, by_fact: Pointer) -> None:
    """Carry derivatives by u over to derivatives by the selectivity of each conjunct."""
    fill(by_row, length, 0.0)
    for k in range(problem.facts):
        by_row[problem.row_of[k]] += by_fact[k] * problem.scale[k]


@kernel
def objective(problem: Problem, u: Pointer) -> float:
    """Return the objective at the scaled selectivities u."""
    summed, worst = spread(0.0), spread(0.0)
    for k in range(0, problem.facts, WIDTH):
        quotient = maximum(load(u, k), 1.0 / load(u, k))
        summed += load(problem.weight, k) * quotient
        worst = maximum(worst, load(problem.weight, k) * (quotient - 1.0))
    if not total(summed) < math.inf:
        return math.inf
    return float(total(summed) if problem.norm == Q1 else 1.0 + largest(worst))


@kernel
def least_cost(problem: Problem, costs: Pointer, upper: float) -> float:
    """Bound costs'x from below, over the distributions whose objective is at most `upper`.

    The least cost of any atom is one bound. Atoms of rare conjuncts have huge and noisy costs but
    can hold little mass. So a second bound spends a budget of load in place of a mass of 1, and a
    third, which is best when few costs are negative, fills each such atom up to its cap.
    """
    by_mass, by_load = spread(math.inf), spread(0.0)
    all_capped, worst_capped = spread(0.0), spread(0.0)
    for i in range(0, problem.size, WIDTH):
        cost, inverse_load = load(costs, i), load(problem.inverse_load, i)
        by_mass = minimum(by_mass, if_less(0.0, inverse_load, cost, math.inf))
        by_load = minimum(by_load, cost * inverse_load)
        capped = minimum(0.0, cost * load(problem.cap, i))
        all_capped, worst_capped = all_capped + capped, minimum(worst_capped, capped)
    # A NaN spreads to the last atom, which is in every conjunct.
    if not abs(costs[problem.size - 1]) < math.inf:
        return -math.inf
    weights, lightest = spread(0.0), spread(1.0)
    for k in range(0, problem.facts, WIDTH):
        w = load(problem.weight, k)
        weights, lightest = weights + w, minimum(lightest, if_less(0.0, w, w, 1.0))
    # The weighted excesses w (u - 1) are at most `excess`: in sum for Q1, and each for Qinf.
    if problem.norm == Q1:
        excess = max(upper - total(weights), 0.0)
        budget, overfill = upper, smallest(worst_capped)
    else:
        excess = upper - 1.0
        budget, overfill = total(weights) + excess * problem.facts, total(all_capped)
    by_caps = total(all_capped) + overfill * excess / smallest(lightest)
    return float(max(smallest(by_mass), smallest(by_load) * (budget + 1.0), by_caps))


@kernel
def lower_bound(problem: Problem, p: Pointer, floor: float, upper: float) -> float:
    """Bound the optimum from below, given that p'u >= floor at an optimum.

    p must be 0 on the padding, and for Q1 at most w.
    """
    if problem.norm == Q1:
        # The least of w q(u) - p u is at the kink, or on the hyperbola when p < -w.
        least = spread(0.0)
        for k in range(0, problem.facts, WIDTH):
            w, pull = load(problem.weight, k), 0.0 - load(p, k)
            least += if_less(w, pull, 2.0 * sqrt(w * pull), w + pull)
        return float(floor + total(least))
    # At level xi, p'u is at most a concave increasing function of xi, which must reach the floor.
    # A Newton step on such a function never lands beyond the root.
    level = upper - 1.0
    for _ in range(2):
        value, slope = spread(0.0), spread(0.0)
        for k in range(0, problem.facts, WIDTH):
            price, w = load(p, k), load(problem.weight, k)
            reach = if_less(0.0, w, 1.0 / w, 0.0)
            quotient = 1.0 + reach * level
            inverse = 1.0 / quotient
            value += price * if_less(price, 0.0, inverse, quotient)
            slope += price * reach * if_less(price, 0.0, 0.0 - inverse * inverse, 1.0)
        level -= (total(value) - floor) / total(slope)
        if not 0.0 < level < math.inf:
            return 1.0
    return 1.0 + level


@kernel
def least_objective(problem: Problem) -> float:
    """Return the objective of consistent facts, which no repair beats."""
    weights = spread(0.0)
    for k in range(0, problem.facts, WIDTH):
        weights += load(problem.weight, k)
    return float(total(weights)) if problem.norm == Q1 else 1.0


@kernel
def record_gap(report: Pointer, upper: float, lower: float) -> float:
    """Report the objective and the relative gap, and return the gap."""
    gap = max(0.0, (upper - lower) / lower)
    report[OBJECTIVE], report[GAP] = upper, gap
    return gap
