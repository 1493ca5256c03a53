"""A dump's entries for a materialized view that is not yet there. See upkeep/postponed.c."""

import json
from typing import Any

from pg_quotsel.server.locks import NAME, lock
from pg_quotsel.server.runtime import query

Entry = dict[str, Any]


def postpone(entry: Entry, role: int) -> bool | None:
    """Keep an entry if the role could create its view. That bounds what a stranger can store."""
    place = """SELECT oid, part[2] AS name, (hashname(part[2]::name) # oid::int4)::oid AS hash
        FROM pg_namespace, parse_ident($1) part WHERE cardinality(part) = 2 AND nspname = part[1]
            AND has_schema_privilege($2, oid, 'CREATE')"""
    keep = """INSERT INTO quotsel._postponed (schema, name, restored_by, restored_at, entry)
        SELECT $1, $2, $3, now(), $4
        WHERE NOT EXISTS (SELECT FROM pg_class WHERE (relnamespace, relname) = ($1, $2))"""
    for view in query(place, "text oid", entry["relation"], role):
        lock(view["hash"], NAME)
        values = view["oid"], view["name"], role, json.dumps(entry)
        return bool(query(keep, "oid name oid jsonb", *values).nrows()) or None
    return None


def resume(rel: int, with_facts: bool) -> list[Entry] | None:
    """Take out the entries for a view, if whoever restored them has its owner's privileges."""
    statement = """WITH taken AS (
            DELETE FROM quotsel._postponed USING pg_class c
            WHERE c.oid = $1 AND (schema, name) = (relnamespace, relname)
                AND ($2 OR entry ->> 'predicate' IS NULL)
                AND EXISTS (SELECT FROM pg_roles r
                    WHERE r.oid = restored_by AND pg_has_role(r.oid, relowner, 'USAGE'))
            RETURNING entry)
        SELECT entry::text FROM taken ORDER BY entry ->> 'predicate' NULLS FIRST"""
    return [
        json.loads(row["entry"]) for row in query(statement, "oid bool", rel, with_facts)
    ] or None


def expire() -> None:
    """Forget the entries of tables that a partial restore left out."""
    query(
        """DELETE FROM quotsel._postponed WHERE id IN (SELECT id FROM quotsel._postponed
        WHERE restored_at < now() - interval '7 days' AND NOT EXISTS (
            SELECT FROM pg_class WHERE (relnamespace, relname, relkind) = (schema, name, 'm'))
        FOR UPDATE SKIP LOCKED)""",
        "",
    )
