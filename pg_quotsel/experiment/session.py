"""One connection to the user's database, on which every statement is read-only and undone."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg import sql
from psycopg.rows import dict_row

from pg_quotsel.experiment.injections import Injections
from pg_quotsel.experiment.plans import Plan, read_plan
from pg_quotsel.experiment.results import Relation

Connect = Callable[[], psycopg.Connection[Any]]

_PLAN = "EXPLAIN (SUMMARY, FORMAT JSON)\n"
# Timing each node would slow some plans more than others.
_RUN = "EXPLAIN (ANALYZE, TIMING OFF, SUMMARY, FORMAT JSON)\n"


class Session:
    """`settings` hold in each of its transactions. `warnings` collects the server's."""

    def __init__(self, connect: Connect, settings: Mapping[str, str]) -> None:
        self.settings = dict(settings)
        self.warnings: list[str] = []
        self.connection = connect()
        self.connection.autocommit = False
        self.connection.read_only = True
        self.connection.prepare_threshold = None
        self.connection.add_notice_handler(self._keep_warning)

    def close(self) -> None:
        self.connection.close()

    @contextmanager
    def transaction(
        self, settings: Mapping[str, str] | None = None, injections: Injections | None = None
    ) -> Iterator[None]:
        merged = {**self.settings, **(settings or {})}
        try:
            self._call_each("pg_catalog.set_config({}, {}, true)", merged.items())
            counts = [(sorted(aliases), rows) for aliases, rows in (injections or {}).items()]
            self._call_each("quotsel.inject({}, {})", counts)
            yield
        finally:
            # An error here would hide the one that broke the connection, or hide Ctrl-C.
            try:
                self.connection.rollback()
                if injections:
                    self.connection.execute("SELECT quotsel.clear_injections()")
                    self.connection.rollback()
            except psycopg.Error:
                self.close()

    def plan(self, query: str) -> Plan:
        return read_plan(self.value(_PLAN + query)[0])

    def run(self, query: str) -> Plan:
        return read_plan(self.value(_RUN + query)[0])

    def value(self, query: str) -> Any:
        # Binary results need the extended protocol, in which the server refuses a second statement.
        return self.connection.execute(query, binary=True).fetchall()[0][0]

    def trace(self, query: str, *, all_joins: bool = False) -> list[Relation]:
        """Return what pg_quotsel does for each scan and join."""
        # Version 1.0 of the extension has no column for the algorithm.
        statement = """
            SELECT relation, aliases, postgres_rows, quotsel_rows, method, reason, count_query,
                coalesce(facts, '[]') AS facts, to_jsonb(explained) ->> 'algorithm' AS algorithm
            FROM quotsel.explain(%s, %s) AS explained
        """
        rows = self.connection.cursor(row_factory=dict_row).execute(statement, [query, all_joins])
        return [Relation.from_row(row) for row in rows]

    def _call_each(self, call: str, pairs: Iterable[tuple[object, object]]) -> None:
        calls = [sql.SQL("SELECT " + call).format(*pair) for pair in pairs]
        if calls:
            self.connection.execute(sql.SQL("; ").join(calls))

    def _keep_warning(self, notice: psycopg.errors.Diagnostic) -> None:
        if notice.severity_nonlocalized == "WARNING" and notice.message_primary:
            self.warnings.append(notice.message_primary)


def describe_error(error: psycopg.Error) -> str:
    """Return the server's message and hint, without the wrapper that the query was sent in."""
    message = error.diag.message_primary or str(error).strip()
    return f"{message}. {error.diag.message_hint}" if error.diag.message_hint else message


def offset_of_error(error: psycopg.Error) -> int:
    """Return where in a query `Session.plan` failed."""
    return max(int(error.diag.statement_position or 0) - 1 - len(_PLAN), 0)
