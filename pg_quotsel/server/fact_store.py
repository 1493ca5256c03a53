"""Writing declared and learnt counts, as planner_hook/upkeep/observation.c describes them."""

from typing import Any

from pg_quotsel.errors import TooLarge
from pg_quotsel.server.families import root_of
from pg_quotsel.server.locks import FACTS, ROWS, lock
from pg_quotsel.server.runtime import query

# Bounds the size of a fact, as quotsel.max_facts bounds their number.
MAX_CONJUNCT_LENGTH = 8192
_HIGHEST_MAX_FACTS = 100_000

Count = dict[str, Any]

_ID = "md5($3::text)::uuid"
_UPSERT = f"""
    INSERT INTO quotsel._facts AS old
    VALUES ($1, $2, {_ID}, $4, $3, $5, $6, $7, $8, $9, $10, $11, quotsel._changes($1),
        clock_timestamp())
    ON CONFLICT (rel, inherited, id) DO UPDATE
    SET (format, conjunct, declared, rows, estimated, table_rows, changes, recorded_at) = (
        excluded.format, excluded.conjunct, excluded.declared, excluded.rows, excluded.estimated,
        excluded.table_rows, excluded.changes, excluded.recorded_at)
    WHERE excluded.declared OR NOT old.declared
    RETURNING CASE WHEN joined IS NULL THEN quotsel._spell(rel, conjunct) ELSE conjunct END"""

# A join's count is stored under one of its tables, and two may be dropped at once.
_DELETE = """
    DELETE FROM quotsel._facts WHERE ctid IN (
        SELECT ctid FROM quotsel._facts WHERE {} FOR UPDATE SKIP LOCKED)"""


def _identity(count: Count) -> tuple[int, bool, list[int]]:
    return count["rel"], count["inherited"], sorted(map(int, count["clauses"]))


def _conjunct(count: Count) -> str:
    return " AND ".join(count["clauses"].values())


def _store(count: Count, declared: bool) -> str | None:
    """Return the conjunct as SQL, or None if a declaration outranks this count."""
    rows = query(
        _UPSERT,
        "regclass bool int8[] int2 text int2[] regclass[] bool float8 float8 float8",
        *_identity(count),
        *(count["format"], _conjunct(count), count["columns"], count.get("joined"), declared),
        *(count["rows"], None if declared else count["estimated"], count["table_rows"]),
    )
    return str(rows[0]["conjunct"]) if rows else None


def declare(count: Count, *, restored: bool) -> None:
    """Store a count that stays until it is forgotten.

    A dump may come from a server with a higher limit, so a restore has the highest that can be set.
    """
    if len(_conjunct(count)) > MAX_CONJUNCT_LENGTH:
        raise TooLarge(f"a stored predicate has at most {MAX_CONJUNCT_LENGTH} characters")
    lock(count["rel"], ROWS, FACTS)
    _store(count, declared=True)
    statement = """SELECT count(*) AS stored, current_setting('quotsel.max_facts')::int AS most
        FROM quotsel._facts WHERE rel = $1 AND declared"""
    row = query(statement, "oid", count["rel"])[0]
    most = _HIGHEST_MAX_FACTS if restored else row["most"]
    if row["stored"] > most:
        raise TooLarge(f"the table already has {most} declared facts (quotsel.max_facts)")


def _tables(count: Count) -> list[int]:
    return list(count.get("joined") or [count["rel"]])


def _still_enabled(tables: list[int]) -> set[int]:
    return {table for table in tables if root_of(table) is not None}


def learn(counts: list[Count], *, wait: bool) -> list[Count]:
    """Store observed counts, the oldest giving way. Return a row for each that was stored."""
    tables = sorted({table for count in counts for table in _tables(count)})
    usable = _still_enabled([table for table in tables if lock(table, ROWS, FACTS, wait=wait)])
    stored = []
    for count in {repr(_identity(count)): count for count in counts}.values():
        if usable.issuperset(_tables(count)) and len(_conjunct(count)) <= MAX_CONJUNCT_LENGTH:
            conjunct = _store(count, declared=False)
            if conjunct is not None:
                sizes = {name: count[name] for name in ("estimated", "rows")}
                stored.append({"tables": _tables(count), "conjunct": conjunct, **sizes})
    for table in usable:
        _trim(table)
    return stored


def _trim(rel: int) -> None:
    condition = """rel = $1 AND NOT declared AND (
        recorded_at < now() - current_setting('quotsel.fact_lifetime')::interval
        OR id IN (SELECT id FROM quotsel._facts WHERE rel = $1 AND NOT declared
            ORDER BY recorded_at DESC OFFSET current_setting('quotsel.max_facts')::int))"""
    query(_DELETE.format(condition), "regclass", rel)


def delete(rel: int) -> int:
    """Delete the facts about a table and its joins, and return how many there were."""
    return int(query(_DELETE.format("rel = $1 OR $1 = ANY (joined)"), "regclass", rel).nrows())


def delete_learnt_outside(rel: int, columns: list[str]) -> None:
    """Delete the learnt facts that may name another column. Those of joins do not list theirs."""
    condition = """NOT declared AND CASE WHEN joined IS NOT NULL THEN $1 = ANY (joined)
        ELSE rel = $1 AND NOT quotsel._column_names(rel, columns) <@ $2 END"""
    query(_DELETE.format(condition), "regclass text[]", rel, columns)


def delete_one(count: Count) -> int:
    condition = f"rel = $1 AND inherited = $2 AND id = {_ID}"
    return int(query(_DELETE.format(condition), "regclass bool int8[]", *_identity(count)).nrows())
