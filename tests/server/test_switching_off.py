"""Off reaches prepared statements and the worker, and a hint of another extension stands."""

from pathlib import Path

import pytest

from pg_quotsel.deploy.installation import find_installation
from pg_quotsel.deploy.sandbox import Sandbox
from tests.server.plans import (
    BUILT_AT,
    CORRELATED,
    PAIR,
    UNCORRECTED,
    assert_mended,
    count,
    counter,
    estimate,
    eventually,
    prepare,
    value,
)

SKEWED = """CREATE TABLE t AS SELECT n AS id, CASE WHEN n % 10 <> 1 THEN 0 ELSE n % 5000 END AS k,
    repeat('x', 50) AS pad FROM generate_series(1, 100000) n; CREATE INDEX ON t (k)"""
WORKERS = "SELECT FROM pg_stat_activity WHERE backend_type = 'pg_quotsel worker'"


def set_for_all(db, setting):
    db.execute(f"ALTER SYSTEM SET quotsel.enabled = {setting}")
    db.execute("SELECT pg_reload_conf()")
    eventually(lambda: value(db, "SHOW quotsel.enabled") == setting)


def test_one_reload_stops_everything_and_another_starts_it():
    with Sandbox({"autovacuum": False, "fsync": False}) as box, box.connect() as db:
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        prepare(db, f"{CORRELATED}; PREPARE p AS {PAIR}")
        corrected, built = estimate(db, "EXECUTE p"), value(db, BUILT_AT)
        assert corrected > 400

        set_for_all(db, "off")
        assert estimate(db, "EXECUTE p") == UNCORRECTED
        eventually(lambda: count(db, WORKERS) == 0)
        for statement in ("UPDATE t SET id = -id", "ANALYZE t", "SELECT pg_sleep(3)"):
            db.execute(statement)
            assert count(db, WORKERS) == 0
        assert value(db, BUILT_AT) == built

        estimate(db, "EXECUTE p")
        set_for_all(db, "on")
        assert estimate(db, "EXECUTE p") > 400
        eventually(lambda: value(db, BUILT_AT) > built)

        # The worker connects as this role, whose own switch is not meant for it.
        built = value(db, BUILT_AT)
        db.execute("ALTER ROLE postgres SET quotsel.enabled = off")
        eventually(lambda: count(db, WORKERS) == 0)
        db.execute("UPDATE t SET id = -id")
        eventually(lambda: value(db, BUILT_AT) > built)


@pytest.mark.parametrize(
    "switch", ["SET quotsel.enabled = off", "SELECT set_config('quotsel.enabled', 'off', false)"]
)
def test_a_connections_own_switch_reaches_its_prepared_statements(correlated, switch):
    correlated.execute(f"PREPARE p AS {PAIR}")
    assert estimate(correlated, "EXECUTE p") > 400
    correlated.execute(switch)
    assert estimate(correlated, "EXECUTE p") == UNCORRECTED
    correlated.execute("RESET quotsel.enabled")
    assert estimate(correlated, "EXECUTE p") > 400


def test_a_function_that_switches_us_off_drops_no_plan(correlated):
    db = correlated
    db.execute("""CREATE FUNCTION planned() RETURNS int IMMUTABLE LANGUAGE plpgsql
            AS $$ BEGIN RAISE NOTICE 'planned'; RETURN 3; END $$;
        CREATE FUNCTION f() RETURNS bigint LANGUAGE plpgsql SET quotsel.enabled = off
            AS 'BEGIN RETURN (SELECT count(*) FROM t WHERE a = planned()); END'""")
    db.execute("PREPARE p AS SELECT f() FROM t WHERE id = planned()")
    heard = []
    db.add_notice_handler(heard.append)
    for _ in range(9):
        db.execute("EXECUTE p")
    assert len(heard) == 2


@pytest.mark.parametrize(
    "change",
    [
        "SET quotsel.enabled = off",
        "SET quotsel.keep_custom_plans = off",
        "SELECT quotsel.disable('t')",
        "UPDATE t SET k = id % 5000; ANALYZE t",
    ],
)
def test_a_statement_goes_generic_once_the_reason_against_it_has_gone(db, change):
    prepare(db, f"{SKEWED}; PREPARE p(int) AS SELECT max(pad) FROM t WHERE k = $1")
    generic = "SELECT generic_plans FROM pg_prepared_statements WHERE name = 'p'"
    for _ in range(10):
        db.execute("EXECUTE p(0)")
    assert value(db, generic) == 0 < counter(db, "custom_plans")
    db.execute(change)
    for _ in range(10):
        db.execute("EXECUTE p(0)")
    assert value(db, generic) >= 9


@pytest.mark.skipif(
    not Path(find_installation(None).pkglibdir, "pg_hint_plan.so").exists(),
    reason="pg_hint_plan is not installed",
)
@pytest.mark.parametrize(
    "preload", [("pg_quotsel", "pg_hint_plan"), ("pg_hint_plan", "pg_quotsel")]
)
def test_a_rows_hint_wins(preload):
    join = "SELECT * FROM t x JOIN t y USING (a, b)"
    three = f"{join} JOIN t z ON z.id = y.id"
    with (
        Sandbox({"quotsel.max_planning_time": "1min"}, preload=preload) as box,
        box.connect() as db,
    ):
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        prepare(db, CORRELATED)
        assert_mended(db, join)
        for rows in (1, UNCORRECTED, 77777):
            assert estimate(db, f"/*+ Rows(x y #{rows}) */ {join}") == rows
            assert estimate(db, f"/*+ Rows(x y z #{rows}) */ {three}") == rows
        with db.transaction():
            db.execute("SET LOCAL geqo_threshold = 2; SELECT quotsel.inject('{x, y}', 777)")
            assert estimate(db, join) == 777
            db.execute("SELECT quotsel.clear_injections()")
        for query in (join, three):
            hinted = estimate(db, f"/*+ Rows(x y *10) */ {query}")
            assert hinted == pytest.approx(10 * estimate(db, query), rel=0.1)
