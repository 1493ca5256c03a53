"""One connection to the user's database, on which every statement is read-only and undone."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Self

import psycopg
from psycopg import sql
from psycopg.pq import TransactionStatus

from pg_quotsel.experiment.measure import confinement, relay
from pg_quotsel.experiment.measure.confinement import Actor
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
_SET = "pg_catalog.set_config({}, {}, true)"
_UNTRACKED = f"SELECT pg_catalog.set_config('{relay.TRACK}', 'none', true)"
# Rows as arrays, since columns need not have distinct names.
_AS_JSON = """SELECT pg_catalog.json_agg(ARRAY(
    SELECT value FROM pg_catalog.json_each(pg_catalog.row_to_json(asked)))) FROM ({}) AS asked"""
# A workload's own setting would let our runs into the guard's ledger.
_GUARD = "quotsel.guard"
_STANDARD_STRINGS = {"standard_conforming_strings": "on"}
# For our own queries. With any other search_path, a user's function or operator could take the
# place of one that we call. They are no measurement, so a short --timeout must not end them.
CATALOG_ONLY = {"search_path": "pg_catalog, pg_temp", "statement_timeout": "1min"}


class _MarkingCursor(psycopg.Cursor[Any]):
    def execute(self, query: Any, params: Any = None, **options: Any) -> Self:
        text = query if isinstance(query, str) else query.as_string(self)
        return super().execute(text + OWN_MARK, params, **options)


class Session:
    """`settings` hold in each of its transactions. `warnings` collects the server's.

    A workload's text reaches the server only through `_send`, which runs it as the `actor`.
    """

    def __init__(self, connect: Connect, settings: Mapping[str, str]) -> None:
        self.settings = dict(settings)
        self.warnings: list[str] = []
        self._connect = connect
        self.actor: Actor | None = None
        self._workload_settings: list[str] = []
        self._wrapper = ""
        self.open()
        try:
            self.tracking = relay.find_tracking(self.connection)
        except BaseException:
            self.close()
            raise

    def open(self) -> None:
        self.connection = self._connect()
        self.connection.autocommit = False
        self.connection.read_only = True
        self.connection.prepare_threshold = None
        self.connection.cursor_factory = _MarkingCursor
        self.connection.add_notice_handler(self._keep_warning)

    def close(self) -> None:
        self.connection.close()

    def become(self, actor: Actor | None) -> None:
        """Have an open connection for that actor. With none, statements are the user's own.

        A rollback leaves prepared statements, advisory locks and what languages and extensions
        remember. So no two roles share a connection.
        """
        if actor != self.actor:
            self.close()
        self.actor = actor
        if self.connection.closed:
            self.open()

    @contextmanager
    def acting(self) -> Iterator[None]:
        """A confined actor's statements can be sent only within this."""
        with self._undone():
            if self.actor and self.actor.is_confined:
                if not self._is_in_transaction():
                    self.connection.read_only = False
                self._perform(self._texts(confinement.definition(self.actor)))
            # Otherwise no transaction has begun, and each later one is a whole one.
            yield

    @contextmanager
    def transaction(
        self,
        settings: Mapping[str, str | None] | None = None,
        injections: Injections | None = None,
        workloads: Sequence[Setting] = (),
    ) -> Iterator[None]:
        """`settings` overrule the workload's own, which overrule the session's. None resets."""
        # Otherwise a backslash in a logged value would let the next value be read as SQL.
        settings = {**(settings or {}), **(_STANDARD_STRINGS if self.actor else {})}
        theirs: dict[str, str | None] = {
            each.name: each.value for each in workloads if each.name not in (*settings, _GUARD)
        }
        ours = {**self.settings, **settings}
        # A role may lack the privileges for the rest, so it comes last.
        roles = {
            name: each.pop(name)
            for each in (ours, theirs)
            for name in ROLE_SETTINGS
            if name in each
        }
        if self.actor and self.actor.is_confined:
            self._workload_settings, theirs, roles = self._calls(_SET, theirs.items()), {}, {}
        elif self.actor:
            roles = {"role": self.actor.role}
        counts = [(sorted(aliases), rows) for aliases, rows in (injections or {}).items()]
        calls = self._calls(_SET, {**ours, **theirs}.items()) + self._calls(
            "quotsel.inject({}, {})", counts
        )
        calls += self._calls(_SET, [(name, roles[name]) for name in ROLE_SETTINGS if name in roles])
        with self._undone("SELECT quotsel.clear_injections()" if injections else None):
            self._perform(calls)
            yield

    def look_up(self, statement: str, values: Sequence[object] | None = None) -> list[Any]:
        """Return the rows of one of our own queries on the catalogs."""
        with self.transaction(CATALOG_ONLY):
            return self.connection.execute(statement, values).fetchall()

    def ask(
        self,
        statement: str,
        values: Sequence[object] | None = None,
        settings: Mapping[str, str | None] = CATALOG_ONLY,
    ) -> list[Any]:
        """Like `look_up`, but with values as JSON has them, and no entry in pg_stat_statements."""
        query = psycopg.ClientCursor(self.connection).mogrify(statement, values)
        with self.transaction(settings):
            return self._evaluate(_AS_JSON.format(query)) or []

    def plan(self, query: str) -> Plan:
        return read_plan(self._explain(_PLAN, query))

    def run(self, query: str) -> Plan:
        return read_plan(self._explain(_RUN, query))

    def survey(self, query: str) -> Survey:
        return read_survey(self._explain("EXPLAIN (VERBOSE, FORMAT JSON)\n", query))

    def prepare(self, query: str, types: Sequence[str]) -> None:
        """Prepare the one statement that `execution` calls."""
        self._perform(["DEALLOCATE ALL"])
        self._send(f"PREPARE {_PREPARED} ({', '.join(types)}) AS\n", query, has_value=False)

    def parameter_types(self, query: str, declared: Sequence[str], count: int) -> list[str]:
        """A client tells the server its parameters' types, which no record has. Text is a guess."""
        types = [*declared, *["unknown"] * (count - len(declared))]
        while True:
            try:
                with self._undone():
                    self.prepare(without_null_tests(query), types)
                break
            except psycopg.errors.IndeterminateDatatype as error:
                number = re.search(r"\$(\d+)", error.diag.message_primary or "")
                if not number or types[int(number[1]) - 1] != "unknown":
                    raise
                types[int(number[1]) - 1] = "text"
        # With no modifier, bpchar would be spelt as character, which is one long.
        names: list[str] = self.value(f"""
            SELECT pg_catalog.json_agg(pg_catalog.format_type(type, '-1') ORDER BY number)
            FROM pg_catalog.pg_prepared_statements,
                pg_catalog.unnest(parameter_types::pg_catalog.oid[])
                    WITH ORDINALITY AS listed (type, number)
            WHERE name OPERATOR(pg_catalog.=) '{_PREPARED}'""")
        return names

    def offset_of(self, error: psycopg.Error) -> int:
        """Return where the query that was last sent failed."""
        is_ours = (error.diag.internal_query or "").endswith(OWN_MARK)
        position = error.diag.internal_position if is_ours else error.diag.statement_position
        return max(int(position or 0) - 1 - len(self._wrapper), 0)

    def value(self, query: str) -> Any:
        """Return the one value of a query, which should be a number or JSON."""
        return self._send("", query)

    def count(self, query: str) -> int:
        """Run a `SELECT count(*) ...`, whatever count() the workload's search_path has."""
        return int(self.value("SELECT pg_catalog." + query.removeprefix("SELECT ")))

    def trace(self, query: str, *, all_joins: bool = False) -> list[Relation]:
        """Return what pg_quotsel does for each scan and join."""
        statement = sql.SQL("SELECT pg_catalog.json_agg(e) FROM quotsel.explain({}, {}) AS e")
        rows = self.value(statement.format(query, all_joins).as_string(self.connection))
        return [Relation.from_row(row) for row in rows or ()]

    def _explain(self, command: str, query: str) -> Any:
        plans = self._send(command, query)
        if not plans or not isinstance(plans[0], dict):
            raise QueryFailed("it does nothing in this database, and has no plan")
        return plans[0]

    def _send(self, wrapper: str, query: str, *, has_value: bool = True) -> Any:
        self._wrapper = wrapper
        if self.actor and self.actor.is_confined:
            statements = [each + OWN_MARK for each in (*self._workload_settings, wrapper + query)]
            # The role owns the function, so whatever it does to it must be undone at once.
            text = self._evaluate(*self._texts(confinement.call(self.actor, statements, has_value)))
            return text and json.loads(text)
        if has_value:
            return self._evaluate(wrapper + query)
        if self.tracking.is_relayed:
            relay.perform(self.connection, [wrapper + query])
        else:
            self.connection.execute(wrapper + query, binary=True)
        return None

    def _evaluate(self, *queries: str) -> Any:
        """Return the last query's one value. If there are several, their effects are undone."""
        if self.tracking.is_relayed:
            return relay.evaluate(self.connection, queries)
        with self._undone() if len(queries) > 1 else nullcontext():
            # Binary results need the extended protocol, in which the server refuses a second
            # statement.
            cursors = [self.connection.execute(query, binary=True) for query in queries]
            return cursors[-1].fetchall()[0][0]

    def _perform(self, statements: Sequence[str]) -> None:
        """Run statements of our own. Every transaction begins with this."""
        if self.tracking.is_switched_off and not self._is_in_transaction():
            statements = [_UNTRACKED, *statements]
        if statements and self.tracking.is_relayed:
            relay.perform(self.connection, statements)
        elif statements:
            self.connection.execute(f"{OWN_MARK}; ".join(statements))

    def _is_in_transaction(self) -> bool:
        return self.connection.info.transaction_status is not TransactionStatus.IDLE

    @contextmanager
    def _undone(self, afterwards: str | None = None) -> Iterator[None]:
        """Roll back what is done within: a whole transaction, or else a part of the open one."""
        is_part = self._is_in_transaction()
        was_read_only = self.connection.read_only
        if is_part:
            self.connection.execute("SAVEPOINT experiment")
        try:
            yield
        finally:
            # An error here would hide the one that broke the connection, or hide Ctrl-C.
            try:
                if is_part:
                    self.connection.execute("ROLLBACK TO experiment; RELEASE experiment")
                else:
                    self.connection.rollback()
                    self.connection.read_only = was_read_only
                if afterwards:
                    with self._undone():
                        self._perform([afterwards])
            except psycopg.Error:
                self.close()

    def _calls(self, call: str, pairs: Iterable[tuple[object, object]]) -> list[str]:
        statement = sql.SQL("SELECT " + call)
        return self._texts(statement.format(*pair) for pair in pairs)

    def _texts(self, statements: Iterable[sql.Composed]) -> list[str]:
        return [statement.as_string(self.connection) for statement in statements]

    def _keep_warning(self, notice: psycopg.errors.Diagnostic) -> None:
        if notice.severity_nonlocalized == "WARNING" and notice.message_primary:
            self.warnings.append(notice.message_primary)


def describe_error(error: psycopg.Error) -> str:
    """Return the server's message and hint, without the wrapper that the query was sent in."""
    message = error.diag.message_primary or str(error).strip()
    return f"{message}. {error.diag.message_hint}" if error.diag.message_hint else message


def execution(values: Values) -> str:
    return f"EXECUTE {_PREPARED} ({', '.join(values)})"
