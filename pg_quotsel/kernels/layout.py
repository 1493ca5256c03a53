"""The path under which releases 1.0 and 1.1 documented `pg_quotsel.synopsis.layout`."""

from pg_quotsel.synopsis.layout import *  # noqa: F403
