"""The two CUDA kernels: a block for each problem of a batch, or the whole grid for a large one."""

import warnings
from typing import Any

from numba import cuda

from pg_quotsel.solvers.pdhgmp.gpu.iteration import Array
from pg_quotsel.solvers.pdhgmp.gpu.layout import GAP, TOLERANCE, Arrays
from pg_quotsel.solvers.pdhgmp.gpu.phases import run_phase

THREADS_PER_BLOCK = 128
# A problem with more atoms than this is too much for one block.
BLOCK_ATOMS = 1 << 12
_MOST_BLOCKS = 1024


def in_blocks(state: Array, phases: tuple[int, int], steps: tuple[int, int]) -> None:
    """Run a range of phases for a range of steps, on the block's own problem."""
    problem = cuda.blockIdx.x
    # The gap changes only after a barrier, so the threads of a block all leave or all stay.
    if state.scalars[problem, GAP] <= state.scalars[problem, TOLERANCE]:
        return
    for step in range(steps[0], steps[1]):
        for phase in range(phases[0], phases[1]):
            run_phase(state, problem, phase, step, cuda.threadIdx.x, cuda.blockDim.x)
            cuda.syncthreads()


def across_grid(state: Array, phase: int, step: int) -> None:
    """Run one phase of the only problem. The end of the launch is the barrier."""
    run_phase(state, 0, phase, step, cuda.grid(1), cuda.gridsize(1))


_in_blocks, _across_grid = cuda.jit(in_blocks), cuda.jit(across_grid)


class DeviceSolve:
    """The arrays of `layout`, copied to the device."""

    def __init__(self, arrays: Arrays) -> None:
        self._state = Arrays(*map(cuda.to_device, arrays))
        self._problems, _, self._atoms = arrays.atoms.shape

    def run(self, phases: tuple[int, int], steps: tuple[int, int]) -> None:
        """Run a range of phases for a range of steps, and wait for them."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*GPU under-utilization")
            if self._atoms <= BLOCK_ATOMS:
                _in_blocks[self._problems, THREADS_PER_BLOCK](self._state, phases, steps)
            else:
                blocks = min(-(-self._atoms // THREADS_PER_BLOCK), _MOST_BLOCKS)
                for step in range(*steps):
                    for phase in range(*phases):
                        _across_grid[blocks, THREADS_PER_BLOCK](self._state, phase, step)
        cuda.synchronize()

    def rows(self) -> Any:
        """Copy the rows back."""
        return self._state.rows.copy_to_host()

    def scalars(self) -> Any:
        """Copy the scalars back."""
        return self._state.scalars.copy_to_host()
