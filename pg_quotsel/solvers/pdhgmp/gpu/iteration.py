"""One iteration of PDHGMp on the scaled facts, as work for any number of threads.

Each function handles the items `first`, `first + stride`, ... of one problem, and no two items
write to the same place. The products are the plain ones: each entry of A is tested from a mask.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

from numba.extending import register_jitable

from pg_quotsel.kernels.algebra.quotient import project_epigraph, q_shrink
from pg_quotsel.kernels.codes import Q1
from pg_quotsel.solvers.pdhgmp.gpu.layout import (
    LEADING,
    MEAN,
    NORM,
    SCALE,
    STEP,
    WEIGHT,
    XI,
    P,
    R,
    X,
)

Array: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])


def device_function(function: Function) -> Function:
    """Let a CUDA kernel call a function that stays plain Python for the simulator."""
    return cast(Function, register_jitable(function))


@device_function
def column_product(masks: Array, rows: Array, field: int, atom: int) -> float:
    """Return one entry of A'v, where v is a field divided by b."""
    total = 0.0
    for row in range(masks.shape[0]):
        if atom & masks[row] == masks[row]:
            total += rows[field, row] * rows[SCALE, row]
    return total


@device_function
def multiply(masks: Array, values: Array, partials: Array, first: int, stride: int) -> None:
    """Set the partial sums of A values. Neighbouring threads read neighbouring atoms."""
    chunks = partials.shape[1]
    for item in range(first, masks.shape[0] * chunks, stride):
        row, chunk = item // chunks, item % chunks
        mask, total = masks[row], 0.0
        for atom in range(chunk, values.shape[0], chunks):
            if atom & mask == mask:
                total += values[atom]
        partials[row, chunk] = total


@device_function
def row_total(partials: Array, row: int) -> float:
    """Finish a product, in a fixed order so that a solve can be repeated exactly."""
    total = 0.0
    for chunk in range(partials.shape[1]):
        total += partials[row, chunk]
    return total


@device_function
def step_primal(
    masks: Array, rows: Array, atoms: Array, scalars: Array, share: float, first: int, stride: int
) -> None:
    """Move the atoms and the level, and give them this share of their means."""
    for atom in range(first, atoms.shape[1], stride):
        price = column_product(masks, rows, P + LEADING, atom)
        atoms[X, atom] = max(atoms[X, atom] - atoms[STEP, atom] * price, 0.0)
        atoms[MEAN, atom] += share * (atoms[X, atom] - atoms[MEAN, atom])
    if first == 0 and scalars[NORM] != Q1:
        price = 1.0
        for row in range(1, masks.shape[0]):
            if rows[WEIGHT, row] > 0.0:
                price += rows[R + LEADING, row] / rows[WEIGHT, row]
        scalars[XI] = max(scalars[XI] - scalars[STEP] * price, 0.0)
        scalars[MEAN] += share * (scalars[XI] - scalars[MEAN])


@device_function
def _move_multiplier(rows: Array, field: int, row: int, value: float, share: float) -> None:
    rows[field + LEADING, row] = 2.0 * value - rows[field, row]
    rows[field + MEAN, row] += share * (value - rows[field + MEAN, row])
    rows[field, row] = value


@device_function
def step_dual(
    rows: Array, partials: Array, scalars: Array, share: float, first: int, stride: int
) -> None:
    """Move the multipliers, given the partial sums of Ax."""
    for row in range(first, rows.shape[1], stride):
        weight, sigma = rows[WEIGHT, row], rows[P + STEP, row]
        if weight == 0.0:
            continue
        u = row_total(partials, row) * rows[SCALE, row] + rows[P, row] / sigma
        if row == 0:
            nearest = 1.0
        elif scalars[NORM] == Q1:
            nearest = q_shrink(u, weight / sigma, 1.0)
        else:
            rho = rows[R + STEP, row]
            stretch, level = math.sqrt(sigma / rho), 1.0 + scalars[XI] / weight + rows[R, row] / rho
            stretched, nearest_level = project_epigraph(stretch * u, level, stretch)
            nearest = stretched / stretch
            _move_multiplier(rows, R, row, rho * (level - nearest_level), share)
        _move_multiplier(rows, P, row, sigma * (u - nearest), share)
