"""The order of a solve's phases. All the threads must finish one before any starts the next."""

from pg_quotsel.solvers.pdhgmp.gpu.certificate import certify, price_atoms, summarise
from pg_quotsel.solvers.pdhgmp.gpu.iteration import (
    Array,
    device_function,
    multiply,
    step_dual,
    step_primal,
)
from pg_quotsel.solvers.pdhgmp.gpu.layout import ITERATIONS, MEAN, SIZE, X
from pg_quotsel.solvers.pdhgmp.gpu.restart import (
    finish_steps,
    restart_atoms,
    restart_rows,
    start_atoms,
)

START, PRIMAL, PRODUCT, DUAL, MEASURE, SUMMARISE, CERTIFY, RESIZE, SIZE_PRODUCT, STEPS = range(10)

# The phases, as bounds of a range, that open a solve, make an iteration, and end an epoch.
OPENING = START, PRIMAL
ITERATION = PRIMAL, MEASURE
EPOCH_END = MEASURE, STEPS + 1


@device_function
def run_phase(state: Array, problem: int, phase: int, step: int, first: int, stride: int) -> None:
    """Do one thread's part of a phase. `step` counts the iterations of the epoch from 0."""
    masks, rows, atoms = state.masks[problem], state.rows[problem], state.atoms[problem]
    partials, scalars = state.partials[problem], state.scalars[problem]
    if phase in (PRODUCT, MEASURE, SIZE_PRODUCT):
        field = X if phase == PRODUCT else MEAN if phase == MEASURE else SIZE
        multiply(masks, atoms[field], partials, first, stride)
    if phase == START:
        start_atoms(masks, rows, atoms, first, stride)
    elif phase == PRIMAL:
        step_primal(masks, rows, atoms, scalars, 1.0 / (step + 1), first, stride)
    elif phase == DUAL:
        step_dual(rows, partials, scalars, 1.0 / (step + 1), first, stride)
        if first == 0:
            scalars[ITERATIONS] += 1.0
    elif phase == MEASURE:
        price_atoms(masks, rows, atoms, first, stride)
    elif phase == SUMMARISE:
        summarise(rows, atoms, partials, first, stride)
    elif phase == CERTIFY and first == 0:
        certify(masks, rows, atoms, partials, scalars)
        restart_rows(rows, partials, scalars)
    elif phase == RESIZE:
        restart_atoms(masks, rows, atoms, scalars, first, stride)
    elif phase == STEPS:
        finish_steps(rows, partials, scalars, first, stride)
