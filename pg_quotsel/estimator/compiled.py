"""The entry point through which the build has Numba compile the whole estimator."""

from pg_quotsel.estimator.entry import enter, workspace_at
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.estimator.workspace import RESERVE_BYTES
from pg_quotsel.kernels.primitives import memory
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point
from pg_quotsel.native.build import primitives, runtime

primitives.compile_on_demand(
    "pg_quotsel.estimator.", "pg_quotsel.synopsis.", "pg_quotsel.solvers.on_arrays"
)
primitives.read_at_run_time(tuning)


@entry_point("i64", "u8*", "i64")
def answer_request(workspace_address: int, request: Pointer, size: int) -> int:
    """Run `enter`. After an exception, call it again with a size of 0, which frees the arrays."""
    workspace = workspace_at(workspace_address)
    runtime.addresses()[runtime.ARENA] = workspace.arena
    runtime.addresses()[runtime.CONSTANTS] = workspace.tuning
    memory.reserve(runtime.arena(), workspace.reserve, RESERVE_BYTES)
    if size:
        enter(workspace_address, memory.address_of(request), size)
    memory.close_arena(runtime.arena())
    return 0
