"""Starting a solve on the device, and restarting it from the mean of an epoch with new steps.

As on the CPU, each step is a variable's size over its sum in the matrix scaled to the sizes.
"""

from pg_quotsel.kernels.codes import Q1
from pg_quotsel.solvers.pdhgmp.gpu.iteration import (
    Array,
    column_product,
    device_function,
    row_total,
)
from pg_quotsel.solvers.pdhgmp.gpu.layout import (
    ANCHOR,
    BALANCE,
    EMPTIES,
    INVERSE_LOAD,
    LEADING,
    LEAST_SIZE,
    MEAN,
    MOVEMENT,
    NORM,
    SCALE,
    SIZE,
    STEP,
    WEIGHT,
    XI,
    P,
    R,
    X,
)
from pg_quotsel.solvers.pdhgmp.gpu.schedule import rebalanced

# No size is taken below these multiples of an atom's first mass, of a weight and of the level 1.
_LEAST_MASS = 32.0
_LEAST_PRICE = 0.25
_LEAST_LEVEL = 0.5


@device_function
def start_atoms(masks: Array, rows: Array, atoms: Array, first: int, stride: int) -> None:
    """Give each atom a mass so small that no fact is exceeded, or none if a zero empties it."""
    for atom in range(first, atoms.shape[1], stride):
        crowding, allowed = 0.0, 1.0
        for row in range(masks.shape[0]):
            if atom & masks[row] == masks[row]:
                allowed *= 1.0 - rows[EMPTIES, row]
                sharing, rest = atoms.shape[1], int(masks[row])
                while rest:
                    sharing, rest = sharing // 2, rest & (rest - 1)
                crowding = max(crowding, sharing * rows[SCALE, row])
        atoms[MEAN, atom] = allowed / crowding
        atoms[LEAST_SIZE, atom] = _LEAST_MASS * allowed / crowding
        atoms[INVERSE_LOAD, atom] = allowed / column_product(masks, rows, WEIGHT, atom)


@device_function
def _rebalance(rows: Array, partials: Array, scalars: Array) -> None:
    """Shift the steps towards the side that moved further in the epoch."""
    primal, dual = row_total(partials, MOVEMENT), 0.0
    for row in range(rows.shape[1]):
        if rows[P + STEP, row] > 0.0:
            dual += (rows[P + MEAN, row] - rows[P + ANCHOR, row]) ** 2 / rows[P + STEP, row]
    scalars[BALANCE] = rebalanced(scalars[BALANCE], primal, dual)


@device_function
def restart_rows(rows: Array, partials: Array, scalars: Array) -> None:
    """Restart the multipliers and the level, leaving the size of p in its step. For one thread."""
    _rebalance(rows, partials, scalars)
    scalars[XI] = scalars[MEAN]
    level_size, level_sum = scalars[XI] + _LEAST_LEVEL, 0.0
    least = _LEAST_PRICE if scalars[NORM] == Q1 else _LEAST_PRICE / rows.shape[1]
    for row in range(rows.shape[1]):
        weight = rows[WEIGHT, row]
        for field in (P, R):
            mean = rows[field + MEAN, row]
            rows[field, row] = rows[field + LEADING, row] = rows[field + ANCHOR, row] = mean
            rows[field + STEP, row] = abs(mean) + least * weight
        if weight > 0.0:
            level_sum += rows[R + STEP, row] / weight
            rows[R + STEP, row] *= scalars[BALANCE] * weight / level_size
    scalars[STEP] = level_size / (scalars[BALANCE] * level_sum)


@device_function
def restart_atoms(
    masks: Array, rows: Array, atoms: Array, scalars: Array, first: int, stride: int
) -> None:
    """Restart the atoms, and set their sizes and steps."""
    for atom in range(first, atoms.shape[1], stride):
        atoms[X, atom] = atoms[ANCHOR, atom] = atoms[MEAN, atom]
        atoms[SIZE, atom] = atoms[MEAN, atom] + atoms[LEAST_SIZE, atom]
        column = column_product(masks, rows, P + STEP, atom)
        atoms[STEP, atom] = atoms[SIZE, atom] / (scalars[BALANCE] * column)


@device_function
def finish_steps(rows: Array, partials: Array, scalars: Array, first: int, stride: int) -> None:
    """Turn the size of each p into its step, given the partial sums of the atoms' sizes."""
    for row in range(first, rows.shape[1], stride):
        if rows[WEIGHT, row] > 0.0:
            rows[P + STEP, row] *= scalars[BALANCE] / (row_total(partials, row) * rows[SCALE, row])
