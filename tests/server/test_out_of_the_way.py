"""Rebuilds, the worker and standbys keep out of other statements' way."""

import re
import struct
import threading
from pathlib import Path

import psycopg
import pytest

from pg_quotsel.deploy.sandbox import Sandbox
from tests.server.plans import (
    CORRELATED,
    PAIR,
    SYNOPSES,
    assert_mended,
    count,
    counter,
    eventually,
    prepare,
    value,
)

BUILT = f"SELECT coalesce(jsonb_object_agg(rel::text, built_at), '{{}}') FROM {SYNOPSES}"
WORKER = """SELECT FROM pg_stat_activity
    WHERE backend_type = 'pg_quotsel worker' AND datname = current_database()"""


def rebuilt_by(db, statement):
    before = value(db, BUILT)
    db.execute(statement)
    return {name for name, at in value(db, BUILT).items() if at != before.get(name)}


def test_analyze_rebuilds_only_what_has_changed(correlated):
    db = correlated
    assert rebuilt_by(db, "ANALYZE t") == set()
    assert_mended(db, PAIR)
    for change in ("DELETE FROM t WHERE id = 1", "ALTER TABLE t ADD e int", "VACUUM FULL t"):
        db.execute(change)
        assert rebuilt_by(db, "ANALYZE t") == {"t"}, change


def test_analyze_rebuilds_only_the_partitions_that_have_changed(db):
    prepare(
        db,
        """CREATE TABLE t (a int) PARTITION BY RANGE (a);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (500);
        CREATE TABLE high PARTITION OF t FOR VALUES FROM (500) TO (1000);
        CREATE TABLE empty PARTITION OF t DEFAULT; INSERT INTO t SELECT generate_series(0, 999)""",
    )
    assert rebuilt_by(db, "ANALYZE") == set()
    db.execute("DELETE FROM t WHERE a = 1")
    assert rebuilt_by(db, "ANALYZE t") == {"t", "low"}
    db.execute("DELETE FROM t WHERE a = 2")
    db.execute("ANALYZE low")
    assert rebuilt_by(db, "ANALYZE t") == {"t"}


def test_analyze_has_let_go_of_its_lock_when_it_rebuilds(correlated, connect):
    db, other, watcher = correlated, connect(), connect()
    db.execute("DELETE FROM t WHERE id = 1")
    held = "SELECT mode FROM pg_locks WHERE pid = %s AND relation = 't'::regclass"
    waiting = "SELECT FROM pg_locks WHERE relation = 'quotsel._synopses'::regclass AND NOT granted"
    with other.transaction():
        other.execute("LOCK quotsel._synopses IN SHARE ROW EXCLUSIVE MODE")
        analyzing = threading.Thread(target=db.execute, args=("ANALYZE t",))
        analyzing.start()
        eventually(lambda: count(watcher, waiting))
        locks = watcher.execute(held, (db.info.backend_pid,)).fetchall()
    analyzing.join()
    assert locks == [("AccessShareLock",)]


@pytest.mark.parametrize(
    "name, statements",
    [
        ("v", "REFRESH MATERIALIZED VIEW v"),
        ("v", "REFRESH MATERIALIZED VIEW CONCURRENTLY v"),
        ("t", "TRUNCATE t; INSERT INTO t SELECT * FROM v; ANALYZE t"),
        ("t", "DELETE FROM t WHERE id < 9; CREATE INDEX ON t (c); ANALYZE t"),
    ],
)
def test_under_a_strong_lock_the_worker_rebuilds(db, name, statements):
    view = "CREATE MATERIALIZED VIEW v AS TABLE t; CREATE UNIQUE INDEX ON v (id)"
    prepare(db, f"{CORRELATED}; {view}", "t", "v")
    before = value(db, BUILT)[name]
    with db.transaction():
        assert rebuilt_by(db, statements) == set()
    eventually(lambda: value(db, BUILT).get(name, before) != before)
    assert_mended(db, f"SELECT * FROM {name} WHERE a = 3 AND b = 3")


@pytest.mark.parametrize("holding", ["LOCK t", "SELECT quotsel.enable('t')"])
def test_skip_locked_does_not_wait(correlated, connect, holding):
    db, other = correlated, connect()
    db.execute("DELETE FROM t WHERE id = 1")
    with other.transaction():
        other.execute(holding)
        before = value(db, BUILT)
        # The lock is held until this returns, so any wait for it would end in the timeout.
        db.execute("SET statement_timeout = '30s'")
        db.execute("ANALYZE (SKIP_LOCKED) t")
        assert value(db, BUILT) == before


def test_a_build_keeps_to_maintenance_work_mem(db, connect):
    columns = ", ".join(f"repeat(md5((i * {n})::text), 30) AS c{n}" for n in range(1, 21))
    db.execute(f"CREATE TABLE t AS SELECT {columns} FROM generate_series(1, 5000) i; ANALYZE t")
    scanned = []
    for megabytes in (16, 48):
        builder = connect()
        builder.execute("CREATE TEMP TABLE warm AS SELECT 1 AS a; SELECT quotsel.enable('warm')")
        status = Path(f"/proc/{builder.info.backend_pid}/status")
        before = int(re.search(r"RssAnon:\s+(\d+)", status.read_text())[1])
        builder.execute(f"SET maintenance_work_mem = '{megabytes}MB'")
        building = threading.Thread(target=builder.execute, args=("SELECT quotsel.enable('t')",))
        building.start()
        peak = before
        while building.is_alive():
            peak = max(peak, int(re.search(r"RssAnon:\s+(\d+)", status.read_text())[1]))
        header = "SELECT substr(data, 17, 16) FROM quotsel._synopses WHERE rel = 't'::regclass"
        scanned.append(struct.unpack("2q", value(db, header))[1])
        # All its values would take 200 MB. The synopsis itself and its copies take up to 12.
        assert (peak - before) / 1024 < megabytes + 12 or "asan" in status.with_name(
            "maps"
        ).read_text()
    assert 2 * scanned[0] < scanned[1] < 5000


def test_the_worker_reports_its_writes_and_then_rests(db):
    prepare(
        db,
        """CREATE TABLE t (a int) PARTITION BY RANGE (a); CREATE TABLE empty PARTITION OF t DEFAULT;
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (999)""",
    )
    db.execute("INSERT INTO t SELECT generate_series(0, 998)")
    eventually(lambda: set(value(db, BUILT)) == {"t", "low"})
    inserted = "SELECT sum(n_tup_ins) FROM pg_stat_all_tables WHERE relname LIKE '%\\_synopses'"
    eventually(lambda: value(db, inserted))
    eventually(lambda: count(db, WORKER) == 0)
    assert value(db, "SELECT quotsel._steward('sweep', 0, NULL, NULL)") == "[]"


@pytest.fixture(scope="module")
def frugal():
    """A server whose workers are soon in debt, and so stay connected while they rest."""
    settings = {"autovacuum": False, "fsync": False, "quotsel.background_share": 0.001}
    settings |= {"max_standby_streaming_delay": 0, "quotsel.max_planning_time": "1min"}
    with Sandbox(settings | {"max_prepared_transactions": 1}) as box:
        yield box


def resting_worker(box, name):
    with box.connect() as admin:
        admin.execute(f"CREATE DATABASE {name}")
    db = box.connect(name)
    db.execute("CREATE EXTENSION pg_quotsel CASCADE")
    prepare(db, CORRELATED)
    db.execute("UPDATE t SET c = 0")
    eventually(lambda: count(db, WORKER) and counter(db, "background_microseconds") > 50_000)
    return db


def test_a_resting_worker_gives_way_and_reloads_its_settings(frugal):
    for name, command in [
        ("copied", "CREATE DATABASE copy TEMPLATE copied"),
        ("dropped", "DROP DATABASE dropped"),
    ]:
        resting_worker(frugal, name).close()
        with frugal.connect() as admin:
            admin.execute(command)
    with resting_worker(frugal, "reloaded") as db:
        before = value(db, BUILT)
        db.execute("ALTER SYSTEM SET quotsel.background_share = 1")
        db.execute("SELECT pg_reload_conf()")
        eventually(lambda: value(db, BUILT) != before)


def test_a_recovery_conflict_during_an_estimate_only_cancels(frugal):
    with frugal.connect() as primary:
        primary.execute("CREATE EXTENSION pg_quotsel CASCADE")
        prepare(primary, CORRELATED)
        primary.execute("""CREATE FUNCTION slowly(text[], text, float8)
            RETURNS float8 LANGUAGE sql AS 'SELECT 5 FROM pg_sleep(1)'""")
        with frugal.standby().connect() as standby:
            standby.execute("SET quotsel.estimator = 'public.slowly'")
            locking = threading.Timer(0.4, primary.execute, args=("BEGIN; LOCK t; COMMIT",))
            locking.start()
            with pytest.raises(psycopg.errors.SerializationFailure, match="canceling statement"):
                standby.execute(f"SELECT pg_sleep(30) FROM ({PAIR} LIMIT 1) one")
            locking.join()
            try:
                standby.execute("RESET quotsel.estimator")
            except psycopg.errors.SerializationFailure:
                pytest.skip("recovery signalled twice, and PostgreSQL ends an idle connection then")
            assert_mended(standby, PAIR)


def test_analyze_sees_the_writes_of_a_prepared_transaction(frugal):
    with frugal.connect() as admin:
        admin.execute("CREATE DATABASE two_phase")
    with frugal.connect("two_phase") as db:
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        prepare(db, CORRELATED)
        db.execute("BEGIN; DELETE FROM t WHERE id > 5000; PREPARE TRANSACTION 'p'")
        for statement in ("ANALYZE t", "COMMIT PREPARED 'p'", "ANALYZE t"):
            db.execute(statement)
        assert value(db, "SELECT table_rows FROM quotsel._synopses") == 5000
