"""The SQL functions that change what is stored. They run as their caller, and ask the writer."""

from __future__ import annotations

import json
import time
from typing import Any

import plpy

from pg_quotsel.server import publications
from pg_quotsel.server.runtime import query, require, version

# The formats of a dump's entry. Before version 1.2, a materialized view's had the first.
OF_TABLE, OF_VIEW = 1, 2
# A table that several of so many refer to is rebuilt once for them all, while it still sees them.
BATCH_TABLES = 20
# enable_schema() reports after so many tables or seconds, whichever comes first.
PROGRESS_TABLES, PROGRESS_SECONDS = 100, 10


def _manage(rel: str, action: str, predicate: str | None = None, **arguments: object) -> Any:
    require(rel=rel)
    statement = "SELECT quotsel._manage($1, $2, $3, $4) AS answer"
    rows = query(
        statement, "regclass text text text", rel, action, json.dumps(arguments), predicate
    )
    return json.loads(rows[0]["answer"] or "null")


def enable(
    rel: str, columns: list[str] | None, build: bool, budget_kb: int | None, sample_rows: int | None
) -> None:
    require(build=build, columns=columns or [])
    options = {"columns": columns, "budget_kb": budget_kb, "sample_rows": sample_rows}
    _manage(rel, "refresh_referenced", tables=_enable(rel, build, purge=True, **options))
    plpy.notice(f"enabled {rel}: {_built(rel)['built']}")
    _warn_of_setup()


def enable_schema(schema: str) -> list[dict[str, Any]]:
    require(schema=schema)
    if schema.isdigit() or schema == "-":  # how an OID that no schema has is written
        plpy.error(f"schema with OID {schema} does not exist", sqlstate="3F000")
    if schema in ("pg_catalog", "pg_toast", "information_schema", "quotsel"):
        plpy.error(f"schema {schema} does not hold users' tables", sqlstate="42809")
    tables = query("SELECT * FROM quotsel._own_tables($1)", "regnamespace", schema)
    # One that is enabled keeps its arguments, since build => false may be for privacy.
    _enable_all([table["rel"] for table in tables if not table["enabled"]])
    if tables:
        _warn_of_setup()
    else:
        plpy.notice(f"schema {schema} has no table of yours to enable")
    # Enabling one table may rebuild another, so they are described last.
    return [{**_built(table["rel"]), "was_enabled": table["enabled"]} for table in tables]


def _enable_all(tables: list[str]) -> None:
    reported_at = time.monotonic()
    referenced: dict[int, str] = {}
    for done, rel in enumerate(tables, 1):
        # The search for orphans goes through every enabled table, so it is made once.
        referenced |= dict.fromkeys(_enable(rel, True, purge=done == 1), rel)
        if done % BATCH_TABLES == 0 or done == len(tables):
            for other, referring in referenced.items():
                _manage(referring, "refresh_referenced", tables=[other])
            referenced.clear()
        if done % PROGRESS_TABLES == 0 or time.monotonic() - reported_at > PROGRESS_SECONDS:
            plpy.notice(f"enabled {done} of {len(tables)} tables")
            reported_at = time.monotonic()


def _enable(rel: str, build: bool, **options: object) -> Any:
    if _manage(rel, "needs_analyze", None, **options) and build:
        _manage(rel, "analyze")
    return _manage(rel, "enable", None, build=build, **options)


def _built(rel: str) -> dict[str, Any]:
    statement = """SELECT relation, build, synopses, synopsis_bytes, sample_rows, pairs,
        pg_catalog.pg_size_pretty(synopsis_bytes) AS size
        FROM quotsel.enabled_tables WHERE relation OPERATOR(pg_catalog.=) $1"""
    row = query(statement, "regclass", rel)[0]
    if not row["synopses"]:
        why = "until it has rows and is analyzed" if row["build"] else "as asked"
        return {**row, "built": f"no synopsis, {why}"}
    what = "a synopsis" if row["synopses"] == 1 else f"{row['synopses']} synopses"
    rows, pairs = (
        f"{row[name]} {noun}{'s' * (row[name] != 1)}"
        for name, noun in (("sample_rows", "sampled row"), ("pairs", "dependent pair"))
    )
    return {**row, "built": f"{what} of {row['size']}, with {rows} and {pairs} of columns"}


def _warn_of_setup() -> None:
    if not query("SELECT quotsel._is_preloaded() AS yes", "")[0]["yes"]:
        plpy.warning(
            "pg_quotsel is not preloaded, so other connections may plan without it",
            hint="Add pg_quotsel to shared_preload_libraries and restart the server.",
        )
    if fault := publications.publication_fault():
        plpy.warning(fault, hint=publications.HINT)


def disable(rel: str) -> None:
    if not _manage(rel, "disable"):
        plpy.notice("the table is not enabled")


def set_rows(rel: str, predicate: str, rows: float) -> None:
    require(predicate=predicate, rows=rows)
    _manage(rel, "set_rows", predicate, rows=rows)


def forget(rel: str, predicate: str | None) -> int:
    return int(_manage(rel, "forget", predicate))


def learn(statement: str) -> list[dict[str, Any]]:
    require(query=statement)
    return _named(query("SELECT quotsel._learn($1) AS counts", "text", statement))


def relearn(rel: str, statement: str) -> list[dict[str, Any]]:
    require(rel=rel, query=statement)
    call = "SELECT quotsel._relearn($1, $2) AS counts"
    return _named(query(call, "regclass text", rel, statement))


def _named(learnt: Any) -> list[dict[str, Any]]:
    counts = json.loads(learnt[0]["counts"])
    for count in counts:
        names = query("SELECT $1::pg_catalog.regclass[] AS names", "oid[]", count["tables"])
        count["relation"] = ", ".join(names[0]["names"])
    return list(counts)


def restore(row: dict[str, Any]) -> str:
    """Act on one row of a dump, and keep it out of the table that it was copied to."""
    if row["format"] not in (OF_TABLE, OF_VIEW):
        plpy.error(f"this dump of pg_quotsel has unknown format {row['format']}", sqlstate="0A000")
    try:
        with plpy.subtransaction():
            if _postpone(row):
                return "SKIP"
            if row["predicate"] is None:
                options = {name: row[name] for name in ("build", "budget_kb", "sample_rows")}
                # The table's rows may not be back yet. Its next ANALYZE builds the synopsis.
                _manage(row["relation"], "enable", columns=row["columns"], later=True, **options)
            else:
                counts = {name: row[name] for name in ("rows", "table_rows")}
                _manage(row["relation"], "set_rows", row["predicate"], **counts)
    except plpy.spiexceptions.QueryCanceled:
        raise
    except plpy.SPIError as error:
        # A partial restore lacks some tables, and must keep what concerns the others.
        plpy.warning(f"pg_quotsel did not restore an entry for {row['relation']}: {error}")
    return "SKIP"


def _postpone(row: dict[str, Any]) -> bool:
    """Keep an entry whose relation does not exist, since a materialized view may come last."""
    name = row["relation"]
    statement = "SELECT pg_catalog.to_regclass($1) IS NULL AND quotsel._postpone($2) AS kept"
    if version() < (1, 2) or not query(statement, "text text", name, json.dumps(row))[0]["kept"]:
        return False
    if row["format"] == OF_VIEW:
        plpy.notice(f"pg_quotsel keeps an entry until {name} is created")
    else:
        message = f"pg_quotsel did not restore an entry for {name}: it does not exist"
        plpy.warning(message, detail="A materialized view of that name will still get it.")
    return True
