"""The path that release 1.0 documented for these names."""

from pg_quotsel.kernels.synopsis.layout import *  # noqa: F403
