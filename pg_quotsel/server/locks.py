"""The locks that keep two stewards from the same rows.

Upkeep never waits for one, so it can neither hold up a user nor deadlock with one.
"""

from pg_quotsel.server.runtime import query

SYNOPSIS, FACTS = range(2)


def lock(rel: int, part: int, *, wait: bool = True) -> bool:
    """Lock part of a table's state for the transaction. False means gone, or busy."""
    statement = "SELECT quotsel._lock($1, $2, $3) AS held"
    return bool(query(statement, "oid int4 bool", rel, part, wait)[0]["held"])
