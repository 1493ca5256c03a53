"""A workload is a list of queries, each with its true row count where that is known."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import psycopg

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.sqlfile import read_statements
from pg_quotsel.experiment.tabular import read_table

_TABULAR_SUFFIXES = (".tsv", ".csv")


@dataclass(frozen=True)
class Query:
    """`file` and `line` say where the text begins, unless it was generated."""

    text: str
    true_rows: int | None = None
    file: str | None = field(default=None, compare=False)
    line: int = field(default=1, compare=False)


def read_workload(path: Path, encoding: str | None = None) -> list[Query]:
    """Read a script, a folder of .sql scripts, or a table of counts and queries."""
    if path.suffix.lower() in _TABULAR_SUFFIXES and not path.is_dir():
        queries = read_tsv(path, encoding)
    else:
        queries = [
            Query(text, file=str(script), line=line)
            for script in (_scripts_in(path) if path.is_dir() else [path])
            for line, text in read_statements(script, encoding)
        ]
    if not queries:
        raise InvalidInput(f"{path} has no queries" + " in .sql files" * path.is_dir())
    return queries


def read_tsv(path: Path, encoding: str | None = None) -> list[Query]:
    """Read the columns `rows` and `query`. The header is optional, and a count may be empty."""
    queries = []
    for line, (rows, text) in read_table(path, ("rows", "query"), encoding):
        place = f"{path}, line {line}"
        if not text:
            raise InvalidInput(f"{place}: expected a row count, a tab and a query")
        queries.append(Query(text, _parse_count(rows, place) if rows else None, str(path), line))
    return queries


def _parse_count(text: str, place: str) -> int:
    if re.fullmatch(r"\d{1,3}[.,]000", text):
        raise InvalidInput(
            f"{place}: {text!r} could be {text[:-4]} or {text[:-4]}000. Write it in digits alone."
        )
    if whole := re.fullmatch(r"(\d{1,19})([.,]0+)?", text):
        return int(whole[1])
    scientific = re.fullmatch(r"\d(\.\d+)?[eE]\+?[01]?\d", text)
    if scientific and float(text).is_integer():
        return int(float(text))
    # A count has no fraction, so groups of three digits are thousands in any locale.
    if re.fullmatch(r"[1-9]\d{0,2}([.,'’\s])\d{3}(\1\d{3}){0,5}", text):
        return int(re.sub(r"\D", "", text))
    raise InvalidInput(
        f"{place}: {text[:40]!r} is not a row count. Expected digits under the header "
        "'rows', and a query under 'query'."
    )


def _scripts_in(folder: Path) -> list[Path]:
    """List scripts as a person would, with 2.sql before 10.sql, and without hidden ones."""
    scripts = [
        path
        for path in folder.rglob("*.[sS][qQ][lL]")
        if path.is_file() and not any(p.startswith(".") for p in path.relative_to(folder).parts)
    ]
    return sorted(scripts, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def count_true_rows(connection: psycopg.Connection[Any], queries: Iterable[Query]) -> list[Query]:
    """Return the queries with their true row counts, running those that have none."""

    def counted(query: Query) -> Query:
        [(rows,)] = connection.execute(f"SELECT count(*) FROM ({query.text}\n) AS query")
        return replace(query, true_rows=rows)

    return [counted(query) if query.true_rows is None else query for query in queries]


def q_error(estimated_rows: float, true_rows: float) -> float:
    """Return the factor by which an estimate is off, with counts below one taken as one."""
    quotient = max(estimated_rows, 1) / max(true_rows, 1)
    return max(quotient, 1 / quotient)
