"""What the postmaster imports for its backends to inherit. It has no database to call."""

import gc
import sys

from pg_quotsel.estimator import answers
from pg_quotsel.guard import review  # noqa: F401
from pg_quotsel.native import library
from pg_quotsel.synopsis import format  # noqa: F401

# The JIT would take a minute, and start threads.
if library.current().ahead_of_time:
    answers.estimator()
    # Making plpy, with a class for each SQLSTATE, would be half of a connection's first estimate.
    if "plpy" in sys.builtin_module_names:
        from pg_quotsel.server import planner, runtime  # noqa: F401
# A collection would write to every object, and so have each backend copy them.
gc.freeze()
