"""The calls that pg_stat_statements has counted, from the view or from an export of it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import pglast
import psycopg
from pglast.stream import RawStream
from psycopg import sql

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.query import Query, Workload
from pg_quotsel.experiment.workload.recording import TOO_DEEP, Recording
from pg_quotsel.experiment.workload.state import unprepared
from pg_quotsel.experiment.workload.tabular import parse_count
from pg_quotsel.experiment.workload.tokens import words

VIEW = "pg_stat_statements"
# Any of these marks a table as an export, whose `rows` is a total over all calls.
_COLUMN = re.compile(r"calls|^(queryid|userid|dbid|toplevel)$|^(total|mean|shared_blks)_")
_COPY_ESCAPES = {"\\n": "\n", "\\r": "\r", "\\t": "\t", "\\\\": "\\"}
_HIDDEN = ("", "<insufficient privilege>")
_TIMES = ("total_exec_time", "total_time", "mean_exec_time", "mean_time")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*((?!\1)[.,]\d+)?")
_SQUASHED_LIST = "/*, ... */"


def is_export(columns: Iterable[str]) -> bool:
    return any(map(_COLUMN.search, columns))


def read_view(connection: psycopg.Connection[Any], recording: Recording) -> Workload:
    schema = connection.execute(
        "SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace"
        " WHERE extname = %s",
        [VIEW],
    ).fetchone()
    if schema is None:
        raise InvalidInput(
            f"{VIEW} is not in this database. Add it to shared_preload_libraries, restart, "
            f"and run: CREATE EXTENSION {VIEW}"
        )
    statement = sql.SQL("""
        SELECT to_jsonb(s) || jsonb_build_object('rolname', pg_get_userbyid(userid))
        FROM {} s ORDER BY total_exec_time DESC""")
    rows = connection.execute(statement.format(sql.Identifier(schema[0], VIEW)))
    read_rows(VIEW, enumerate((row for (row,) in rows), start=1), recording)
    workload = recording.workload()
    if not workload.queries:
        raise InvalidInput("\n".join([f"{VIEW} has no queries.", *workload.notes]))
    return workload


def read_rows(
    file: str, rows: Iterable[tuple[int, Mapping[str, Any]]], into: Recording, is_raw: bool = False
) -> None:
    """If the file `is_raw`, with no quoting, a query's text can imitate a row of any role."""
    for line, row in rows:
        cells = {
            name.replace(" ", "_"): "" if value is None else str(value).strip()
            for name, value in row.items()
        }
        text = cells.get("query", "")
        query = Query(text if file == VIEW else _unescaped(text), file=file, line=line)
        if "calls" not in cells:
            raise InvalidInput(
                f"{file} is from {VIEW}, but lacks the column calls. Export that too."
            )
        query = replace(query, calls=parse_count(cells["calls"], query.place, "calls"))
        if not query.calls or not into.is_wanted(
            cells.get("datname") or cells.get("dbid", ""), query
        ):
            continue
        login = None if is_raw else _role(row, into)
        query = replace(query, recorded_ms=_mean_ms(cells, query, into), login=login)
        if query.text in _HIDDEN:
            into.leave_out("only pg_read_all_stats may read", query.place, calls=query.calls)
        elif cells.get("toplevel", "").lower() in ("f", "false", "0"):
            into.leave_out("ran within another", query.place, calls=query.calls)
        else:
            try:
                _add(query, into)
            except RecursionError:
                into.leave_out(TOO_DEEP, query.place, calls=query.calls)


def _role(row: Mapping[str, Any], into: Recording) -> str | None:
    if name := row.get("rolname") or row.get("usename"):
        return str(name)
    user = str(row.get("userid") or "")
    if not user.isdigit():  # userid::regrole
        return re.sub(r'^"|"$|"(")', r"\1", user) or None
    # On another server, the same OID is another role's.
    return into.server.roles.get(user) if row.get("dbid") in into.database else None


def _unescaped(text: str) -> str:
    """Undo COPY's text format. The view's own texts have no strings to hold a backslash."""
    return re.sub(r"\\[nrt\\]", lambda escape: _COPY_ESCAPES[escape[0]], text)


def _add(query: Query, into: Recording) -> None:
    try:
        (statement,) = pglast.parse_sql(query.text)
    except (pglast.Error, ValueError):
        into.leave_out("could not be parsed, and may be cut short", query.place, calls=query.calls)
        return
    if isinstance(statement.stmt, pglast.ast.TransactionStmt):
        return
    if isinstance(statement.stmt, pglast.ast.PrepareStmt):
        query = unprepared(query, statement.stmt)
    if _SQUASHED_LIST in query.text:
        into.assume("A list's length is not recorded, so it has one item. See {}.", query.place)
    if re.search(r"search_path", query.text, re.IGNORECASE):
        into.assume(
            VIEW + " does not say which statements the search_path at {} was for.", query.place
        )
    into.add(replace(query, text=_plannable(query.text)))


def _plannable(text: str) -> str:
    """The view writes `interval $1` for a constant. Only pglast reads that, and prints a cast."""
    tokens = words(text)
    typed = (
        "IDENT",
        "INTERVAL",
        "TIME",
        "TIMESTAMP",
        "ZONE",
        "NUMERIC",
        "TEXT_P",
        "VARCHAR",
        "JSON",
    )
    if not any(a.name in typed and b.name == "PARAM" for a, b in pairwise(tokens)):
        return text
    try:
        return str(RawStream()(text))
    except RecursionError:
        return text


def _mean_ms(cells: Mapping[str, str], query: Query, into: Recording) -> float | None:
    """The time only ranks statements, so one that cannot be read does not stop the command."""
    names = [name for name in _TIMES if name in cells]
    for name in names:
        if (milliseconds := _milliseconds(cells[name])) is not None:
            return milliseconds / (query.calls if name.startswith("total") else 1)
    if names:
        into.assume(
            "The time at {}, which is not a plain number, so that statement ranks by its calls. "
            "Write times like 1234.5.",
            f"{query.place} is {cells[names[0]][:40]!r}",
        )
    return None


def _milliseconds(text: str) -> float | None:
    """Read a number as a spreadsheet shows it in any locale. 1,234 has two readings."""
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        return None
    # The server's own 1.234 is a fraction.
    if (grouped := _GROUPED.fullmatch(text)) and not re.fullmatch(r"\d+\.\d+", text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if re.fullmatch(r"\d+(\.\d*)?([eE][+-]?\d\d?)?", text) else None
