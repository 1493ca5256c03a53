"""Every change to the stored state. This runs as the extension's owner, with a safe search_path.

The hook has checked that a user owns the table, but not the arguments that they sent.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any

import plpy

from pg_quotsel.errors import InvalidInput
from pg_quotsel.server import fact_store, postponed, rebuild, synopsis_store
from pg_quotsel.server.families import parts_of, root_of
from pg_quotsel.server.locks import FACTS, ROWS, SYNOPSIS, lock
from pg_quotsel.server.runtime import query, sql_function, version

DEFAULT_BUDGET_KB, BUDGET_RANGE = 1900, (32, 256 * 1024)
DEFAULT_SAMPLE_ROWS, SAMPLE_RANGE = 10_000, (1, 50_000)
_REFRESH_ATTEMPTS = 40

Options = dict[str, Any]


def _attnums(rel: int, columns: list[str] | None) -> list[int] | None:
    if columns is None:
        return None
    if not columns or not all(isinstance(name, str) for name in columns):
        raise InvalidInput("columns must be a list of one or more names, or NULL for all")
    statement = """SELECT attname::text, attnum FROM pg_attribute
        WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped"""
    known = {row["attname"]: row["attnum"] for row in query(statement, "oid", rel)}
    for name in columns:
        if name not in known:
            plpy.error(f'the table has no column "{name}"', sqlstate="42703")
    return sorted({known[name] for name in columns})


def _checked_limits(options: Options) -> list[int | None]:
    limits = {"budget_kb": BUDGET_RANGE, "sample_rows": SAMPLE_RANGE}
    for name, (least, most) in limits.items():
        value = options.get(name)
        if value is not None and not least <= value <= most:
            raise InvalidInput(f"{name} must be between {least} and {most}, not {value}")
    return [options.get(name) for name in limits]


def _needs_analyze(rel: int, options: Options, _: Any) -> bool:
    """Refuse bad arguments before any slow work, and say if the table has no statistics."""
    _attnums(rel, options.get("columns"))
    _checked_limits(options)
    statement = "SELECT NOT EXISTS (SELECT FROM pg_statistic WHERE starelid = $1) AS missing"
    return bool(query(statement, "oid", rel)[0]["missing"])


def _enable(rel: int, options: Options, _: Any) -> list[int]:
    """Return the other tables that the caller should have refreshed."""
    lock(rel, SYNOPSIS)
    query(
        f"""INSERT INTO quotsel._tables AS old
        VALUES ($1, $2, $3, coalesce($4, {DEFAULT_BUDGET_KB}), coalesce($5, {DEFAULT_SAMPLE_ROWS}))
        ON CONFLICT (rel) DO UPDATE SET columns = coalesce($2, old.columns), build = $3,
            budget_kb = coalesce($4, old.budget_kb), sample_rows = coalesce($5, old.sample_rows)""",
        "regclass int2[] bool int4 int4",
        *(rel, _attnums(rel, options.get("columns")), options["build"], *_checked_limits(options)),
    )
    if options.get("columns"):
        for member in parts_of(rel):
            fact_store.delete_learnt_outside(member, options["columns"])
    if options.get("purge"):
        _purge_orphans()
    if options.get("later"):
        return []
    rebuild.rebuild_family(rel)
    return rebuild.referenced_by(rel)


def _disable(rel: int, _options: Options, _: Any) -> bool:
    """Return whether the table was enabled."""
    family = parts_of(rel)
    for member in family:
        lock(member, ROWS, SYNOPSIS, FACTS)
    if query("DELETE FROM quotsel._tables WHERE rel = $1", "oid", rel).nrows():
        for member in family:
            _erase(member)
        return True
    if (root := root_of(rel)) is not None:
        name = query("SELECT $1::text AS name", "regclass", root)[0]["name"]
        message, hint = f"the table is enabled through {name}", "Disable that table."
        plpy.error(message, hint=hint, sqlstate="55000")
    return False


def _erase(rel: int) -> None:
    synopsis_store.delete(rel)
    fact_store.delete(rel)


def _purge_orphans() -> None:
    """Erase what concerns tables that were detached, or dropped without the library loaded."""
    query(
        """DELETE FROM quotsel._tables WHERE rel IN (SELECT rel FROM quotsel._tables
        WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = rel) FOR UPDATE SKIP LOCKED)""",
        "",
    )
    stores = ["quotsel._facts", *synopsis_store.tables()]
    statement = f"""{" UNION ".join(f"SELECT rel::oid FROM {store}" for store in stores)}
        EXCEPT SELECT rel::oid FROM quotsel._members EXCEPT SELECT rel::oid FROM quotsel._tables"""
    for row in query(statement, ""):
        _erase(row["rel"])
    if version() >= (1, 2):
        postponed.expire()


def _set_rows(rel: int, options: Options, conjunct: Options) -> None:
    rows, table_rows = float(options["rows"]), options.get("table_rows") or conjunct["table_rows"]
    if not math.isfinite(rows) or rows < 0:
        raise InvalidInput(f"rows must be finite and not negative, not {rows}")
    if not 0 < table_rows < math.inf:
        raise InvalidInput(f"the table cannot have {table_rows} rows")
    count = {**conjunct, "rows": rows, "table_rows": table_rows}
    fact_store.declare(count, restored="table_rows" in options)


def _forget(rel: int, _options: Options, conjunct: Options | None) -> int:
    lock(rel, ROWS, FACTS)
    return fact_store.delete(rel) if conjunct is None else fact_store.delete_one(conjunct)


def _refresh_in_turn(rel: int, _options: Options, _: Any) -> bool:
    # The worker may be rebuilding it from older rows. Polling, unlike waiting, cannot deadlock.
    for _attempt in range(_REFRESH_ATTEMPTS):
        if lock(rel, SYNOPSIS, wait=False):
            break
        query("SELECT pg_sleep(0.05)", "")
    return rebuild.rebuild_if_free(rel, must_log=True)


def _refresh_referenced(rel: int, options: Options, _: Any) -> None:
    statement = """SELECT oid FROM pg_class WHERE oid = ANY ($2)
        AND relowner = (SELECT relowner FROM pg_class WHERE oid = $1)"""
    for row in query(statement, "oid oid[]", rel, options["tables"]):
        rebuild.rebuild_if_free(row["oid"], must_log=True)


def _choose(_rel: int, options: Options, _: Any) -> None:
    if options["choice"] == "auto":
        query("DELETE FROM quotsel._choices WHERE queryid = $1", "int8", options["queryid"])
        return
    statement = """INSERT INTO quotsel._choices VALUES ($1, $2, now())
        ON CONFLICT (queryid) DO UPDATE SET planner = $2, chosen_at = now()"""
    query(statement, "int8 text", options["queryid"], options["choice"])


def _sweep(_rel: int, _options: Options, _: Any) -> list[int]:
    _purge_orphans()
    return rebuild.due()


_ACTIONS: dict[str, Callable[[int, Options, Any], object]] = {
    "needs_analyze": _needs_analyze,
    "enable": _enable,
    "disable": _disable,
    "set_rows": _set_rows,
    "forget": _forget,
    "learn": lambda _rel, _options, counts: fact_store.learn(counts, wait=True),
    "feedback": lambda _rel, _options, batches: fact_store.learn(
        [count for counts in batches for count in counts], wait=False
    ),
    "refresh": lambda rel, _options, _: rebuild.rebuild_if_free(rel, must_log=True),
    "refresh_in_turn": _refresh_in_turn,
    "refresh_referenced": _refresh_referenced,
    "renew": lambda rel, _options, _: rebuild.rebuild_if_free(rel, must_log=False),
    "choose": _choose,
    "sweep": _sweep,
    "postpone": lambda _rel, entry, role: postponed.postpone(entry, role),
    "resume": lambda rel, _options, with_facts: postponed.resume(rel, with_facts),
}


@sql_function
def act(action: str, rel: int, arguments: str | None, observations: str | None) -> str | None:
    """Do one action. Its arguments, observations and answer are JSON."""
    answer = _ACTIONS[action](
        rel, json.loads(arguments or "{}"), json.loads(observations or "null")
    )
    return None if answer is None else json.dumps(answer)
