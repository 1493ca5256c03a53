"""The projection onto the epigraph of a divergence's φ* (El Gheche et al. 2018, Section V)."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats, real
from pg_quotsel.kernels.algebra.divergences import Generator, offset, slope
from pg_quotsel.operators.divergence import Divergence, as_divergence
from pg_quotsel.operators.divergence_prox import unit_prox
from pg_quotsel.operators.elementwise import apply, compiled


@compiled
def project_rows(phi: Generator, rows: Floats) -> Floats:
    """Map the rows s and level to those of the projection, with no checks."""
    result = np.empty((2, rows.shape[1]))
    for i in range(rows.shape[1]):
        s, level = rows[0, i], rows[1, i]
        v, xi, t = unit_prox(phi, s, -level)
        # Where Moreau's identity would cancel, the point is read off the graph of φ* instead.
        result[0, i] = s - v if v <= 0.5 * abs(s) else slope(phi, t, 0.0)
        result[1, i] = level + xi if xi <= 0.5 * abs(level) else offset(phi, t, 0.0)
    return result


def project_conjugate_epigraph(
    divergence: Divergence | str, s: ArrayLike, level: ArrayLike
) -> tuple[Floats, Floats]:
    """Return the (s', level') nearest to (s, level) for which φ*(s') <= level'.

    It is (s - v, level + ξ), where (v, ξ) is the prox of Φ at (s, -level).
    """
    loop = partial(project_rows, as_divergence(divergence).generator)
    first, second = apply(loop, real(s, "s"), real(level, "level"))
    return first, second
