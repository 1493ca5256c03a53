"""The quotient q(x, b) and its proximity operator (Moerkotte et al. 2015, Section 3.1)."""

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats, broadcast, positive, real
from pg_quotsel.kernels.algebra import quotient as scalars
from pg_quotsel.operators.elementwise import apply, compiled


def quotient(x: ArrayLike, b: ArrayLike = 1.0) -> Floats:
    """Return q(x, b) = max(x / b, b / x), which is infinite where x <= 0."""
    x, b = broadcast(real(x, "x"), positive(b, "b"))
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(x <= 0.0, np.inf, np.maximum(x / b, b / x))[()]


@compiled
def shrink_rows(rows: Floats) -> Floats:
    """Map the rows x, gamma and b to one row, with no checks."""
    result = np.empty((1, rows.shape[1]))
    for i in range(rows.shape[1]):
        result[0, i] = scalars.q_shrink(rows[0, i], rows[1, i], rows[2, i])
    return result


def q_shrink(x: ArrayLike, gamma: ArrayLike, b: ArrayLike = 1.0) -> Floats:
    """Return the t that minimises γ q(t, b) + (t - x)² / 2, which is also the prox of γ Q1.

    It is x - γ/b above b + γ/b, b down to b - γ/b, and below that the root of t²(t - x) = γ b.
    """
    return apply(shrink_rows, real(x, "x"), positive(gamma, "gamma"), positive(b, "b"))[0]
