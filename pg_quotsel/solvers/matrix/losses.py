"""The losses between y = Ax and the facts b, in the form that the primal-dual iteration needs.

A loss may bring variables e of its own. Its rows in the iteration are then y followed by Ee.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from pg_quotsel.arrays import Floats
from pg_quotsel.operators import conjugate_epigraph, quotient_epigraph
from pg_quotsel.operators.divergence import Divergence
from pg_quotsel.operators.quotient import quotient, shrink_rows
from pg_quotsel.solvers.matrix.feasibility import always_negative, zero_rows
from pg_quotsel.solvers.matrix.matrices import Matrix
from pg_quotsel.solvers.matrix.primal_dual import Pair
from pg_quotsel.solvers.matrix.projections import project_ball

_NOTHING = np.zeros(0)


class Loss(ABC):
    """A convex loss, by default with no variables of its own."""

    def __init__(self, b: Floats) -> None:
        self.b = b

    def is_infeasible(self, matrix: Matrix) -> bool:
        """Tell whether the loss of Ax is certainly infinite for every distribution x."""
        return False

    def sizes(self) -> tuple[Floats, Floats]:
        """Return the expected size of each y, and of its multiplier."""
        return np.ones_like(self.b), np.ones_like(self.b)

    def own_start(self) -> Floats:
        """Return the first e."""
        return _NOTHING

    def own_steps(self, sigma: Floats) -> Pair:
        """Given the steps of the rows y, return those of e and of all the rows."""
        return Pair(_NOTHING, sigma)

    def own_rows(self, own: Floats) -> Floats:
        """Return Ee."""
        return own

    def own_prices(self, q: Floats) -> Floats:
        """Return E'q."""
        return q

    def own_prox(self, own: Floats, tau: Floats) -> Floats:
        """Return the prox of the terms in e alone."""
        return own

    def reference(self, own: Floats) -> Floats:
        """Return what y is compared with."""
        return self.b

    def least_multipliers(self) -> Floats:
        """Return the point nearest to 0 that `lower_bound` takes."""
        return np.zeros_like(self.b)

    @abstractmethod
    def __call__(self, y: Floats, own: Floats) -> float:
        """Return the loss."""

    @abstractmethod
    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        """Return the prox of the conjugate, on all the rows."""

    @abstractmethod
    def lower_bound(self, p: Floats, floor: float) -> float:
        """Bound the optimum, given a p from `dual_prox` and the least of p'Ax + entropy term."""


class AbsoluteError(Loss):
    """sum |y - b|."""

    def __call__(self, y: Floats, own: Floats) -> float:
        return float(np.abs(y - self.b).sum())

    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        return np.clip(p - sigma * self.b, -1.0, 1.0)

    def lower_bound(self, p: Floats, floor: float) -> float:
        return floor - float(p @ self.b)


class SquaredError(Loss):
    """sum (y - b)²."""

    def __call__(self, y: Floats, own: Floats) -> float:
        return float(np.square(y - self.b).sum())

    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        return (p - sigma * self.b) / (1.0 + 0.5 * sigma)

    def lower_bound(self, p: Floats, floor: float) -> float:
        return floor - float(p @ (self.b + 0.25 * p))


class _QuotientLoss(Loss):
    def is_infeasible(self, matrix: Matrix) -> bool:
        return any(zero.any() for zero in zero_rows(matrix))

    def sizes(self) -> tuple[Floats, Floats]:
        return self.b, 1.0 / self.b


class QuotientSum(_QuotientLoss):
    """Q1(y, b)."""

    def __call__(self, y: Floats, own: Floats) -> float:
        return float(quotient(y, self.b).sum())

    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        y = shrink_rows(np.array([p / sigma, 1.0 / sigma, self.b]))[0]
        return np.asarray(np.minimum(p - sigma * y, 1.0 / self.b))

    def lower_bound(self, p: Floats, floor: float) -> float:
        pull = -p * self.b
        return floor + float(np.where(pull > 1.0, 2.0 * np.sqrt(np.abs(pull)), 1.0 + pull).sum())


class WorstQuotient(_QuotientLoss):
    """Q∞(y, b), as the least level ξ that puts every (y_k, ξ) in the epigraph of q(·, b_k)."""

    def own_start(self) -> Floats:
        return np.ones(1)

    def own_steps(self, sigma: Floats) -> Pair:
        return Pair(np.array([0.99 / len(sigma)]), np.concatenate([sigma, np.ones_like(sigma)]))

    def own_rows(self, own: Floats) -> Floats:
        return np.repeat(own, len(self.b))

    def own_prices(self, q: Floats) -> Floats:
        return np.asarray(q.sum(keepdims=True))

    def own_prox(self, own: Floats, tau: Floats) -> Floats:
        return own - tau

    def __call__(self, y: Floats, own: Floats) -> float:
        return float(quotient(y, self.b).max())

    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        (y, level), (y_step, level_step) = (p / sigma).reshape(2, -1), sigma.reshape(2, -1)
        # Stretching y and b alike makes the metric of the two steps Euclidean.
        stretch = np.sqrt(y_step / level_step)
        nearest = quotient_epigraph.project_rows(np.array([stretch * y, level, stretch * self.b]))
        nearest[0] /= stretch
        return p - sigma * nearest.ravel()

    def lower_bound(self, p: Floats, floor: float) -> float:
        # At the level ξ, p'y is at most rise ξ - fall / ξ, and it has to reach the floor.
        scaled = p[: len(self.b)] * self.b
        rise, fall = np.maximum(scaled, 0.0).sum(), np.maximum(-scaled, 0.0).sum()
        root = math.sqrt(floor * floor + 4.0 * rise * fall)
        if floor < 0.0:
            return max(float(2.0 * fall / (root - floor)), 1.0)
        return max(float((floor + root) / (2.0 * rise)), 1.0) if rise > 0.0 else 1.0


class DivergenceToBall(Loss):
    """The divergence D(y, e), where e is any vector within a ball around b."""

    def __init__(self, b: Floats, divergence: Divergence, radius: float, order: float) -> None:
        super().__init__(b)
        self._divergence, self._radius, self._order = divergence, radius, order

    def is_infeasible(self, matrix: Matrix) -> bool:
        # Every Φ is infinite at a negative y. Jeffreys's is at y = 0 too, unless e is 0 there.
        forced = zero_rows(matrix) if self._divergence.name == "jeffreys" else ()
        distances = (np.linalg.norm(self.b * zero, self._order) for zero in forced)
        return any(distance > self._radius for distance in distances) or always_negative(matrix)

    def sizes(self) -> tuple[Floats, Floats]:
        reach = self.b + self._radius
        return np.maximum(reach, reach.min(where=reach > 0.0, initial=1.0)), np.ones_like(self.b)

    def own_start(self) -> Floats:
        return self.b

    def own_steps(self, sigma: Floats) -> Pair:
        # The prox of Φ takes one step for both of its arguments.
        return Pair(0.99 / sigma, np.tile(sigma, 2))

    def own_prox(self, own: Floats, tau: Floats) -> Floats:
        return self.b + project_ball(own - self.b, tau, self._radius, self._order)

    def reference(self, own: Floats) -> Floats:
        # b is not negative, so this stays in the ball.
        return np.maximum(own, 0.0)

    def least_multipliers(self) -> Floats:
        origin = np.zeros(2 * len(self.b))
        return self.dual_prox(origin, origin + 1.0)

    def __call__(self, y: Floats, own: Floats) -> float:
        return float(self._divergence(y, self.reference(own)).sum())

    def dual_prox(self, p: Floats, sigma: Floats) -> Floats:
        # The conjugate of Φ is the indicator of epi φ*, mirrored in its second coordinate.
        mirror = np.array([[1.0], [-1.0]])
        nearest = conjugate_epigraph.project_rows(
            self._divergence.generator, mirror * p.reshape(2, -1)
        )
        return np.ravel(mirror * nearest)

    def lower_bound(self, p: Floats, floor: float) -> float:
        q = p[len(self.b) :]
        dual_order = {1: math.inf, 2: 2, math.inf: 1}[self._order]
        return floor + float(q @ self.b - self._radius * np.linalg.norm(q, dual_order))
