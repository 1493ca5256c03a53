"""The path that release 1.0 documented for these names."""

from pg_quotsel.solvers.matrix.primal_dual import *  # noqa: F403
