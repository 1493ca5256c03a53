"""The locks that keep two writers from the same rows.

Upkeep never queues for one, so it cannot deadlock with a user.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import plpy

from pg_quotsel.server.runtime import query

# ROWS keeps the table from being altered. The others keep out only writers of that part.
# NAME is taken on a hash, for a view that does not exist yet.
ROWS, SYNOPSIS, FACTS, NAME = range(-1, 3)


def lock(rel: int, *parts: int, wait: bool = True) -> bool:
    """Lock parts of a table's state for the transaction. False means gone, or busy."""
    statement = "SELECT quotsel._lock($1, $2, $3) AS held"
    return all(query(statement, "regclass int4 bool", rel, p, wait)[0]["held"] for p in parts)


class _Release(Exception):
    """Rolls a subtransaction back."""


@contextmanager
def released_afterwards() -> Iterator[None]:
    """Let go of the locks that a block takes. Whatever it writes is undone too."""
    with suppress(_Release), plpy.subtransaction():
        yield
        raise _Release
