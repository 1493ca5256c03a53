"""Tables that are written after their synopsis was built."""

import pytest

from benchmarks import differential
from pg_quotsel.deploy.sandbox import Sandbox
from tests.fixtures.database import fresh_database
from tests.server.plans import (
    BUILT_AT,
    STALENESS,
    assert_mended,
    counter,
    error,
    eventually,
    prepare,
    value,
)

ROWS = """SELECT i AS id, timestamp '2024-01-01' + i * interval '1 min' AS at,
    i % 20 * 10 AS tenant, i % 3 AS state FROM generate_series({}, {}) i"""
TABLE = f"CREATE TABLE t AS {ROWS.format(1, 60000)}"
APPEND = f"INSERT INTO t {ROWS.format(60001, 65000)}"
NEWCOMER = "SELECT * FROM t WHERE tenant = 55 AND state = 0"
ARRIVALS = [
    "INSERT INTO t SELECT i, now(), 55, i % 3 FROM generate_series(1, 1500) i",
    "UPDATE t SET tenant = 55 WHERE hashint4(id) % 40 = 0",
    "UPDATE t SET tenant = 55 WHERE id BETWEEN 20000 AND 21500",
]


@pytest.fixture(scope="module")
def unattended():
    """A server on which no worker rebuilds anything."""
    with Sandbox({"autovacuum": False, "fsync": False, **differential.SETTINGS}) as box:
        yield box


@pytest.fixture
def alone(unattended):
    with fresh_database(unattended, "template0") as db:
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        yield db


@pytest.mark.parametrize(
    "predicate",
    [
        "id > 61000",
        "id > 64900 AND state = 1",
        "at > '2024-02-13' AND tenant = 70",
        "at::date = '2024-02-13' AND state < 2",
    ],
)
def test_appended_rows_are_known_at_once(alone, predicate):
    prepare(alone, TABLE)
    alone.execute(APPEND)
    assert_mended(alone, f"SELECT * FROM t WHERE {predicate}", within=1.7)


def test_a_join_on_new_keys(alone):
    lines = "SELECT i / 3 AS ref FROM generate_series({}, {}) i"
    prepare(alone, f"{TABLE}; CREATE TABLE u AS {lines.format(3, 180002)}", "t", "u")
    alone.execute(f"{APPEND}; INSERT INTO u {lines.format(180003, 195002)}")
    assert_mended(alone, "SELECT * FROM t JOIN u ON ref = id WHERE id > 60500 AND state < 2")
    assert error(alone, "SELECT * FROM t JOIN u ON ref = id WHERE id < 500") < 1.5


def test_new_rows_that_match_old_keys(alone):
    lines = "SELECT i AS n, abs(hashint4(i)) % 60000 AS ref FROM generate_series({}, {}) i"
    prepare(alone, f"{TABLE}; CREATE TABLE u AS {lines.format(1, 90000)}", "t", "u")
    alone.execute(f"INSERT INTO u {lines.format(90001, 95000)}")
    assert_mended(alone, "SELECT * FROM t WHERE id IN (SELECT ref FROM u WHERE n > 91000)")


@pytest.mark.parametrize("arrival", ARRIVALS)
def test_a_new_value_in_the_middle_of_a_domain_is_known_at_once(alone, arrival):
    prepare(alone, TABLE)
    alone.execute(arrival)
    assert_mended(alone, NEWCOMER, within=1.5)


def test_rows_that_have_gone_are_missed(alone):
    prepare(alone, TABLE)
    rows = "SELECT quotsel.estimate('t', 'tenant = 70 AND tenant / 10 = 7')"
    assert value(alone, rows) == pytest.approx(3000, rel=0.05)
    alone.execute("DELETE FROM t WHERE tenant = 70")
    assert value(alone, rows) < 150


def test_rows_that_were_rolled_back_do_not_count(alone):
    prepare(alone, TABLE)
    with alone.transaction(force_rollback=True):
        alone.execute(ARRIVALS[0])
    assert error(alone, NEWCOMER) < 3


@pytest.mark.parametrize("arrival", ARRIVALS)
def test_the_worker_rebuilds_with_no_analyze_and_no_query(db, arrival):
    prepare(db, TABLE)
    built = value(db, BUILT_AT)
    db.execute(arrival)
    eventually(lambda: value(db, BUILT_AT) > built)
    samples = counter(db, "recent_samples")
    assert_mended(db, NEWCOMER)
    assert_mended(db, "SELECT * FROM t WHERE tenant = 55")
    assert counter(db, "recent_samples") == samples


def test_resetting_the_statistics_hides_nothing(alone):
    prepare(alone, TABLE)
    alone.execute(f"{ARRIVALS[1]}; SELECT pg_stat_force_next_flush()")
    alone.execute("SELECT pg_stat_reset()")
    assert value(alone, STALENESS) > 0.02
    assert_mended(alone, NEWCOMER, within=1.5)


def test_after_a_crash_or_a_failover_unknown_is_not_fresh():
    with Sandbox({"autovacuum": False, **differential.SETTINGS}) as box:
        with box.connect() as db:
            db.execute("CREATE EXTENSION pg_quotsel CASCADE")
            prepare(db, TABLE)
            db.execute(ARRIVALS[1])
        standby = box.standby()
        box.kill()
        box.start()
        with standby.connect() as db:
            assert_mended(db, NEWCOMER, within=1.5)
            db.execute("SELECT pg_promote()")

        for server in (box, standby):
            with server.connect() as db:
                assert value(db, STALENESS) == 1
                assert_mended(db, NEWCOMER, within=1.5)
                db.execute("ALTER SYSTEM SET quotsel.auto_refresh = on")
                db.execute("SELECT pg_reload_conf()")
                eventually(lambda db=db: error(db, NEWCOMER) < 1.5 and value(db, STALENESS) == 0)


def test_the_workers_keep_to_their_share():
    settings = {"autovacuum": False, "fsync": False, "quotsel.background_share": 0.001}
    with Sandbox(settings) as box, box.connect() as db:
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        prepare(db, TABLE)
        # One rebuild takes more than the savings of so small a share, and leaves a debt of minutes.
        built = {value(db, BUILT_AT)}
        for _ in range(3):
            db.execute(ARRIVALS[0])
            db.execute("SELECT pg_sleep(2.5)")
            built.add(value(db, BUILT_AT))
        assert len(built) <= 2
        db.execute(ARRIVALS[0])
        used = eventually(lambda: counter(db, "background_microseconds"))
        db.execute("ALTER SYSTEM SET quotsel.background_share = 1")
        db.execute("SELECT pg_reload_conf()")
        eventually(lambda: value(db, STALENESS) == 0)
        assert counter(db, "background_microseconds") > used


def test_random_schemas_queries_and_writes(alone):
    outcomes = [o for seed in range(4) for o in differential.compare(alone, seed, 300, 20_000)]
    # Joins fail more often, where mending one table takes away an error that another's cancelled.
    scans = [outcome for outcome in outcomes if outcome.kind == "one table"]
    assert sum(outcome.fails for outcome in scans) <= 0.005 * len(scans)
    assert sum(outcome.fails for outcome in outcomes) <= 0.015 * len(outcomes)
    assert sum(outcome.reversed().fails for outcome in outcomes) > 0.05 * len(outcomes)
    assert sum(outcome.loses for outcome in outcomes) <= 0.01 * len(outcomes)
    assert counter(alone, "error") == 0
