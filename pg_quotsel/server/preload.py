"""What the postmaster runs for its backends to inherit. It has no database to call."""

import ctypes
import gc

from pg_quotsel.estimator.answers import estimator
from pg_quotsel.estimator.protocol import PROTOCOL
from pg_quotsel.guard import review  # noqa: F401
from pg_quotsel.kernels.codes import CANCELLED, FLAG_ADDRESS, HANDLER_ADDRESS, WATCH_LENGTH
from pg_quotsel.native import library
from pg_quotsel.server import runtime


def prepare(protocol: int, handler: int, pointer: int) -> None:
    """Get ready for the calls of planner_hook/python/direct.c, if they can be made.

    On an interrupt, kernels are to call the C function at `handler`, which cancels them through
    the pointer that is stored at `pointer`.
    """
    # The JIT would take a minute, and it or NumPy would start threads.
    if protocol == PROTOCOL and library.current().ahead_of_time and estimator().is_compiled:
        from pg_quotsel.server import planner  # noqa: F401

        estimator().rehearse()
        # Not a callback of ctypes: where writable code is forbidden, backends would share it.
        watch = (ctypes.c_int64 * WATCH_LENGTH).from_address(library.WATCH)
        watch[FLAG_ADDRESS], watch[HANDLER_ADDRESS] = ctypes.addressof(runtime.pending), handler
        ctypes.c_void_p.from_address(pointer).value = library.WATCH + 8 * CANCELLED
    # A collection would write to every object, and so have each backend copy them.
    gc.freeze()
