"""Minimising loss(Ax) + λ sum(x log x) over distributions x, with a certified gap."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, xlogy

from pg_quotsel.arrays import Floats
from pg_quotsel.solvers.matrix.losses import Loss
from pg_quotsel.solvers.matrix.matrices import Matrix
from pg_quotsel.solvers.matrix.primal_dual import (
    Pair,
    Saddle,
    diagonal_steps,
    iterate_with_restarts,
)
from pg_quotsel.solvers.matrix.projections import project_simplex, project_subsimplex, prox_entropy


@dataclass(frozen=True, eq=False)
class Solution:
    """A feasible x, and two numbers between which the optimum lies.

    The gap is their difference over the objective's magnitude. An optimum may be 0, so the divisor
    is at least λ plus what it would cost to have every fact 1% too high.
    """

    x: Floats
    selectivities: Floats  # Ax
    reference: Floats  # what the loss compares Ax with: b, or the point chosen in the ball around b
    objective: float
    lower_bound: float
    status: str
    gap: float
    iterations: int


class SimplexProblem(Saddle):
    """The saddle form of the problem. It remembers the best bound from either side."""

    def __init__(
        self,
        facts: Matrix,
        loss: Loss,
        tolerance: float,
        entropy_weight: float = 0.0,
        subprobability: bool = False,
    ) -> None:
        self.facts, self.loss, self._tolerance = facts, loss, tolerance
        self._entropy_weight, self._subprobability = entropy_weight, subprobability
        self._rows, self._atoms = facts.shape
        self._mass_price = -math.inf
        self._best, self._upper, self._lower = np.zeros(0), math.inf, -math.inf

    def multiply(self, x: Floats) -> Floats:
        return np.concatenate([self.facts @ x[: self._atoms], self.loss.own_rows(x[self._atoms :])])

    def transposed_times(self, p: Floats) -> Floats:
        by_atom = self.facts.transposed_times(p[: self._rows])
        return np.concatenate([by_atom, self.loss.own_prices(p[self._rows :])])

    def primal_prox(self, x: Floats, tau: Floats) -> Floats:
        masses, steps = x[: self._atoms], tau[: self._atoms]
        if self._entropy_weight > 0.0:
            masses, self._mass_price = prox_entropy(
                masses, steps, self._entropy_weight, self._mass_price
            )
        else:
            masses = (project_subsimplex if self._subprobability else project_simplex)(
                masses, steps
            )
        return np.concatenate([masses, self.loss.own_prox(x[self._atoms :], tau[self._atoms :])])

    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        return self.loss.dual_prox(p, sigma)

    def record_primal(self, point: Floats) -> None:
        """Keep a point that `primal_prox` returned, if it is the best so far."""
        x = point[: self._atoms]
        value = self.loss(self.facts @ x, point[self._atoms :])
        value += self._entropy_weight * float(xlogy(x, x).sum())
        if value <= self._upper:
            self._best, self._upper = point, value

    def record_dual(self, p: Floats) -> None:
        """Keep the bound that a point from `dual_prox` gives, if it is the best so far."""
        prices = self.facts.transposed_times(p[: self._rows])
        if self._entropy_weight > 0.0:
            floor = -self._entropy_weight * logsumexp(-prices / self._entropy_weight)
        else:
            floor = prices.min(initial=0.0 if self._subprobability else math.inf)
        self._lower = max(self._lower, self.loss.lower_bound(p, float(floor)))

    @cached_property
    def _least_divisor(self) -> float:
        b, own = self.loss.b, self.loss.own_start()
        return abs(self.loss(1.01 * b, own) - self.loss(b, own)) + self._entropy_weight

    def _gap(self) -> float:
        if self._upper <= self._lower:
            return 0.0
        divisor = max(abs(self._upper), self._least_divisor)
        return (self._upper - self._lower) / divisor if 0.0 < divisor < math.inf else math.inf

    def judge(self, before: Pair, after: Pair, steps: Pair) -> str | None:
        self.record_primal(after.x)
        self.record_dual(after.p)
        return "converged" if self._gap() <= self._tolerance else None

    def solution(self, status: str, iterations: int) -> Solution:
        """Return the best point that was recorded."""
        x, own = self._best[: self._atoms], self._best[self._atoms :]
        return Solution(
            x,
            self.facts @ x,
            self.loss.reference(own),
            self._upper,
            self._lower,
            status,
            self._gap(),
            iterations,
        )

    def no_solution(self) -> Solution:
        """Return the result of an infeasible problem, where one x is as bad as another."""
        x = np.full(self._atoms, 1.0 / self._atoms)
        return Solution(
            x, self.facts @ x, self.loss.b, math.inf, math.inf, "infeasible", math.inf, 0
        )

    def solve(self, limit: int) -> Solution:
        """Run the restarted iteration, with an atom's size set by the rarest fact that it is in."""
        if self.loss.is_infeasible(self.facts):
            return self.no_solution()
        y_sizes, p_sizes = self.loss.sizes()
        caps = 1.0 / np.maximum(self.facts.column_maxima(1.0 / y_sizes), 1.0)
        tau, sigma = diagonal_steps(self.facts, Pair(caps, p_sizes))
        own = self.loss.own_steps(sigma)
        steps = Pair(np.concatenate([tau, own.x]), own.p)
        start = Pair(np.concatenate([caps / caps.sum(), self.loss.own_start()]), 0.0 * own.p)
        # With no multipliers the bound is that of consistent facts, which iterates only approach.
        self.record_dual(self.loss.least_multipliers())
        return self.solution(*iterate_with_restarts(self, start, steps, limit))
