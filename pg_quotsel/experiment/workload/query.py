"""A workload is a list of queries, each with what is needed to run it as its author did."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import psycopg

# The plan cache makes this many custom plans, and weighs a generic one on the next call.
CUSTOM_PLANS = 5

# An SQL expression for each of $1, $2 and so on.
Values = tuple[str, ...]


@dataclass(frozen=True)
class Setting:
    """`place` is the file and line that set it."""

    name: str
    value: str
    place: str = field(default="", compare=False)


@dataclass(frozen=True)
class Query:
    """One statement. `file` and `line` say where its text begins, unless it was generated.

    Attributes:
        values: For its parameters. If it has some and this is None, it gets a generic plan.
        types: Those that PREPARE gave its first parameters.
        earlier: The values of its prepared statement's first calls, which decide whether this one
            gets a generic plan.
        calls: How many of the workload's calls it stands for.
        recorded: It is from a log or from pg_stat_statements, so nobody chose to run it again.
        login: The role that a record says ran it, before any SET ROLE. None if that is in doubt.
        recorded_ms: The mean time of those calls, as the server recorded it.
        shape: What it shares with the other samples of its statement.
        kind: A name under which to total it.
        refusal: Why it cannot be measured.
    """

    text: str
    true_rows: int | None = None
    file: str | None = field(default=None, compare=False)
    line: int = field(default=1, compare=False)
    values: Values | None = None
    types: tuple[str, ...] = ()
    earlier: tuple[Values, ...] = ()
    settings: tuple[Setting, ...] = ()
    calls: int = 1
    recorded: bool = False
    recorded_ms: float | None = None
    shape: str | None = None
    kind: str | None = None
    refusal: str | None = None
    login: str | None = None

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"


@dataclass
class Workload:
    """`notes` say what was left out or assumed in reading it."""

    queries: list[Query]
    notes: list[str] = field(default_factory=list)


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
