"""One connection to the user's database, on which every statement is read-only and undone."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import psycopg
from psycopg import sql
from psycopg.rows import dict_row

from pg_quotsel.experiment.measure.plans import Plan, Survey, read_plan, read_survey
from pg_quotsel.experiment.measure.results import Relation
from pg_quotsel.experiment.measure.statement import QueryFailed
from pg_quotsel.experiment.workload.injections import Injections
from pg_quotsel.experiment.workload.query import Setting, Values
from pg_quotsel.experiment.workload.recording import OWN_MARK
from pg_quotsel.experiment.workload.state import ROLE_SETTINGS
from pg_quotsel.experiment.workload.tokens import without_null_tests

Connect = Callable[[], psycopg.Connection[Any]]

_PLAN = "EXPLAIN (SUMMARY, FORMAT JSON)\n"
# Timing each node would slow some plans more than others.
_RUN = "EXPLAIN (ANALYZE, TIMING OFF, SUMMARY, FORMAT JSON)\n"
_PREPARED = "experiment"


class _MarkingCursor(psycopg.Cursor[Any]):
    def execute(self, query: Any, params: Any = None, **options: Any) -> Self:
        text = query if isinstance(query, str) else query.as_string(self)
        return super().execute(text + OWN_MARK, params, **options)


class Session:
    """`settings` hold in each of its transactions. `warnings` collects the server's."""

    def __init__(self, connect: Connect, settings: Mapping[str, str]) -> None:
        self.settings = dict(settings)
        self.warnings: list[str] = []
        self._connect = connect
        self._wrapper = ""
        self.open()

    def open(self) -> None:
        self.connection = self._connect()
        self.connection.autocommit = False
        self.connection.read_only = True
        self.connection.prepare_threshold = None
        self.connection.cursor_factory = _MarkingCursor
        self.connection.add_notice_handler(self._keep_warning)

    def close(self) -> None:
        self.connection.close()

    @contextmanager
    def transaction(
        self,
        settings: Mapping[str, str] | None = None,
        injections: Injections | None = None,
        workloads: Sequence[Setting] = (),
    ) -> Iterator[None]:
        """`settings` overrule the workload's own, which overrule the session's."""
        own = {setting.name: setting.value for setting in workloads}
        merged = {**self.settings, **own, **(settings or {})}
        # A role may lack the privileges for the rest, so it comes last.
        roles = [(name, merged.pop(name)) for name in ROLE_SETTINGS if name in merged]
        counts = [(sorted(aliases), rows) for aliases, rows in (injections or {}).items()]
        try:
            self._call_each("pg_catalog.set_config({}, {}, true)", merged.items())
            self._call_each("quotsel.inject({}, {})", counts)
            self._call_each("pg_catalog.set_config({}, {}, true)", roles)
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
        return read_plan(self._explain(_PLAN, query))

    def run(self, query: str) -> Plan:
        return read_plan(self._explain(_RUN, query))

    def survey(self, query: str) -> Survey:
        return read_survey(self._explain("EXPLAIN (VERBOSE, FORMAT JSON)\n", query))

    def prepare(self, query: str, types: Sequence[str]) -> None:
        """Prepare the one statement that `execution` calls."""
        self.connection.execute("DEALLOCATE ALL")
        self._send(f"PREPARE {_PREPARED} ({', '.join(types)}) AS\n", query)

    def parameter_types(self, query: str, declared: Sequence[str], count: int) -> list[str]:
        """A client tells the server its parameters' types, which no record has. Text is a guess."""
        types = [*declared, *["unknown"] * (count - len(declared))]
        while True:
            try:
                with self.connection.transaction():
                    self.prepare(without_null_tests(query), types)
                break
            except psycopg.errors.IndeterminateDatatype as error:
                number = re.search(r"\$(\d+)", error.diag.message_primary or "")
                if not number or types[int(number[1]) - 1] != "unknown":
                    raise
                types[int(number[1]) - 1] = "text"
        # With no modifier, bpchar would be spelt as character, which is one long.
        rows = self.connection.execute("""
            SELECT pg_catalog.format_type(type, -1) FROM pg_catalog.pg_prepared_statements,
                pg_catalog.unnest(parameter_types) WITH ORDINALITY AS listed (type, number)
            ORDER BY number""")
        return [name for (name,) in rows]

    def offset_of(self, error: psycopg.Error) -> int:
        """Return where the query that was last sent failed."""
        return max(int(error.diag.statement_position or 0) - 1 - len(self._wrapper), 0)

    def value(self, query: str) -> Any:
        return self._send("", query).fetchall()[0][0]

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

    def _explain(self, command: str, query: str) -> Any:
        [(plans,)] = self._send(command, query)
        if not plans or not isinstance(plans[0], dict):
            raise QueryFailed("it does nothing in this database, and has no plan")
        return plans[0]

    def _send(self, wrapper: str, query: str) -> psycopg.Cursor[Any]:
        self._wrapper = wrapper
        # Binary results need the extended protocol, in which the server refuses a second statement.
        return self.connection.execute(wrapper + query, binary=True)

    def _call_each(self, call: str, pairs: Iterable[tuple[object, object]]) -> None:
        calls = [sql.SQL("SELECT " + call).format(*pair) for pair in pairs]
        if calls:
            self.connection.execute(sql.SQL(OWN_MARK + "; ").join(calls))

    def _keep_warning(self, notice: psycopg.errors.Diagnostic) -> None:
        if notice.severity_nonlocalized == "WARNING" and notice.message_primary:
            self.warnings.append(notice.message_primary)


def describe_error(error: psycopg.Error) -> str:
    """Return the server's message and hint, without the wrapper that the query was sent in."""
    message = error.diag.message_primary or str(error).strip()
    return f"{message}. {error.diag.message_hint}" if error.diag.message_hint else message


def execution(values: Values) -> str:
    return f"EXECUTE {_PREPARED} ({', '.join(values)})"
