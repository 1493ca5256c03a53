"""Measuring one query in every arm."""

import random
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import psycopg
from psycopg.errors import QueryCanceled

from pg_quotsel.experiment.arms import POSTGRES, Arm, Kind
from pg_quotsel.experiment.injections import Injections
from pg_quotsel.experiment.oracle import Oracle
from pg_quotsel.experiment.plans import Plan
from pg_quotsel.experiment.results import Measurement, QueryResult
from pg_quotsel.experiment.session import Session, describe_error, offset_of_error
from pg_quotsel.experiment.statement import QueryFailed, Statement

_NOT_ENABLED = "the table is not enabled"


class Bench:
    """Runs queries on a few connections, one statement at a time.

    A connection remembers pg_quotsel's estimates, which makes a repeated plan cheaper than a new
    query's. So planning is timed once on each connection, and only execution is repeated.
    """

    def __init__(
        self, sessions: Sequence[Session], arms: Sequence[Arm], repeats: int, timeout_ms: float
    ) -> None:
        """With no `repeats`, queries are only planned."""
        self.sessions = sessions
        self.tables_not_enabled: set[str] = set()
        self._arms = arms
        self._repeats = repeats
        self._timeout_ms = timeout_ms
        self._oracle = Oracle()
        self._rng = random.Random(0)
        self._warmed: set[tuple[Session, str, frozenset[str]]] = set()
        self._injections: dict[str, Injections] = {}

    def measure(self, statement: Statement, result: QueryResult) -> None:
        """Fill in a result, or raise `QueryFailed` or the server's error."""
        self._injections = {}
        self._check(statement)
        self._injections = {
            arm.name: self._injections_for(arm, statement, result) for arm in self._arms
        }
        result.arms = self._plan(statement)
        if self._repeats:
            self._run(statement, result.arms)
            self._find_true_rows(statement, result)
        for arm in self._arms[1:]:
            measurement = result.arms[arm.name]
            if measurement.plan.shape != result.arms[POSTGRES.name].plan.shape:
                with self._as(arm) as session:
                    measurement.relations = session.trace(statement.text)
        for session in self.sessions:
            result.warnings += session.warnings
        result.warnings = list(dict.fromkeys(result.warnings))

    @contextmanager
    def _as(self, arm: Arm, turn: int = 0) -> Iterator[Session]:
        session = self.sessions[turn % len(self.sessions)]
        with session.transaction(arm.settings, self._injections.get(arm.name)):
            yield session

    def _shuffled_arms(self) -> list[Arm]:
        """Let no arm always follow the same one, whose work leaves the caches warm or cold."""
        return self._rng.sample(self._arms, len(self._arms))

    def _check(self, statement: Statement) -> None:
        for session in self.sessions:
            session.warnings.clear()
        try:
            with self._as(POSTGRES) as session:
                session.plan(statement.text)
        except psycopg.Error as error:
            raise QueryFailed(describe_error(error), offset_of_error(error)) from error

    def _injections_for(self, arm: Arm, statement: Statement, result: QueryResult) -> Injections:
        if arm.kind is Kind.ORACLE:
            result.counts, uncounted = self._oracle.count(self.sessions[0], arm, statement.text)
            if uncounted:
                result.warnings.append(f"the oracle has no count for: {', '.join(uncounted)}")
            return {frozenset(count.aliases): count.rows for count in result.counts}

        injections = arm.injections.get(result.number, {})
        if injections:
            with self._as(arm) as session:
                considered = session.trace(statement.text, all_joins=True)
            for aliases in injections.keys() - {frozenset(r.aliases) for r in considered}:
                names = shlex.join(sorted(aliases))
                result.warnings.append(f"{arm.name}: no scan or join has the aliases {names}")
        return injections

    def _warm_planner(self, arm: Arm, turn: int, statement: Statement) -> None:
        """Load the catalogs and synopses of tables that are new to a connection."""
        key = (self.sessions[turn], arm.name, statement.relations)
        if key in self._warmed:
            return
        with self._as(arm, turn) as session:
            if arm.kind is Kind.POSTGRES:
                session.plan(statement.text)
            else:
                # Unlike a plan, a trace leaves no estimate for the timed plan to reuse.
                relations = session.trace(statement.text)
                if arm.kind is Kind.QUOTSEL:
                    self.tables_not_enabled |= {
                        r.relation for r in relations if r.reason == _NOT_ENABLED
                    }
        self._warmed.add(key)

    def _plan(self, statement: Statement) -> dict[str, Measurement]:
        plans: dict[str, list[Plan]] = {arm.name: [] for arm in self._arms}
        for turn in range(len(self.sessions)):
            for arm in self._shuffled_arms():
                self._warm_planner(arm, turn, statement)
                with self._as(arm, turn) as session:
                    plans[arm.name].append(session.plan(statement.text))

        measurements = {}
        for arm in self._arms:
            plan = subject = plans[arm.name][0]
            if statement.subject != statement.text:
                with self._as(arm) as session:
                    subject = session.plan(statement.subject)
            planning_ms = [each.planning_ms for each in plans[arm.name]]
            measurements[arm.name] = Measurement(plan, subject.nodes[0].estimated_rows, planning_ms)
        return measurements

    def _run(self, statement: Statement, measurements: dict[str, Measurement]) -> None:
        # One untimed run of each distinct plan brings its pages into memory. It may time out
        # only because they were cold, so that counts against no arm.
        warmers = {measurements[arm.name].plan.shape: arm for arm in self._arms}
        for arm in warmers.values():
            self._run_once(statement, arm, 0)

        for turn in range(self._repeats):
            for arm in self._shuffled_arms():
                measurement = measurements[arm.name]
                plan = None if measurement.timed_out else self._run_once(statement, arm, turn)
                if plan is None:
                    measurement.timed_out, measurement.execution_ms = True, [self._timeout_ms]
                else:
                    measurement.plan = plan
                    measurement.execution_ms.append(plan.execution_ms or 0.0)

    def _run_once(self, statement: Statement, arm: Arm, turn: int) -> Plan | None:
        """Return None if the query timed out."""
        with self._timeout_allowed(), self._as(arm, turn) as session:
            return session.run(statement.text)
        return None

    @contextmanager
    def _timeout_allowed(self) -> Iterator[None]:
        started = time.monotonic()
        try:
            yield
        except QueryCanceled:
            # An administrator's cancellation has the same code, and is no measurement.
            if (time.monotonic() - started) * 1000 < self._timeout_ms:
                raise

    def _find_true_rows(self, statement: Statement, result: QueryResult) -> None:
        given, found = result.true_rows, None
        if statement.subject == statement.text:
            tops = (measurement.plan.nodes[0] for measurement in result.arms.values())
            found = next((top.actual_rows for top in tops if top.actual_rows is not None), None)
        else:
            with self._timeout_allowed(), self._as(POSTGRES) as session:
                found = session.value(f"SELECT count(*) FROM ({statement.subject}) AS subject")
        if found is not None:
            result.true_rows = int(found)
            if given not in (None, found):
                result.warnings.append(f"the workload gives {given} rows, but there are {found}")
