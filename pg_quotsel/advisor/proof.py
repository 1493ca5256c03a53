"""Taking the advice in a transaction that is rolled back, and measuring what it does."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import psycopg

from pg_quotsel.advisor.advice import Advice, Effect, TableAdvice
from pg_quotsel.advisor.commands import commands
from pg_quotsel.advisor.reader import Reader
from pg_quotsel.advisor.usage import Call
from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.arms import POSTGRES
from pg_quotsel.experiment.measure.bench import Bench
from pg_quotsel.experiment.measure.catalog import Catalog
from pg_quotsel.experiment.measure.results import Measurement, QueryResult
from pg_quotsel.experiment.measure.session import describe_error

LOCK_NOTICE = (
    "The proof holds a SHARE UPDATE EXCLUSIVE lock on each table until it ends. Reads and writes "
    "go on, while VACUUM, ANALYZE, CREATE INDEX and ALTER TABLE wait."
)
_LOCK_TIMEOUT = "5s"
_LOCKS = """
    SELECT mode, array_agg(relation::regclass::text ORDER BY relation::regclass::text)
    FROM pg_locks JOIN pg_class c ON c.oid = relation
    WHERE pid = pg_backend_pid() AND mode <> 'AccessShareLock' AND relkind <> 'i'
        AND relnamespace::regnamespace::text !~ '^pg_'
    GROUP BY mode ORDER BY mode
"""
# Each count reads a table, and each statement runs several times with the locks held.
_COUNTS_PER_STEP, _MOST_TIMED, _REPEATS = 20, 50, 3

logger = logging.getLogger(__name__)


@dataclass
class Proof:
    """`effects` has real figures by their questions, and `times` a call's before and after."""

    effects: dict[str, Effect] = field(default_factory=dict)
    times: dict[Call, tuple[Measurement, Measurement]] = field(default_factory=dict)
    locks: dict[str, list[str]] = field(default_factory=dict)
    untimed: int = 0


def prove(reader: Reader, advice: Advice, runnable: Sequence[Call], timeout_ms: int) -> Proof:
    """Of the calls that the advice bears on, only those in `runnable` are timed."""
    tables = [own for own in advice.tables if own.steps]
    _check_rights(reader, tables)
    session, proof = reader.session, Proof()
    helped = {c for own in tables for step in own.steps for e in step.effects for c in e.calls}
    calls = sorted((c for c in runnable if c in helped), key=lambda c: -c.weight)[:_MOST_TIMED]
    logger.info("%s", LOCK_NOTICE)
    counted = {own.table: list(_counted(reader, own)) for own in tables}
    before = _time(reader, calls, timeout_ms)

    with _rolled_back(session.connection):
        for command in commands(advice):
            for statement in command.statements:
                _take(session.connection, statement)
        proof.locks = dict(session.look_up(_LOCKS))
        for own in tables:
            with _reading(reader), reader.under(own.context):
                for effect in counted[own.table]:
                    after = reader.plan(effect.question)["Plan Rows"]
                    proof.effects[effect.question] = replace(effect, after=after)
        after_times = _time(reader, list(before), timeout_ms)
    proof.times = {call: (before[call], after) for call, after in after_times.items()}
    proof.untimed = len(helped) - len(proof.times)
    return proof


def _check_rights(reader: Reader, tables: Sequence[TableAdvice]) -> None:
    [(is_standby,)] = reader.session.look_up("SELECT pg_is_in_recovery()")
    if is_standby:
        raise InvalidInput("--prove cannot make statistics on a standby")
    for member in (member for own in tables for member in own.table.members):
        if not member.is_ours:
            raise InvalidInput(f"--prove needs a role that owns {member}")


def _counted(reader: Reader, own: TableAdvice) -> Iterator[Effect]:
    effects = {e.question: e for step in own.steps for e in step.effects[:_COUNTS_PER_STEP]}
    with _reading(reader), reader.under(own.context):
        for question, effect in effects.items():
            with suppress(psycopg.errors.QueryCanceled, psycopg.DataError):
                rows = reader.value(f"SELECT count(*) FROM ({question}) AS question")
                yield replace(effect, rows=rows, before=reader.plan(question)["Plan Rows"])


def _time(reader: Reader, calls: Sequence[Call], timeout_ms: int) -> dict[Call, Measurement]:
    bench = Bench(reader.session, Catalog(reader.session, False), [POSTGRES], _REPEATS, timeout_ms)
    times = {}
    for call in calls:
        result = QueryResult(1, call.query.place, call.query.text)
        with suppress(InvalidInput, psycopg.DatabaseError), _reading(reader):
            bench.measure(replace(call.query, true_rows=None), result)
            if not result.not_run:
                times[call] = result.arms[POSTGRES.name]
    return times


@contextmanager
def _reading(reader: Reader) -> Iterator[None]:
    """Within the proof's own transaction, which may write, nothing else may."""
    with reader.session.acting(), reader.session.transaction({"transaction_read_only": "on"}):
        yield


@contextmanager
def _rolled_back(connection: psycopg.Connection[object]) -> Iterator[None]:
    try:
        connection.read_only = False
        connection.execute(f"SET LOCAL lock_timeout = '{_LOCK_TIMEOUT}'")
        yield
    finally:
        with suppress(psycopg.Error):
            connection.rollback()
            connection.read_only = True


def _take(connection: psycopg.Connection[object], statement: str) -> None:
    try:
        connection.execute(statement, binary=True)
    except psycopg.Error as error:
        raise InvalidInput(f"the proof failed at {statement}: {describe_error(error)}") from error
