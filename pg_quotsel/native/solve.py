"""The path that release 1.0 documented for these names."""

from pg_quotsel import combine, fit, repair
from pg_quotsel.checks import DEFAULT_TOLERANCE
from pg_quotsel.solvers.methods import METHODS

__all__ = ["DEFAULT_TOLERANCE", "METHODS", "combine", "fit", "repair"]
