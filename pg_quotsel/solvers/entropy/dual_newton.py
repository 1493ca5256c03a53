"""Newton's method on the dual of the maximum-entropy fit.

The problem is to minimise KL(x | prior) + sum_j w_j KL((Ax)_j | b_j) over distributions x, where
KL(y | b) = y log(y / b) - y + b, and an exact fact has w = infinity. At the optimum

    x is proportional to prior * exp(A'lam),    and    s = Ax equals t = b exp(-lam / w).

Newton's method is applied to log s = log t, which is nearly linear in lam and treats a rare
conjunct like a common one. Any lam is exactly optimal for the facts b s / t, so the largest
|log(s / t)| certifies the result as a backward error.
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra import cholesky
from pg_quotsel.kernels.algebra.transforms import superset_sums, transposed_product
from pg_quotsel.kernels.primitives.elementary import exp, log
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import call_back, interrupted
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    absolute,
    largest,
    load,
    maximum,
    spread,
    store,
    total,
)
from pg_quotsel.kernels.primitives.memory import copy, fill

# Added to s and t, so that a conjunct which heavier facts have emptied counts as fitted.
_NEGLIGIBLE = 1e-40
# Added to the Jacobian's diagonal, which is singular when predicates are perfectly correlated.
_RIDGE = 1e-14
# The cap on the weights starts at 100, and rises tenfold whenever the residuals are this near zero.
_FIRST_SLACK = 1e-2
_LEAST_SLACK = 1e-13
_NEAR = 0.3
# A step that brings the residuals this close to Newton's prediction is taken, even if they grow.
_TRUST = 0.5
_SHORTEST_STEP = 1e-12


class Dual(NamedTuple):
    """The problem and the iterate. Arrays by row are padded with facts that already hold."""

    # For any other A than that of masks, the C functions that set `s` from `lam`, and `matrix` to
    # A diag(x) A' for the same x. Otherwise zeros.
    callbacks: tuple[int, int]
    size: int  # atoms
    rows: int  # distinct conjuncts, with conjunct 0 as row 0
    order: int  # rows, padded
    masks: Pointer
    log_prior: Pointer  # by atom
    sums: Pointer  # by conjunct: its selectivity at the iterate, times sums[0]
    log_b: Pointer
    softness: Pointer  # 1 / w
    lam: Pointer
    previous: Pointer
    step: Pointer
    s: Pointer
    diagonal: Pointer  # the derivative of -log t
    residual: Pointer
    old_residual: Pointer
    pivots: Pointer
    matrix: Pointer


@kernel
def weigh_atoms(dual: Dual, watch: Pointer) -> None:
    """Set `dual.sums` to the atoms' masses under the multipliers, scaled to a largest of 1."""
    sums = dual.sums
    transposed_product(sums, dual.size, dual.masks, dual.lam, dual.rows)
    highest = spread(-math.inf)
    for i in range(0, dual.size, WIDTH):
        exponent = load(sums, i) + load(dual.log_prior, i)
        store(sums, i, exponent)
        highest = maximum(highest, exponent)
    interrupted(watch)
    shift = largest(highest)
    for i in range(0, dual.size, WIDTH):
        store(sums, i, exp(load(sums, i) - shift))


@kernel
def _distribute(dual: Dual, watch: Pointer) -> None:
    """Set the selectivities that the multipliers give."""
    if dual.callbacks[0]:
        call_back(dual.callbacks[0])
        return
    weigh_atoms(dual, watch)
    sums = dual.sums
    superset_sums(sums, dual.size)
    inverse_mass = 1.0 / sums[0]
    for j in range(1, dual.rows):
        dual.s[j] = sums[dual.masks[j]] * inverse_mass


@kernel
def _compare(dual: Dual, slack: float) -> tuple[float, float]:
    """Set the residuals with no weight above 1 / slack. Return their squares' sum and the worst."""
    squares, worst = spread(0.0), spread(0.0)
    for j in range(0, dual.order, WIDTH):
        softness = maximum(load(dual.softness, j), slack)
        t = exp(load(dual.log_b, j) - load(dual.lam, j) * softness)
        inverse = 1.0 / (t + _NEGLIGIBLE)
        residual = log((load(dual.s, j) + _NEGLIGIBLE) * inverse)
        store(dual.diagonal, j, softness * t * inverse)
        store(dual.residual, j, residual)
        squares += residual * residual
        worst = maximum(worst, absolute(residual))
    return total(squares), largest(worst)


@kernel
def _find_step(dual: Dual, watch: Pointer) -> None:
    # Eliminating row 0 turns the second moments A diag(x) A' into the covariance.
    if dual.callbacks[1]:
        call_back(dual.callbacks[1])
    else:
        cholesky.gather_gram(dual.matrix, dual.order, dual.sums, dual.masks, dual.rows)
    for j in range(1, dual.rows):
        mass = dual.sums[0] * (dual.s[j] + _NEGLIGIBLE)
        dual.matrix[j * dual.order + j] += mass * (dual.diagonal[j] + _RIDGE)
        dual.step[j] = -mass * dual.residual[j]
    cholesky.factor(dual.matrix, dual.order, dual.pivots, watch)
    cholesky.solve(dual.matrix, dual.order, dual.pivots, dual.step)
    dual.step[0] = 0.0


@kernel
def _search(dual: Dual, slack: float, merit: float, watch: Pointer) -> tuple[float, float]:
    """Halve the step until the residuals shrink, or stay close to Newton's prediction.

    Insisting that they shrink would crawl along curved valleys. If no step will do, stay in place
    and return infinities.
    """
    copy(dual.previous, dual.lam, dual.order)
    copy(dual.old_residual, dual.residual, dual.order)
    length = 1.0
    while length > _SHORTEST_STEP and not interrupted(watch):
        for j in range(0, dual.order, WIDTH):
            store(dual.lam, j, load(dual.previous, j) + length * load(dual.step, j))
        _distribute(dual, watch)
        squares, worst = _compare(dual, slack)
        surprise = spread(0.0)
        for j in range(0, dual.order, WIDTH):
            predicted = (1.0 - length) * load(dual.old_residual, j)
            surprise = maximum(surprise, absolute(load(dual.residual, j) - predicted))
        if squares < (merit * (1.0 - 1e-4 * length) if largest(surprise) > _TRUST else math.inf):
            return squares, worst
        length *= 0.5
    copy(dual.lam, dual.previous, dual.order)
    _distribute(dual, watch)
    return math.inf, math.inf


@kernel
def _first_slack(dual: Dual, watch: Pointer) -> float:
    """Evaluate the start, or a cold one if it is far off, and return a slack that suits it."""
    _distribute(dual, watch)
    reach = 0.0
    for j in range(1, dual.rows):
        reach = max(reach, abs(dual.lam[j]))
    if reach == 0.0:
        return _FIRST_SLACK
    error = _compare(dual, 0.0)[1]
    if error <= 1.0:
        return min(_FIRST_SLACK, max(0.1 * error / reach, 10.0 * _LEAST_SLACK))
    fill(dual.lam, dual.order, 0.0)
    _distribute(dual, watch)
    return _FIRST_SLACK


@kernel
def solve(dual: Dual, tolerance: float, limit: int, report: Pointer, watch: Pointer) -> int:
    """Iterate from the given multipliers, and leave the selectivities in `dual.sums`.

    Heavy facts that disagree need multipliers as large as their weights, and a step of that size
    revives atoms that Newton's model cannot see. So the weights are capped at 1 / slack, and the
    cap is lifted in stages, along which the multipliers grow almost linearly.
    """
    slack, least_softness = _first_slack(dual, watch), math.inf
    for j in range(1, dual.rows):
        least_softness = min(least_softness, dual.softness[j])
    merit, worst = _compare(dual, slack)
    status = codes.ITERATION_LIMIT
    for iteration in range(limit + 1):
        report[codes.ITERATIONS] = iteration
        if slack > least_softness and worst <= max(_NEAR, tolerance):
            capped, worst = worst, _compare(dual, 0.0)[1]
            # Lifting the cap before it limits the accuracy would only harm the conditioning.
            if capped <= 0.9 * worst:
                slack *= 0.1
            merit = _compare(dual, slack)[0]
        if worst <= tolerance or iteration == limit:
            break
        _find_step(dual, watch)
        merit, worst = _search(dual, slack, merit, watch)
        if merit == math.inf or least_softness < slack < _LEAST_SLACK:
            status = codes.STALLED
            break
    report[codes.GAP] = _compare(dual, 0.0)[1]
    return codes.CONVERGED if report[codes.GAP] <= tolerance else status
