"""The infimal convolution of quadratics on intervals, in O(N log N) (Bayón et al. 2010).

At the marginal cost λ, term i supplies x_i(λ) = clip((λ - β_i) / (2 γ_i), m_i, M_i). The total ξ is
piecewise linear in λ, with a breakpoint wherever a term leaves m_i or reaches M_i, and λ is the
convolution's derivative. So one sweep over the 2N sorted breakpoints gives every piece.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pg_quotsel.arrays import Floats, broadcast, finite, positive, real
from pg_quotsel.errors import InvalidInput
from pg_quotsel.kernels.primitives.entry import scalar
from pg_quotsel.operators.elementwise import compiled

_EPSILON = 2.0**-52


@scalar
def _add(total: tuple[float, float], term: float) -> tuple[float, float]:
    """Add to a sum that is kept with its rounding error, so that terms can be taken out again."""
    rounded = total[0] + term
    absorbed = rounded - total[0]
    return rounded, total[1] + ((total[0] - (rounded - absorbed)) + (term - absorbed))


@compiled
def _breakpoints(
    beta: Floats, gamma: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Return each term's marginal costs at its two ends, side by side, and its dx/dλ."""
    costs, rates = np.empty(2 * len(beta)), np.empty(len(beta))
    for i in range(len(beta)):
        first = beta[i] + 2.0 * gamma[i] * lower[i]
        last = max(beta[i] + 2.0 * gamma[i] * upper[i], first + _EPSILON * abs(first))
        costs[2 * i], costs[2 * i + 1] = first, last
        # Unlike 1 / (2 γ), this rate fills the interval exactly between the rounded costs.
        rates[i] = (upper[i] - lower[i]) / (last - first) if last > first else 0.0
    return costs, rates


@compiled
def _sweep(
    order: NDArray[np.intp], costs: Floats, rates: Floats, least_total: float, least_value: float
) -> Floats:
    """Return rows with each piece's start, value, slope and dξ/dλ, and a column for the end."""
    pieces = np.empty((4, len(order)))
    # A loop that only gathers can have many cache misses in flight.
    for j in range(len(order)):
        pieces[2, j], pieces[3, j] = costs[order[j]], rates[order[j] >> 1]
    total, value, rate = (least_total, 0.0), (least_value, 0.0), (0.0, 0.0)
    count, free = 0, 0
    for j in range(len(order) - 1):
        sign = 1 - 2 * (order[j] & 1)
        free += sign * (pieces[3, j] > 0.0)
        rate = _add(rate, sign * pieces[3, j]) if free else (0.0, 0.0)
        cost, next_cost, supply = pieces[2, j], pieces[2, j + 1], rate[0] + rate[1]
        width = (next_cost - cost) * supply
        if width > 0.0:
            pieces[0, count], pieces[1, count] = total[0] + total[1], value[0] + value[1]
            pieces[2, count], pieces[3, count] = cost, supply
            total, value = _add(total, width), _add(value, 0.5 * (cost + next_cost) * width)
            count += 1
    pieces[0, count], pieces[1, count] = total[0] + total[1], value[0] + value[1]
    pieces[3, count] = np.inf
    return pieces[:, : count + 1]


class InfimalConvolution:
    """Ψ(ξ), the least of sum(α + β x + γ x²) over lower <= x <= upper with sum(x) = ξ.

    From `knots[j]` to `knots[j + 1]` it is `values[j] + slopes[j] d + curvatures[j] d²`, where d is
    ξ - `knots[j]`. Outside the knots it is infinite. The five arguments broadcast to one vector.
    """

    def __init__(
        self,
        alpha: ArrayLike,
        beta: ArrayLike,
        gamma: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
    ) -> None:
        terms = finite(alpha, "alpha"), finite(beta, "beta"), positive(gamma, "gamma")
        views = broadcast(*terms, finite(lower, "lower"), finite(upper, "upper"))
        if views[0].ndim != 1 or views[0].size == 0:
            raise InvalidInput(f"the terms must form a vector, not the shape {views[0].shape}")
        alpha, beta, gamma, lower, upper = (np.array(view) for view in views)
        if (lower > upper).any():
            raise InvalidInput(f"term {np.argmax(lower > upper)} has lower above upper")
        self._lower, self._upper = lower, upper
        self._costs, self._rates = _breakpoints(beta, gamma, lower, upper)
        least_value = (alpha + (beta + gamma * lower) * lower).sum()
        pieces = _sweep(np.argsort(self._costs), self._costs, self._rates, lower.sum(), least_value)
        if not all(np.isfinite(part).all() for part in (pieces[:2, -1], self._costs, self._rates)):
            raise InvalidInput("the convolution of these terms overflows")
        self.knots: Floats = pieces[0]
        self.values: Floats = pieces[1]
        self._slopes, self._curvatures = pieces[2], np.divide(0.5, pieces[3], out=pieces[3])
        self.slopes: Floats = self._slopes[:-1]
        self.curvatures: Floats = self._curvatures[:-1]

    def _locate(self, total: Floats) -> tuple[NDArray[np.intp], Floats, NDArray[np.bool_]]:
        """Return each total's piece, its distance into it, and whether it is outside them all."""
        inside = np.clip(total, self.knots[0], self.knots[-1])
        piece = np.searchsorted(self.knots, inside, side="right") - 1
        # Sums of the ends that were rounded in another order still count as inside.
        slack = 64.0 * _EPSILON * (np.abs(self._lower).sum() + np.abs(self._upper).sum())
        return piece, inside - self.knots[piece], np.abs(total - inside) > slack

    def __call__(self, total: ArrayLike) -> Floats:
        """Return Ψ at each total."""
        piece, into, outside = self._locate(real(total, "total"))
        value = self.values[piece] + (self._slopes[piece] + self._curvatures[piece] * into) * into
        return np.asarray(np.where(outside, np.inf, value))[()]

    def minimiser(self, total: ArrayLike) -> Floats:
        """Return the x that attains Ψ at each total, along a new last axis."""
        totals = finite(total, "total")[..., np.newaxis]
        piece, into, outside = self._locate(totals)
        if outside.any():
            ends = f"[{self.knots[0]}, {self.knots[-1]}]"
            raise InvalidInput(f"total {totals[outside][0]} is not in {ends}")
        # λ is left as a sum of two parts, since a nearly linear term needs the digits of both.
        beyond = (self._slopes[piece] - self._costs[::2]) + 2.0 * self._curvatures[piece] * into
        x = np.clip(self._lower + beyond * self._rates, self._lower, self._upper)
        return np.where(piece == len(self.slopes), self._upper, x)
