"""Running a workload: connect, check the arms, and measure one query after another."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Self

import psycopg
from psycopg import sql

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.arms import Arm
from pg_quotsel.experiment.bench import Bench
from pg_quotsel.experiment.preflight import choose_arms, describe_server
from pg_quotsel.experiment.results import QueryResult, Results
from pg_quotsel.experiment.session import Connect, Session, describe_error
from pg_quotsel.experiment.statement import QueryFailed, parse_statement
from pg_quotsel.experiment.workload import Query

# The fewest whose median ignores one disturbed plan.
CONNECTIONS = 3
_TABLES_NAMED = 5
_CATALOGS = ("pg_", "information_schema.")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Design:
    """With no `arms`, those of postgres, quotsel and oracle that the server can run."""

    arms: Sequence[Arm] | None = None
    repeats: int = 5
    timeout_s: float = 30
    plan_only: bool = False
    settings: Mapping[str, str] = field(default_factory=dict)

    @property
    def timeout_ms(self) -> int:
        return max(round(self.timeout_s * 1000), 1)

    @property
    def session_settings(self) -> dict[str, str]:
        return {**self.settings, "statement_timeout": str(self.timeout_ms)}


class Experiment:
    """Use it in a `with` block. `results` has every finished query, even after Ctrl-C."""

    def __init__(
        self, connect: Connect, title: str, queries: Sequence[Query], design: Design
    ) -> None:
        self._connect = connect
        self._queries = queries
        self._design = design
        self._sessions: list[Session] = []
        for arm in design.arms or ():
            if (last := max(arm.injections, default=0)) > len(queries):
                raise InvalidInput(f"{arm.name} names query {last}, but there are {len(queries)}")

        with ExitStack() as on_error:
            on_error.push(self)
            session = self._open_session()
            self._sessions.append(session)
            server = describe_server(session)
            arms, notes = choose_arms(
                session, design.arms, design.plan_only, "pg_quotsel" in server
            )
            while len(self._sessions) < CONNECTIONS:
                self._sessions.append(self._open_session())
            on_error.pop_all()

        repeats = 0 if design.plan_only else design.repeats
        self._bench = Bench(self._sessions, arms, repeats, design.timeout_ms)
        self.results = Results(
            title=title,
            started_at=datetime.now(UTC).isoformat(timespec="seconds"),
            server=server,
            arms=[arm.name for arm in arms],
            repeats=repeats,
            timeout_s=design.timeout_s,
            plan_only=design.plan_only,
            workload_size=len(queries),
            notes=notes,
        )
        for note in notes:
            logger.warning("%s", note)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for session in self._sessions:
            session.close()

    def run(self, on_result: Callable[[QueryResult], None] = lambda result: None) -> Results:
        try:
            for number, query in enumerate(self._queries, start=1):
                if not self._reconnect():
                    break
                result = self._measure(number, query)
                self.results.queries.append(result)
                on_result(result)
        except KeyboardInterrupt:
            self.results.stopped = "interrupted"
            raise
        finally:
            self._note_tables_not_enabled()
        return self.results

    def _open_session(self) -> Session:
        return Session(self._connect, self._design.session_settings)

    def _reconnect(self) -> bool:
        # What ended one connection, such as a restart, may have ended the others unnoticed.
        if not any(session.connection.closed for session in self._sessions):
            return True
        try:
            for index, session in enumerate(self._sessions):
                session.close()
                self._sessions[index] = self._open_session()
        except psycopg.OperationalError as error:
            self.results.stopped = f"the connection was lost: {describe_error(error)}"
            return False
        return True

    def _measure(self, number: int, query: Query) -> QueryResult:
        def origin(offset: int = 0) -> str:
            line = query.line + query.text.count("\n", 0, offset)
            return f"{query.file}:{line}" if query.file else f"query {number}"

        result = QueryResult(number, origin(), query.text, query.true_rows)
        try:
            self._bench.measure(parse_statement(query), result)
        except QueryFailed as error:
            return QueryResult(number, origin(error.offset), query.text, error=str(error))
        except psycopg.Error as error:
            return QueryResult(number, origin(), query.text, error=describe_error(error))
        except UnicodeEncodeError as error:
            message = f"the connection's encoding has no {error.object[error.start]!r}"
            return QueryResult(number, origin(), query.text, error=message)
        return result

    def _note_tables_not_enabled(self) -> None:
        tables = sorted(t for t in self._bench.tables_not_enabled if not t.startswith(_CATALOGS))
        if tables:
            calls = [f"quotsel.enable({sql.quote(table)})" for table in tables[:_TABLES_NAMED]]
            others = len(tables) - len(calls)
            self.results.notes.append(
                "pg_quotsel does not correct tables that are not enabled. Their owner can run: "
                f"SELECT {', '.join(calls)};" + f" There are {others} more." * (others > 0)
            )
