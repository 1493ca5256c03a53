"""Telling what kind of workload a file is, by its contents, and reading it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, takewhile
from pathlib import Path

import pglast

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import log_formats, stat_statements
from pg_quotsel.experiment.workload.log_prefix import has_known_prefix
from pg_quotsel.experiment.workload.logs import Logs
from pg_quotsel.experiment.workload.query import Query, Workload
from pg_quotsel.experiment.workload.recording import Recording
from pg_quotsel.experiment.workload.script import Scripts
from pg_quotsel.experiment.workload.server import Server
from pg_quotsel.experiment.workload.state import ConnectionState
from pg_quotsel.experiment.workload.tabular import (
    Row,
    find_header,
    is_unaligned,
    parse_count,
    read_table,
)
from pg_quotsel.experiment.workload.textfile import read_lines, read_text
from pg_quotsel.experiment.workload.tokens import count_parameters

_LINES_TO_RECOGNISE = 500
_TABLE_SUFFIXES = {".tsv", ".csv", ".json", ".jsonl"}
_SCRIPT_START = re.compile(r"(?i)\\|/\*|--\s|(select|with|set|prepare|begin|explain)\s")
_NOTHING_LOGGED = (
    " Statements are logged with log_min_duration_statement or log_statement, "
    "and are read only with lc_messages in English."
)


def read_workloads(
    paths: Sequence[Path], encoding: str | None = None, recording: Recording | None = None
) -> Workload:
    """Read scripts, folders of them, tables of queries, logs and exports of pg_stat_statements.

    The scripts are one psql's, so a SET in one holds in the next.
    """
    scripts, state, recording = Scripts(encoding), ConnectionState(), recording or Recording()
    logs = Logs(recording)
    queries: list[Query] = []
    hint = ""
    for path in chain.from_iterable(map(_files_in, paths)):
        head = list(islice(read_lines(path, encoding), _LINES_TO_RECOGNISE))
        if reader := _log_reader(path, head, recording.server):
            logs.read(str(path), reader(read_lines(path, encoding), recording.server))
            hint = _NOTHING_LOGGED
            continue
        # Any other file may have lines that end in a carriage return alone.
        head = [part for line in head for part in line.removesuffix("\r").split("\r")]
        rows = _read_rows(path, encoding) if _is_table(path, head) else None
        if rows and stat_statements.is_export(rows[0][1]):
            is_raw = is_unaligned(read_text(path, encoding).split("\n"), "query")
            stat_statements.read_rows(str(path), rows, recording, is_raw)
            continue
        _refuse_log(path, encoding)
        own = list(scripts.read(path) if rows is None else _counted_queries(path, rows))
        if rows is not None:
            _refuse_export(own)
        elif own and not _is_named_as_script(path):
            _refuse_other_text(own[0])
        queries += filter(None, map(state.follow, own))

    queries += state.never_executed()
    recorded = recording.workload()
    if not queries and not recorded.queries:
        named = ", ".join(map(str, paths))
        raise InvalidInput("\n".join([f"{named} has no queries.{hint}", *recorded.notes]))
    return Workload(queries + recorded.queries, recorded.notes)


def read_tsv(path: Path, encoding: str | None = None) -> list[Query]:
    """Read the columns `rows` and `query`. The header is optional, and a count may be empty."""
    return list(_counted_queries(path, _read_rows(path, encoding)))


def _read_rows(path: Path, encoding: str | None) -> list[tuple[int, Row]]:
    return list(read_table(path, ("rows", "query"), encoding, key="query"))


def _log_reader(path: Path, head: Sequence[str], server: Server) -> log_formats.Reader | None:
    """A script may quote a log, and a table's query may imitate one. What comes first decides."""
    first = next((line for line in head if line.strip()), "")
    # A prefix may have quotes, or begin as a comment does.
    unindented = next((line for line in head if line.strip() and line[0] != "\t"), "")
    is_stderr = (
        not _is_named_as_script(path)
        and not _is_table(path, head)
        and has_known_prefix(unindented, server)
    )
    if not is_stderr and (
        _SCRIPT_START.match(first) or _has_header(list(takewhile(_is_no_entry, head)))
    ):
        return None
    reader = log_formats.recognise(str(path), head, is_stderr)
    starts = [part for part in first.split("\r") if not _is_no_entry(part)]
    if len(starts) > 1 and (len(head) == 1 if reader else not _is_named_as_script(path)):
        raise InvalidInput(f"{path} has only carriage returns, and a log's lines end in line feeds")
    return reader


def _is_no_entry(line: str) -> bool:
    return not log_formats.first_sign([line])


def _refuse_log(path: Path, encoding: str | None) -> None:
    """The user's own queries run with the user's rights, so a log must never pass for them."""
    if not _is_named_as_script(path) and (
        line := log_formats.first_sign(read_lines(path, encoding))
    ):
        raise InvalidInput(
            f"{path}, line {line} looks like a log's, but the file does not begin as a log in "
            "English does. Delete what is before its first entry. If it is a script, name it *.sql."
        )


def _refuse_export(queries: Iterable[Query]) -> None:
    """Nor must an export of pg_stat_statements, which has a parameter for each constant."""
    for query in queries:
        is_prepare = query.text.lower().startswith("prepare")
        if query.true_rows is not None and not is_prepare and count_parameters(query.text):
            raise InvalidInput(
                f"{query.place}: a query with parameters cannot have a row count. "
                "An export of pg_stat_statements needs its header, with the column calls."
            )


def _refuse_other_text(first: Query) -> None:
    """Nor must a log or an export in a layout that is not known."""
    try:
        pglast.split(first.text)
    except pglast.Error as error:
        raise InvalidInput(
            f"{first.place} begins no log, no table with a header, and no SQL: {error.args[0]}.\n"
            "An export of pg_stat_statements needs a header of plain names, with query and calls. "
            "If this is a script, name it *.sql."
        ) from None


def _is_named_as_script(path: Path) -> bool:
    return ".sql" in (suffix.lower() for suffix in path.suffixes[-2:])


def _has_header(head: Sequence[str]) -> bool:
    _, _, names = find_header(head, ["query"]) or (0, "", [])
    is_known = "rows" in names or stat_statements.is_export(names)
    return is_known and all(re.fullmatch(r"\w*", name) for name in names)


def _is_table(path: Path, head: Sequence[str]) -> bool:
    if _TABLE_SUFFIXES & {suffix.lower() for suffix in path.suffixes[-2:]}:
        return True
    # A script that reads pg_stat_statements can have a line like its header, but not as its first.
    if _has_header(head[:1] if _is_named_as_script(path) else head):
        return True
    return any(re.match(r'\s*(-\[ RECORD 1 \]|\[?\s*\{\s*")', line) for line in head[:1])


def _counted_queries(path: Path, rows: Iterable[tuple[int, Row]]) -> Iterator[Query]:
    for line, row in rows:
        place = f"{path}, line {line}"
        if "query" not in row:
            raise InvalidInput(f"{place}: this is no entry of a server log, and has no key 'query'")
        if "rows" not in row:
            raise InvalidInput(f"{path} needs the column rows or calls, beside query")
        if stat_statements.is_export(re.split(r"\W+", row["rows"].lower())):
            raise InvalidInput(
                f"{path} is from pg_stat_statements, but lacks the column query. Export that too."
            )
        if not row["query"]:
            raise InvalidInput(f"{place}: expected a row count, a tab and a query")
        count = parse_count(row["rows"], place, "rows") if row["rows"] else None
        yield Query(row["query"], count, str(path), line)


def _files_in(path: Path) -> list[Path]:
    """List a folder's scripts as a person would, with 2.sql before 10.sql, and no hidden ones."""
    if not path.is_dir():
        return [path]
    scripts = [
        file
        for file in path.rglob("*.[sS][qQ][lL]")
        if file.is_file() and not any(p.startswith(".") for p in file.relative_to(path).parts)
    ]
    if not scripts:
        raise InvalidInput(
            f"{path} has no queries in .sql files. Name logs one by one, as in *.log"
        )
    return sorted(scripts, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), str(file)))
