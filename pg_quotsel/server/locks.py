"""The locks that keep two writers from the same rows.

Upkeep never queues for one, so it cannot deadlock with a user.
"""

from pg_quotsel.server.runtime import query

# ROWS only keeps the table from being altered, as each of the others does too.
ROWS, SYNOPSIS, FACTS = range(-1, 2)


def lock(rel: int, part: int, *, wait: bool = True) -> bool:
    """Lock part of a table's state for the transaction. False means gone, or busy."""
    statement = "SELECT quotsel._lock($1, $2, $3) AS held"
    return bool(query(statement, "regclass int4 bool", rel, part, wait)[0]["held"])
