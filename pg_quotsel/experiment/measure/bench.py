"""Measuring one query in every arm."""

import random
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import psycopg
from psycopg.errors import QueryCanceled

from pg_quotsel.experiment.measure.arms import ORACLE, POSTGRES, Arm, Kind
from pg_quotsel.experiment.measure.catalog import Catalog
from pg_quotsel.experiment.measure.culprits import find_culprits
from pg_quotsel.experiment.measure.oracle import Oracle
from pg_quotsel.experiment.measure.plans import Plan
from pg_quotsel.experiment.measure.policies import leakproof_settings, tables_under_policy
from pg_quotsel.experiment.measure.queryids import QueryIds
from pg_quotsel.experiment.measure.results import Measurement, QueryResult, Relation
from pg_quotsel.experiment.measure.session import Session, describe_error, execution
from pg_quotsel.experiment.measure.statement import (
    QueryFailed,
    Statement,
    parse_statement,
    subject_of,
)
from pg_quotsel.experiment.workload import Query
from pg_quotsel.experiment.workload.injections import Injections
from pg_quotsel.experiment.workload.tokens import substitute_typed

# The fewest whose median ignores one disturbed plan.
_PLANS_TIMED = 3
# A recorded time that is this far above ours was not of the same work.
_UNLIKE_QUOTIENT, _UNLIKE_MS = 10, 100
_GENERIC = {"plan_cache_mode": "force_generic_plan"}


@dataclass
class _Trial:
    """`sent` is what is timed, which may be an EXECUTE. `literal` has the values written in."""

    query: Query
    statement: Statement
    sent: str
    literal: str
    types: Sequence[str] = ()
    settings: dict[str, str] = field(default_factory=dict)
    injections: dict[str, Injections] = field(default_factory=dict)


class Bench:
    """Runs queries on one connection, one statement at a time."""

    def __init__(
        self,
        session: Session,
        catalog: Catalog,
        arms: Sequence[Arm],
        repeats: int,
        timeout_ms: float,
    ) -> None:
        """With no `repeats`, queries are only planned."""
        self._session = session
        self._catalog = catalog
        self._arms = arms
        self._repeats = repeats
        self._timeout_ms = timeout_ms
        self._oracle = Oracle()
        self._queryids = QueryIds(session, catalog)
        self._rng = random.Random(0)

    def measure(self, query: Query, result: QueryResult) -> None:
        """Fill in a result, or raise `QueryFailed` or the server's error."""
        self._session.warnings.clear()
        trial = self._begin(query, result)
        trial.injections = {arm.name: self._injections(trial, arm, result) for arm in self._arms}
        subject = trial.literal
        if not trial.statement.not_run:
            subject = subject_of(trial.literal, query.true_rows is not None)
        result.arms = self._plan(trial, subject)
        if self._repeats and not result.not_run:
            self._run(trial, result.arms)
            self._find_true_rows(trial, subject, result)
            _compare_with_record(result)
        for arm in self._arms[1:]:
            measurement = result.arms[arm.name]
            if measurement.plan.shape != result.arms[POSTGRES.name].plan.shape:
                with self._as(trial, arm) as session:
                    measurement.relations = session.trace(trial.sent)
        self._blame(trial, result)
        result.warnings = list(dict.fromkeys(result.warnings + self._session.warnings))

    def _begin(self, query: Query, result: QueryResult) -> _Trial:
        """Check that the server can plan a query, and find out what it reads."""
        statement = parse_statement(query)
        trial = _Trial(query, statement, statement.text, statement.text)
        try:
            if statement.parameters:
                self._bind(trial)
            with self._as(trial, POSTGRES) as session:
                survey = session.survey(trial.sent)
        except psycopg.Error as error:
            offset = 0 if trial.types else self._session.offset_of(error)
            raise QueryFailed(describe_error(error), offset) from error

        result.tables, result.not_run = self._catalog.tables(survey.tables), statement.not_run
        self._queryids.identify(query, statement, survey.queryid, result)
        self._find_policies(trial, result)
        if survey.pruned and trial.statement.is_generic:
            result.warnings.append("with no values, its plans show none of the partitions")
        if query.recorded:
            self._catalog.check_names(query, statement.tables)
            # A plan does not show the calls in a LIMIT or a list of VALUES.
            functions = statement.functions | survey.functions
            if not result.not_run and (name := self._catalog.volatile(functions)):
                result.not_run = f"it calls {name}(), which may have effects"
        return trial

    def _find_policies(self, trial: _Trial, result: QueryResult) -> None:
        secured = {
            name: oid for name, oid in self._catalog.secured.items() if name in result.tables
        }
        result.under_policy = tables_under_policy(
            lambda settings: self._as(replace(trial, settings=settings), POSTGRES),
            trial.sent,
            secured,
        )
        if result.under_policy:
            trial.settings = leakproof_settings(self._session, result)

    def _bind(self, trial: _Trial) -> None:
        query, text = trial.query, trial.statement.text
        if query.recorded and query.values:
            # EXPLAIN EXECUTE works out its arguments.
            values = ", ".join(chain(query.values, *query.earlier))
            if name := self._catalog.volatile(parse_statement(Query(f"SELECT {values}")).functions):
                raise QueryFailed(f"one of its values calls {name}(), which may have effects")
        count = max(trial.statement.parameters, len(query.values or ()))
        with self._as(trial, POSTGRES) as session:
            trial.types = session.parameter_types(text, query.types, count)
        trial.sent = execution(query.values or ("NULL",) * count)
        if query.values:
            trial.literal = substitute_typed(text, query.values, trial.types)

    @contextmanager
    def _as(self, trial: _Trial, arm: Arm) -> Iterator[Session]:
        """Give the session an arm's settings, and the query's prepared statement as it then was."""
        session, query = self._session, trial.query
        settings = {**arm.settings, **trial.settings}
        settings |= _GENERIC if trial.statement.is_generic else {}
        with session.transaction(settings, trial.injections.get(arm.name), query.settings):
            if trial.types:
                session.prepare(trial.statement.text, trial.types)
                # Planning a call counts for the plan cache as running it does.
                for sent in (*map(execution, query.earlier), trial.sent) if query.earlier else ():
                    session.plan(sent)
            yield session

    def _shuffled_arms(self) -> list[Arm]:
        """Let no arm always follow the same one, whose work leaves the caches warm or cold."""
        return self._rng.sample(self._arms, len(self._arms))

    def _injections(self, trial: _Trial, arm: Arm, result: QueryResult) -> Injections:
        # Counting would run parts of the statement.
        if arm.kind is Kind.ORACLE and not result.not_run:
            result.counts, uncounted = self._oracle.count(
                self._session, arm, trial.literal, trial.query.settings
            )
            if uncounted:
                result.warnings.append(f"the oracle has no count for: {', '.join(uncounted)}")
            return {frozenset(count.aliases): count.rows for count in result.counts}

        injections = arm.injections.get(result.number, {})
        if injections:
            with self._as(trial, arm) as session:
                considered = session.trace(trial.sent, all_joins=True)
            for aliases in injections.keys() - {frozenset(r.aliases) for r in considered}:
                names = shlex.join(sorted(aliases))
                result.warnings.append(f"{arm.name}: no scan or join has the aliases {names}")
        return injections

    def _blame(self, trial: _Trial, result: QueryResult) -> None:
        """Find the tables that have a part in the oracle's other plan."""
        if not result.counts or len({each.plan.shape for each in result.arms.values()}) == 1:
            return
        oracle = next(arm for arm in self._arms if arm.name == ORACLE.name)

        def trace(settings: dict[str, str], injections: Injections) -> list[Relation]:
            given = replace(trial, settings=settings, injections={oracle.name: injections})
            with self._as(given, oracle) as session:
                return session.trace(trial.sent, all_joins=True)

        # After its earlier calls it may have had a generic plan, which has errors of its own.
        modes = [{}, _GENERIC] if trial.query.earlier else [{}]
        culprits = (find_culprits(partial(trace, m), result.counts, self._catalog) for m in modes)
        result.misestimated = sorted(set().union(*culprits).intersection(result.tables))

    def _plan(self, trial: _Trial, subject: str) -> dict[str, Measurement]:
        plans: dict[str, list[Plan]] = {arm.name: [] for arm in self._arms}
        # The first loads the catalogs and synopses, as a connection does only once.
        for _ in range(1 + _PLANS_TIMED):
            for arm in self._shuffled_arms():
                with self._as(trial, arm) as session:
                    plans[arm.name].append(session.plan(trial.sent))

        measurements = {}
        for arm in self._arms:
            plan = judged = plans[arm.name][-1]
            if subject != trial.literal:
                with self._as(trial, arm) as session:
                    judged = session.plan(subject)
            planning_ms = [each.planning_ms for each in plans[arm.name][1:]]
            measurements[arm.name] = Measurement(plan, judged.nodes[0].estimated_rows, planning_ms)
        return measurements

    def _run(self, trial: _Trial, measurements: dict[str, Measurement]) -> None:
        # One untimed run of each distinct plan brings its pages into memory. It may time out
        # only because they were cold, so that counts against no arm.
        warmers = {measurements[arm.name].plan.shape: arm for arm in self._arms}
        for arm in warmers.values():
            self._run_once(trial, arm)

        for _ in range(self._repeats):
            for arm in self._shuffled_arms():
                measurement = measurements[arm.name]
                plan = None if measurement.timed_out else self._run_once(trial, arm)
                if plan is None:
                    measurement.timed_out, measurement.execution_ms = True, [self._timeout_ms]
                else:
                    measurement.plan = plan
                    measurement.execution_ms.append(plan.execution_ms or 0.0)

    def _run_once(self, trial: _Trial, arm: Arm) -> Plan | None:
        """Return None if the query timed out."""
        with self._timeout_allowed(), self._as(trial, arm) as session:
            return session.run(trial.sent)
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

    def _find_true_rows(self, trial: _Trial, subject: str, result: QueryResult) -> None:
        given, found = result.true_rows, None
        if subject == trial.literal:
            tops = (measurement.plan.nodes[0] for measurement in result.arms.values())
            found = next((top.actual_rows for top in tops if top.actual_rows is not None), None)
        else:
            # The count can go as wrong as the query, so it is planned as the quickest arm plans.
            quickest = min(self._arms, key=lambda arm: result.arms[arm.name].total_ms)
            with self._timeout_allowed(), self._as(trial, quickest) as session:
                found = session.count(f"SELECT count(*) FROM ({subject}) AS subject")
        if found is not None:
            result.true_rows = int(found)
            if given not in (None, found):
                result.warnings.append(f"the workload gives {given} rows, but there are {found}")


def _compare_with_record(result: QueryResult) -> None:
    slowest_ms = max(measurement.total_ms for measurement in result.arms.values())
    if (result.recorded_ms or 0) > max(_UNLIKE_QUOTIENT * slowest_ms, _UNLIKE_MS):
        result.warnings.append(
            f"it took {result.recorded_ms:,.0f} ms when recorded, and {slowest_ms:.3g} ms here. "
            "It may then have waited, read from disk, or had other data or a generic plan"
        )
