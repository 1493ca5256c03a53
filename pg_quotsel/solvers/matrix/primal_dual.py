"""The primal-dual iteration that every first-order solver here runs.

It looks for a saddle point of f(x) + <p, Kx> - g*(p) by

    p+ = prox of σ g* at p + σ K x
    x+ = prox of τ f  at x - τ K'(p+ + θ (p+ - p))

This is Davis's Chambolle-Pock operator with y = -p. After one first step in x, it is also PDHGMp
(Moerkotte et al. 2015, Algorithm 4) with τ = μ, whose multiplier is p / σ.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pg_quotsel.arrays import Floats
from pg_quotsel.checks import stopping_rule
from pg_quotsel.solvers.matrix.matrices import Matrix

_DEFAULT_LIMIT = 100_000
# Reflection converges only if τ σ |K|² is strictly below 1.
_STEP_MARGIN = 0.99
_CHECK_INTERVAL = 16
# An epoch ends when the residual has fallen to the first share of its start, or to the second and
# then risen, or when it has lasted the third share of all iterations.
_SUFFICIENT, _NECESSARY, _LONGEST_EPOCH = 0.2, 0.8, 0.36
_BALANCE_RANGE = 1e6


class Pair(NamedTuple):
    """A primal and a dual vector: a point, or the steps τ and σ of each coordinate."""

    x: Floats
    p: Floats


class Saddle(ABC):
    """A problem for the iteration. It keeps whatever it wants of the points that it judges."""

    @abstractmethod
    def multiply(self, x: Floats) -> Floats:
        """Return Kx."""

    @abstractmethod
    def transposed_times(self, p: Floats) -> Floats:
        """Return K'p."""

    @abstractmethod
    def primal_prox(self, x: Floats, tau: Floats) -> Floats:
        """Return the prox of f."""

    @abstractmethod
    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        """Return the prox of g*."""

    @abstractmethod
    def judge(self, before: Pair, after: Pair, steps: Pair) -> str | None:
        """Return a status if the iteration that led from `before` to `after` should be the last."""

    def advance(self, point: Pair, steps: Pair, theta: float = 1.0) -> Pair:
        """Take one iteration."""
        p = self.dual_prox(point.p + steps.p * self.multiply(point.x), steps.p)
        price = self.transposed_times(p + theta * (p - point.p))
        return Pair(self.primal_prox(point.x - steps.x * price, steps.x), p)


def checked_rule(tolerance: float, max_iterations: int | None) -> tuple[float, int]:
    """Return the tolerance and the iteration limit. There is no result before one iteration."""
    tolerance, limit = stopping_rule(tolerance, max_iterations)
    return tolerance, _DEFAULT_LIMIT if limit < 0 else max(limit, 1)


def diagonal_steps(matrix: Matrix, sizes: Pair) -> Pair:
    """Return steps that suit variables of these positive sizes, and are safe for any sizes.

    They are the reciprocal column and row sums of |K|, once it is scaled to the sizes.
    """
    magnitudes = abs(matrix)
    columns, rows = magnitudes.transposed_times(sizes.p), magnitudes @ sizes.x
    # Any step is safe for an empty row or column.
    tau, sigma = (
        size / np.where(sums > 0.0, sums, sums.min(where=sums > 0.0, initial=1.0))
        for size, sums in ((sizes.x, columns), (sizes.p, rows))
    )
    return Pair(_STEP_MARGIN * tau, _STEP_MARGIN * sigma)


def iterate(
    saddle: Saddle, point: Pair, steps: Pair, limit: int, theta: float = 1.0
) -> tuple[str, int]:
    """Run the iteration as the papers print it. Return the status and the iterations taken."""
    for iteration in range(1, limit + 1):
        before, point = point, saddle.advance(point, steps, theta)
        if status := saddle.judge(before, point, steps):
            return status, iteration
    return "iteration_limit", limit


def _distances(one: Pair, other: Pair, steps: Pair) -> tuple[float, float]:
    """Return the primal and dual distances between two points, in the metric of the steps."""
    dx, dp = one.x - other.x, one.p - other.p
    return math.sqrt(dx @ (dx / steps.x)), math.sqrt(dp @ (dp / steps.p))


def iterate_with_restarts(saddle: Saddle, point: Pair, base: Pair, limit: int) -> tuple[str, int]:
    """Run the iteration reflected and anchored in Halpern's manner, in epochs.

    Each epoch is anchored where the last ended, and shifts the steps towards the side that moved
    further in it. Near a sharp optimum this converges linearly.
    """
    anchor, steps, balance = point, base, 1.0
    age, first_residual, last_residual = 0, math.inf, math.inf
    for iteration in range(1, limit + 1):
        after = saddle.advance(point, steps)
        age += 1
        if age == 1:
            first_residual = last_residual = math.hypot(*_distances(after, point, steps))
        if iteration % _CHECK_INTERVAL == 0 or iteration == limit:
            if status := saddle.judge(point, after, steps):
                return status, iteration
            residual = math.hypot(*_distances(after, point, steps))
            enough = _NECESSARY if residual > last_residual else _SUFFICIENT
            last_residual = residual
            if residual <= enough * first_residual or age >= _LONGEST_EPOCH * iteration:
                primal, dual = _distances(after, anchor, steps)
                if primal > 0.0 and dual > 0.0:
                    balance *= min(max(math.sqrt(dual / primal), 0.25), 4.0)
                    balance = min(max(balance, 1.0 / _BALANCE_RANGE), _BALANCE_RANGE)
                anchor, point, age = after, after, 0
                steps = Pair(base.x / balance, base.p * balance)
                continue
        pull = 1.0 / (age + 1)
        point = Pair(
            (1.0 - pull) * (2.0 * after.x - point.x) + pull * anchor.x,
            (1.0 - pull) * (2.0 * after.p - point.p) + pull * anchor.p,
        )
    return "iteration_limit", limit
