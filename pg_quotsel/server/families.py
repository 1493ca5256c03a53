"""Finding the tables that are enabled together: one that enable() named, and its descendants."""

from pg_quotsel.server.runtime import query

_ROOT = """
    WITH RECURSIVE lineage (ancestor, depth) AS (
        SELECT $1, 0 UNION SELECT inhparent, depth + 1 FROM lineage, pg_inherits
        WHERE inhrelid = ancestor)
    SELECT ancestor FROM lineage
    WHERE (SELECT true FROM quotsel._tables WHERE rel = ancestor) ORDER BY depth LIMIT 1"""


def root_of(rel: int) -> int | None:
    """Return the nearest enabled table among this one and its ancestors."""
    rows = query(_ROOT, "oid", rel)
    return int(rows[0]["ancestor"]) if rows else None


def parts_of(root: int) -> dict[int, list[bool]]:
    """Return each table that is enabled through this one, and its synopses' values of inherited."""
    parts: dict[int, list[bool]] = {root: []}
    statement = "SELECT rel::oid, inherited FROM quotsel._members WHERE root = $1 ORDER BY 1, 2"
    for row in query(statement, "regclass", root):
        parts.setdefault(row["rel"], []).append(row["inherited"])
    return parts
