"""The solvers as SQL functions."""

from __future__ import annotations

import math

import plpy

from pg_quotsel.native import solve
from pg_quotsel.server.runtime import require, sql_function


def quotient(given: float, repaired: float) -> float:
    """Return how far apart two selectivities are, as a factor."""
    low, high = sorted((given, repaired))
    return high / low if low else math.inf if high else 1.0


def _warn_unless_converged(status: str, gap: float) -> None:
    if status != "converged":
        plpy.warning(f"the solve did not converge: {status}, with a gap of {gap:.3g}")


@sql_function
def repair(
    conjuncts: list[int],
    selectivities: list[float],
    method: str,
    tolerance: float,
    weights: list[float] | None,
    device: str,
) -> list[tuple[int, float, float, float, str, float]]:
    require(conjuncts=conjuncts, selectivities=selectivities, method=method, tolerance=tolerance)
    result = solve.repair(conjuncts, selectivities, weights, method, tolerance)
    _warn_unless_converged(result.status, result.gap)
    return [
        (conjunct, given, repaired, quotient(given, repaired), result.status, result.gap)
        for conjunct, given, repaired in zip(conjuncts, selectivities, result.repaired, strict=True)
    ]


@sql_function
def combine(conjuncts: list[int], selectivities: list[float], target: int, method: str) -> float:
    require(conjuncts=conjuncts, selectivities=selectivities, target=target, method=method)
    result = solve.combine(conjuncts, selectivities, target, method)
    _warn_unless_converged(result.status, result.gap)
    return result.selectivity
