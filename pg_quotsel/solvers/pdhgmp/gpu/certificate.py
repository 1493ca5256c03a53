"""The objective and the lower bound of `problems.quotient`, at an epoch's mean on the device."""

import math

from pg_quotsel.kernels.algebra.quotient import quotient
from pg_quotsel.kernels.codes import Q1
from pg_quotsel.solvers.pdhgmp.gpu.iteration import (
    Array,
    column_product,
    device_function,
    row_total,
)
from pg_quotsel.solvers.pdhgmp.gpu.layout import (
    ANCHOR,
    GAP,
    INVERSE_LOAD,
    LOWER,
    MEAN,
    MOVEMENT,
    NORM,
    REPAIRED,
    SCALE,
    SELECTIVITY,
    SHORTFALL,
    STEP,
    UPPER,
    WEIGHT,
    WORST_SHORTFALL,
    P,
)


@device_function
def price_atoms(masks: Array, rows: Array, atoms: Array, first: int, stride: int) -> None:
    """Find how far each atom's reduced cost is below zero, for each unit of its load."""
    for atom in range(first, atoms.shape[1], stride):
        cost = column_product(masks, rows, P + MEAN, atom)
        atoms[SHORTFALL, atom] = -cost * atoms[INVERSE_LOAD, atom]


@device_function
def summarise(rows: Array, atoms: Array, partials: Array, first: int, stride: int) -> None:
    """Finish the product with the mean, and reduce each chunk of the atoms."""
    for row in range(first, rows.shape[1], stride):
        rows[SELECTIVITY, row] = row_total(partials, row)
    for chunk in range(first, partials.shape[1], stride):
        worst, movement = 0.0, 0.0
        for atom in range(chunk, atoms.shape[1], partials.shape[1]):
            worst = max(worst, atoms[SHORTFALL, atom])
            if atoms[STEP, atom] > 0.0:
                movement += (atoms[MEAN, atom] - atoms[ANCHOR, atom]) ** 2 / atoms[STEP, atom]
        partials[WORST_SHORTFALL, chunk], partials[MOVEMENT, chunk] = worst, movement


@device_function
def _keep_if_better(masks: Array, rows: Array, atoms: Array, scalars: Array) -> None:
    # Atom 0 is in no fact, so it takes up any error in the total mass that it can.
    mass = max(rows[SELECTIVITY, 0] - atoms[MEAN, 0], 1.0)
    summed, worst = 0.0, 0.0
    for row in range(1, rows.shape[1]):
        if rows[WEIGHT, row] > 0.0:
            error = quotient(rows[SELECTIVITY, row] * rows[SCALE, row] / mass, 1.0)
            summed += rows[WEIGHT, row] * error
            worst = max(worst, rows[WEIGHT, row] * (error - 1.0))
    value = summed if scalars[NORM] == Q1 else 1.0 + worst
    if value < scalars[UPPER]:
        scalars[UPPER] = value
        for row in range(rows.shape[1]):
            rows[REPAIRED, row] = rows[SELECTIVITY, row] / mass if masks[row] else 1.0


@device_function
def _sum_bound(rows: Array, floor: float, upper: float) -> float:
    """Return the least Q1 at which p'u can reach the floor."""
    for row in range(1, rows.shape[1]):
        weight, p = rows[WEIGHT, row], rows[P + MEAN, row]
        if p < -weight:
            floor += 2.0 * math.sqrt(-weight * p)
        elif p <= weight:
            floor += weight - p
        else:
            # Only rounding puts p above the weight, and weight * u is at most the objective.
            floor += (weight - p) * upper / weight
    return floor


@device_function
def _level_bound(rows: Array, floor: float, upper: float) -> float:
    """Return a Qinf below which p'u cannot reach the floor, by a tangent to its concave ceiling."""
    ceiling, rise = 0.0, 0.0
    for row in range(1, rows.shape[1]):
        weight, p = rows[WEIGHT, row], rows[P + MEAN, row]
        if weight > 0.0:
            allowed = 1.0 + (upper - 1.0) / weight
            ceiling += p * allowed if p > 0.0 else p / allowed
            rise += (p if p > 0.0 else -p / (allowed * allowed)) / weight
    return upper - (ceiling - floor) / rise if rise > 0.0 else 1.0


@device_function
def certify(masks: Array, rows: Array, atoms: Array, partials: Array, scalars: Array) -> None:
    """Update the best repair, the best bound and their gap. This is work for one thread."""
    _keep_if_better(masks, rows, atoms, scalars)
    upper, shortfall = scalars[UPPER], 0.0
    for chunk in range(partials.shape[1]):
        shortfall = max(shortfall, partials[WORST_SHORTFALL, chunk])
    # The loads of an optimum add up to 1 + sum(w u), which the objective limits.
    load = 1.0 + upper if scalars[NORM] == Q1 else rows.shape[1] * upper
    floor = -rows[P + MEAN, 0] - shortfall * load
    if scalars[NORM] == Q1:
        scalars[LOWER] = max(scalars[LOWER], _sum_bound(rows, floor, upper))
    else:
        scalars[LOWER] = max(scalars[LOWER], _level_bound(rows, floor, upper))
    scalars[GAP] = max(upper / scalars[LOWER] - 1.0, 0.0)
