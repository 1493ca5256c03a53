"""A workload is a list of queries, each with its true row count where that is known."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import psycopg

from pg_quotsel.errors import InvalidInput


@dataclass(frozen=True)
class Query:
    text: str
    true_rows: int | None = None


def read_tsv(path: Path) -> list[Query]:
    """Read lines of a true row count, a tab and a query, under an optional `rows` header."""
    try:
        lines = path.read_text(encoding="utf-8-sig").split("\n")
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise InvalidInput(f"{path} is not UTF-8") from error
    queries = []
    for number, line in enumerate(lines, start=1):
        rows, _, text = (field.strip() for field in line.partition("\t"))
        if rows.isdecimal() and text:
            queries.append(Query(text, int(rows)))
        elif line.strip() and (number, rows) != (1, "rows"):
            raise InvalidInput(f"{path}, line {number}: expected a row count, a tab and a query")
    return queries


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
