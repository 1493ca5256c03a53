"""Running a workload: connect, check the arms, and measure one query after another."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Self

import psycopg

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.arms import Arm
from pg_quotsel.experiment.measure.bench import Bench
from pg_quotsel.experiment.measure.catalog import Catalog
from pg_quotsel.experiment.measure.preflight import (
    check_settings,
    choose_arms,
    describe_server,
    has_guard,
    tracking_notes,
)
from pg_quotsel.experiment.measure.results import QueryResult, Results
from pg_quotsel.experiment.measure.roles import CannotReplay, Roles
from pg_quotsel.experiment.measure.session import Connect, Session, describe_error
from pg_quotsel.experiment.measure.statement import QueryFailed
from pg_quotsel.experiment.workload import Query, Workload


@dataclass(frozen=True)
class Design:
    """With no `arms`, those of postgres, quotsel and oracle that the server can run.

    `role` replays every query. Without it, a recorded query runs as the role that ran it, and any
    other as the connection's. No recorded one gets a superuser's rights unless `allow_superuser`.
    """

    arms: Sequence[Arm] | None = None
    repeats: int = 5
    timeout_s: float = 30
    plan_only: bool = False
    settings: Mapping[str, str] = field(default_factory=dict)
    role: str | None = None
    allow_superuser: bool = False

    @property
    def timeout_ms(self) -> int:
        return max(round(self.timeout_s * 1000), 1)

    @property
    def session_settings(self) -> dict[str, str]:
        return {**self.settings, "statement_timeout": str(self.timeout_ms)}


class Experiment:
    """Use it in a `with` block. `results` has every finished query, even after Ctrl-C."""

    def __init__(self, connect: Connect, title: str, workload: Workload, design: Design) -> None:
        self._queries = queries = workload.queries
        self._shapes: dict[str, int] = {}
        for arm in design.arms or ():
            if (last := max(arm.injections, default=0)) > len(queries):
                raise InvalidInput(f"{arm.name} names query {last}, but there are {len(queries)}")

        self._session = session = Session(connect, design.session_settings)
        with ExitStack() as on_error:
            on_error.push(self)
            server = describe_server(session)
            has_extension = "pg_quotsel" in server
            is_guarded = has_extension and has_guard(session)
            arms, notes = choose_arms(session, design.arms, design.plan_only, has_extension)
            self._roles = Roles(session, design.role, design.allow_superuser, design.settings)
            check_settings(session, queries, self._roles)
            catalog = Catalog(session, has_extension)
            on_error.pop_all()

        repeats = 0 if design.plan_only else design.repeats
        self._bench = Bench(session, catalog, arms, repeats, design.timeout_ms)
        self.results = Results(
            title=title,
            started_at=datetime.now(UTC).isoformat(timespec="seconds"),
            server=server,
            arms=[arm.name for arm in arms],
            repeats=repeats,
            timeout_s=design.timeout_s,
            plan_only=design.plan_only,
            workload_size=len(queries),
            notes=[*workload.notes, *notes, *tracking_notes(session)],
            enabled=catalog.enabled,
            unanalyzed=catalog.unanalyzed,
            has_guard=is_guarded,
        )
        self._catalog = catalog

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._session.close()

    def run(self, on_result: Callable[[QueryResult], None] = lambda result: None) -> Results:
        try:
            for number, query in enumerate(self._queries, start=1):
                if not self._connect_for(query):
                    break
                result = self._measure(number, query)
                self.results.queries.append(result)
                on_result(result)
        except KeyboardInterrupt:
            self.results.stopped = "interrupted"
            raise
        finally:
            self.results.notes += self._catalog.doubts.values()
        return self.results

    def _connect_for(self, query: Query) -> bool:
        try:
            self._session.become(self._session.actor)  # choosing the next needs a connection
            with suppress(CannotReplay):
                self._session.become(self._roles.actor(query))
        except psycopg.OperationalError as error:
            self.results.stopped = f"the connection was lost: {describe_error(error)}"
            return False
        return True

    def _measure(self, number: int, query: Query) -> QueryResult:
        def blank(offset: int = 0, error: str | None = None) -> QueryResult:
            line = query.line + query.text.count("\n", 0, offset)
            return QueryResult(
                number,
                f"{query.file}:{line}" if query.file else f"query {number}",
                query.text,
                None if error else query.true_rows,
                error=error,
                calls=query.calls,
                shape=self._shapes[query.shape] if query.shape else None,
                kind=query.kind,
                values=query.values,
                settings={setting.name: setting.value for setting in query.settings},
                recorded_ms=query.recorded_ms,
                role=role,
                login=login,
            )

        if query.shape:
            self._shapes.setdefault(query.shape, len(self._shapes) + 1)
        role = login = None
        try:
            role = self._roles.name(query)
            login = self._roles.login(query)
            result = blank()
            with self._session.acting():
                self._bench.measure(query, result)
        except CannotReplay as error:
            return blank(error=f"it is one of the statements that {error}")
        except QueryFailed as error:
            return blank(0 if query.recorded else error.offset, str(error))
        except psycopg.Error as error:
            return blank(error=describe_error(error))
        except RecursionError:
            return blank(error="it is nested too deeply to be read")
        except UnicodeEncodeError as error:
            return blank(error=f"the connection's encoding has no {error.object[error.start]!r}")
        return result
