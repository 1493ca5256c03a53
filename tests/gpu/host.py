"""The device's phases compiled for the CPU, where they are fast enough to run to convergence."""

import numba

from pg_quotsel.solvers.pdhgmp.gpu.layout import GAP, TOLERANCE
from pg_quotsel.solvers.pdhgmp.gpu.phases import run_phase

_THREADS = 3


@numba.njit(error_model="numpy")
def _run(state, phases, steps):
    for problem in range(len(state.masks)):
        if state.scalars[problem, GAP] > state.scalars[problem, TOLERANCE]:
            for step in range(*steps):
                for phase in range(*phases):
                    # Backwards, so that a phase which relied on the order of threads would differ.
                    for thread in range(_THREADS - 1, -1, -1):
                        run_phase(state, problem, phase, step, thread, _THREADS)


class HostSolve:
    def __init__(self, arrays):
        self._state = arrays

    def run(self, phases, steps):
        _run(self._state, phases, steps)

    def rows(self):
        return self._state.rows

    def scalars(self):
        return self._state.scalars
