"""The projection onto the epigraph of q(·, b) (Moerkotte et al. 2015, Proposition 3.4)."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats, positive, real
from pg_quotsel.checks import one_of
from pg_quotsel.kernels.algebra.quotient import project_epigraph
from pg_quotsel.operators.elementwise import apply, compiled


@compiled
def project_rows(rows: Floats) -> Floats:
    """Map the rows u, zeta and b to the rows t and level by Newton's method, with no checks."""
    result = np.empty((2, rows.shape[1]))
    for i in range(rows.shape[1]):
        result[0, i], result[1, i] = project_epigraph(rows[0, i], rows[1, i], rows[2, i])
    return result


def _largest_cubic_root(p: Floats, q: Floats) -> Floats:
    """Solve y³ + p y + q = 0 by Cardano's formulas."""
    discriminant = (q / 2) ** 2 + (p / 3) ** 3
    first = np.cbrt(np.abs(q) / 2 + np.sqrt(discriminant))
    # The sum of the two cube roots, written as a quotient in which nothing cancels.
    only_root = -q / (first**2 + p / 3 + (p / (3 * first)) ** 2)
    radius = np.sqrt(-p / 3)
    largest_of_three = 2 * radius * np.cos(np.arccos(np.clip(-q / (2 * radius**3), -1, 1)) / 3)
    return np.asarray(np.where(discriminant > 0, only_root, largest_of_three))


def _positive_quadratic_root(linear: Floats, product: Floats) -> Floats:
    """Solve s² + linear s = product, where the product is positive."""
    larger = (np.abs(linear) + np.sqrt(linear**2 + 4 * product)) / 2
    return np.asarray(np.where(linear > 0, product / larger, larger))


def _positive_quartic_root(u: Floats, z: Floats) -> Floats:
    """Solve s⁴ - u s³ + z s - 1 = 0 by Ferrari's method.

    The cubic is the resolvent of the paper's Lemma 3.1 in depressed form. The lemma then adds three
    square roots, which loses a small root altogether. Here the cubic's root instead splits the
    quartic into (s² + p s - c)(s² + p' s + 1/c), and the first factor has the positive root.
    """
    c = _positive_quadratic_root(_largest_cubic_root(4 - u * z, (u - z) * (u + z)), np.ones_like(u))
    return _positive_quadratic_root((z - u * c) / (c + 1 / c), c)


def _project_rows_in_closed_form(rows: Floats) -> Floats:
    u, zeta, b = rows
    with np.errstate(all="ignore"):
        inside = (u > 0) & (np.maximum(u / b, b / u) <= zeta)
        corner = zeta - 1 <= -b * np.abs(u - b)
        level = (b * u + zeta) / (1 + b * b)
        t = np.sqrt(b) * _positive_quartic_root(u / np.sqrt(b), zeta / np.sqrt(b))
        on_hyperbola = np.array([t, b / t])
    candidates = [rows[:2], np.array([b, np.ones_like(b)]), np.array([b * level, level])]
    return np.select([inside, corner, u > b], candidates, on_hyperbola)


def project_quotient_epigraph(
    u: ArrayLike,
    zeta: ArrayLike,
    b: ArrayLike = 1.0,
    *,
    method: Literal["newton", "closed_form"] = "newton",
) -> tuple[Floats, Floats]:
    """Return the (t, level) nearest to (u, ζ) for which q(t, b) <= level.

    On the hyperbola level = b / t, the methods are two ways to solve t⁴ - u t³ + ζ b t = b².
    """
    loops = {"newton": project_rows, "closed_form": _project_rows_in_closed_form}
    loop = one_of(loops, method, "method")
    t, level = apply(loop, real(u, "u"), real(zeta, "zeta"), positive(b, "b"))
    return t, level
