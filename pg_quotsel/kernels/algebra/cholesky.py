"""Cholesky's factorisation M = U'U of a small dense matrix that may be nearly singular.

The order is a whole number of lanes. Rows are contiguous, and only the upper triangle is read.
"""

import math

from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    if_less,
    load,
    positions,
    spread,
    store,
    total,
)
from pg_quotsel.kernels.primitives.memory import advance

_PANEL = 4
# A pivot that has lost this much of its diagonal entry is rounding error.
_PIVOT_FLOOR = 1e-15


@kernel
def gather_gram(matrix: Pointer, order: int, sums: Pointer, masks: Pointer, count: int) -> None:
    """Set matrix = A diag(d) A' from the superset sums of d, padded with the identity."""
    for j in range(order):
        row = advance(matrix, j * order)
        store(row, order - WIDTH, spread(0.0))
        if j < count:
            mask = masks[j]
            for k in range(j & -WIDTH, count):
                row[k] = sums[mask | masks[k]]
        else:
            row[j] = 1.0


@kernel
def _update_panel(matrix: Pointer, order: int, top: int) -> None:
    """Subtract all finished rows from four more, which stay in registers meanwhile."""
    for column in range(top & -WIDTH, order, WIDTH):
        panel = advance(matrix, top * order + column)
        a, b = load(panel, 0), load(panel, order)
        c, d = load(panel, 2 * order), load(panel, 3 * order)
        for k in range(top):
            row = advance(matrix, k * order)
            finished = load(row, column)
            a -= row[top] * finished
            b -= row[top + 1] * finished
            c -= row[top + 2] * finished
            d -= row[top + 3] * finished
        store(panel, 0, a)
        store(panel, order, b)
        store(panel, 2 * order, c)
        store(panel, 3 * order, d)


@kernel
def factor(matrix: Pointer, order: int, inverse_pivots: Pointer, watch: Pointer) -> None:
    """Overwrite the matrix with the strict upper triangle of U, and store 1 / diag(U) apart.

    A row that depends on earlier ones gets an infinite pivot, so its unknown comes out as zero.
    """
    for j in range(order):
        inverse_pivots[j] = _PIVOT_FLOOR * matrix[j * order + j]
    for top in range(0, order, _PANEL):
        if interrupted(watch):
            return
        _update_panel(matrix, order, top)
        first = top & -WIDTH
        for j in range(top, top + _PANEL):
            row = advance(matrix, j * order)
            pivot = row[j]
            for k in range(top, j):
                pivot -= matrix[k * order + j] * matrix[k * order + j]
            scale = 1.0 / math.sqrt(pivot) if pivot > inverse_pivots[j] else 0.0
            inverse_pivots[j] = scale
            for column in range(first, order, WIDTH):
                entries = load(row, column)
                for k in range(top, j):
                    entries -= matrix[k * order + j] * load(matrix, k * order + column)
                store(row, column, if_less(j - column, positions(), entries * scale, 0.0))


@kernel
def solve(matrix: Pointer, order: int, inverse_pivots: Pointer, vector: Pointer) -> None:
    """Overwrite the vector with M^-1 vector, after `factor`."""
    for j in range(order):
        row = advance(matrix, j * order)
        value = vector[j] * inverse_pivots[j]
        for column in range(j & -WIDTH, order, WIDTH):
            store(vector, column, load(vector, column) - value * load(row, column))
    for first in range(order - WIDTH, -1, -WIDTH):
        # The unknowns of one vector stay in a register: a wide load of a narrow store would stall.
        forward = load(vector, first) * load(inverse_pivots, first)
        unknowns = spread(0.0)
        for lane in range(WIDTH - 1, -1, -1):
            row = advance(matrix, (first + lane) * order)
            known = spread(0.0)
            for column in range(first + WIDTH, order, WIDTH):
                known += load(row, column) * load(vector, column)
            rest = total(known + load(row, first) * unknowns)
            value = (forward - rest) * inverse_pivots[first + lane]
            unknowns = if_less(positions(), lane + 1, value, unknowns)
            unknowns = if_less(positions(), lane, 0.0, unknowns)
        store(vector, first, unknowns)
