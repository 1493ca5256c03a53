"""What the postmaster imports for its backends to inherit. It has no database, and so no plpy."""

import gc

from pg_quotsel.estimator import answers
from pg_quotsel.guard import review  # noqa: F401
from pg_quotsel.native import library
from pg_quotsel.synopsis import format  # noqa: F401

# The JIT would take a minute, and start threads.
if library.current().ahead_of_time:
    answers.estimator()
# A collection would write to every object, and so have each backend copy them.
gc.freeze()
