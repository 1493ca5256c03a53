"""The six divergences of El Gheche, Chierchia and Pesquet (2018): their values and conjugates."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats, finite, one_number, real
from pg_quotsel.checks import one_of
from pg_quotsel.errors import InvalidInput
from pg_quotsel.kernels.algebra import divergences
from pg_quotsel.kernels.algebra.divergences import Generator
from pg_quotsel.kernels.algebra.families import JEFFREYS, KULLBACK_LEIBLER, POWER
from pg_quotsel.operators.elementwise import apply, compiled

_GENERATORS = {
    "kl": Generator(KULLBACK_LEIBLER, 1.0, 1.0, 1.0),
    "jeffreys": Generator(JEFFREYS, 1.0, 1.0, 1.0),
    "hellinger": Generator(POWER, 0.5, -2.0, 1.0),
    "chi2": Generator(POWER, 2.0, 1.0, 1.0),
    "renyi": Generator(POWER, 2.0, 1.0, 0.0),
    "ialpha": Generator(POWER, 0.5, -1.0, 1.0),
}
_ORDERS = {"renyi": (1.0, math.inf), "ialpha": (0.0, 1.0)}
_WITH_KAPPA = ("kl", "renyi", "ialpha")


@compiled
def _value_rows(phi: Generator, rows: Floats) -> Floats:
    result = np.empty((1, rows.shape[1]))
    for i in range(rows.shape[1]):
        v, xi = rows[0, i], rows[1, i]
        if v < 0.0 or xi < 0.0:
            result[0, i] = math.inf
            continue
        near = 0.5 * xi < v < 2.0 * xi
        t = math.log1p((v - xi) / xi) if near else math.log(v) - math.log(xi)
        # Φ is homogeneous, so it is the inner product of (v, ξ) with its gradient.
        first = v * divergences.slope(phi, t, 0.0) if v > 0.0 else 0.0
        result[0, i] = first - (xi * divergences.offset(phi, t, 0.0) if xi > 0.0 else 0.0)
    return result


@compiled
def _conjugate_rows(phi: Generator, rows: Floats) -> Floats:
    result = np.empty((1, rows.shape[1]))
    for i in range(rows.shape[1]):
        t = divergences.log_ratio_at_slope(phi, rows[0, i])
        result[0, i] = divergences.offset(phi, t, 0.0)
    return result


@dataclass(frozen=True)
class Divergence:
    """One term Φ(v, ξ) = ξ φ(v / ξ) of a divergence, for v, ξ >= 0.

    kl         v log(v / ξ) + κ (ξ - v)                     κ = 1
    jeffreys   (v - ξ) log(v / ξ)
    hellinger  (√v - √ξ)²
    chi2       (v - ξ)² / ξ
    renyi      v^α ξ^(1-α) - κ (α v + (1 - α) ξ)            κ = 0, α = 2, and any α > 1
    ialpha     κ (α v + (1 - α) ξ) - v^α ξ^(1-α)            κ = 1, α = 1/2, and any 0 < α < 1
    """

    name: str
    alpha: float | None = None
    kappa: float | None = None

    def __post_init__(self) -> None:
        one_of(_GENERATORS, self.name, "divergence")
        for parameter, owners in (("alpha", _ORDERS), ("kappa", _WITH_KAPPA)):
            value = getattr(self, parameter)
            if value is not None and self.name not in owners:
                raise InvalidInput(f"{self.name} has no {parameter}")
            if value is not None:
                one_number(finite, value, parameter)
        if self.alpha is not None:
            low, high = _ORDERS[self.name]
            if not low < self.alpha < high:
                raise InvalidInput(
                    f"{self.name} needs {low:g} < alpha < {high:g}, not {self.alpha}"
                )

    @cached_property
    def generator(self) -> Generator:
        """φ, as the kernels take it."""
        default = _GENERATORS[self.name]
        return default._replace(
            alpha=default.alpha if self.alpha is None else float(self.alpha),
            kappa=default.kappa if self.kappa is None else float(self.kappa),
        )

    def __call__(self, v: ArrayLike, xi: ArrayLike) -> Floats:
        """Return Φ(v, ξ), which is infinite outside its domain."""
        return apply(partial(_value_rows, self.generator), real(v, "v"), real(xi, "xi"))[0]

    def conjugate(self, slope: ArrayLike) -> Floats:
        """Return φ*(s), the supremum of s r - φ(r) over r >= 0 (the paper's Table I)."""
        return apply(partial(_conjugate_rows, self.generator), real(slope, "slope"))[0]


def as_divergence(divergence: Divergence | str) -> Divergence:
    """Accept a name for the divergence with its default parameters."""
    return divergence if isinstance(divergence, Divergence) else Divergence(divergence)
