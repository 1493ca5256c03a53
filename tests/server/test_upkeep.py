"""Upkeep spares the WAL, standbys and migrations, and notices every kind of change."""

import threading

import pytest

from pg_quotsel.deploy.sandbox import Sandbox
from tests.fixtures.database import fresh_database
from tests.server.plans import (
    BUILT_AT,
    CORRELATED,
    PAIR,
    STALENESS,
    assert_mended,
    count,
    error,
    eventually,
    explained,
    prepare,
    value,
)

SETTINGS = {"autovacuum": False, "fsync": False, "quotsel.max_planning_time": "1min"}
LOGGED_AT = "SELECT built_at FROM quotsel._synopses"
NEWCOMERS = "INSERT INTO t SELECT i, 99, 99 FROM generate_series(1, 30000) i"
NEW = "SELECT * FROM t WHERE a >= 20 AND b >= 20"


@pytest.fixture(scope="module")
def own_server():
    """A server whose WAL and standbys are these tests' alone."""
    settings = {"quotsel.background_share": 1, "wal_level": "logical", "full_page_writes": False}
    with Sandbox(SETTINGS | settings | {"max_standby_streaming_delay": 0}) as box:
        yield box


@pytest.fixture(scope="module")
def unattended():
    with Sandbox(SETTINGS | {"quotsel.auto_refresh": False}) as box:
        yield box


def database_on(server):
    with fresh_database(server, "template0") as db:
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        prepare(db, CORRELATED)
        yield db


@pytest.fixture
def primary(own_server):
    yield from database_on(own_server)


@pytest.fixture
def alone(unattended):
    yield from database_on(unattended)


def wal_of(db, work):
    start = value(db, "SELECT pg_current_wal_insert_lsn()")
    work()
    return value(db, "SELECT (pg_current_wal_insert_lsn() - %s::pg_lsn)::int", start)


def write_and_await_rebuild(db, statement):
    built = value(db, BUILT_AT)
    db.execute(statement)
    eventually(lambda: value(db, BUILT_AT) > built and value(db, STALENESS) == 0)


def test_a_trickle_costs_less_wal_than_it_writes_and_a_flood_reaches_the_log(primary):
    db, logged = primary, value(primary, LOGGED_AT)
    trickle = "UPDATE t SET c = c + 1 WHERE id <= 300"
    own = wal_of(db, lambda: db.execute(trickle))
    eventually(lambda: value(db, STALENESS) == 0)
    assert wal_of(db, lambda: write_and_await_rebuild(db, trickle)) < 1.5 * own
    assert value(db, LOGGED_AT) == logged

    write_and_await_rebuild(db, "UPDATE t SET c = 0; UPDATE t SET c = 1")
    assert value(db, LOGGED_AT) == value(db, BUILT_AT)
    assert count(db, "TABLE quotsel._unlogged_synopses") == 0


def test_analyze_purges_deleted_rows_from_the_logged_synopsis_too(primary):
    db, rows = primary, "SELECT table_rows FROM quotsel._synopses"
    write_and_await_rebuild(db, "DELETE FROM t WHERE id <= 300")
    assert value(db, rows) == 20000
    db.execute("ANALYZE t")
    assert value(db, rows) == 19700


def test_enable_replaces_an_unlogged_synopsis_that_its_snapshot_cannot_see(own_server, primary):
    with own_server.connect(primary.info.dbname) as old:
        old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        write_and_await_rebuild(primary, "DELETE FROM t WHERE id <= 300")
        old.execute("SELECT quotsel.enable('t', '{a}'); COMMIT")
    assert count(primary, "TABLE quotsel._unlogged_synopses") == 0


def test_a_crash_leaves_the_logged_synopsis():
    with Sandbox(SETTINGS | {"quotsel.background_share": 1}) as box:
        with box.connect() as db:
            db.execute("CREATE EXTENSION pg_quotsel CASCADE")
            prepare(db, CORRELATED)
            write_and_await_rebuild(db, "DELETE FROM t WHERE id <= 300")
        box.kill()
        box.start()
        with box.connect() as db:
            assert value(db, BUILT_AT) == value(db, LOGGED_AT)
            assert_mended(db, PAIR)


@pytest.mark.parametrize("feedback", [False, True])
def test_upkeep_cancels_nothing_on_a_standby(own_server, primary, feedback):
    db, logged = primary, value(primary, LOGGED_AT)
    standby = own_server.standby({"hot_standby_feedback": feedback})
    replayed = "SELECT bool_and(replay_lsn >= %s) FROM pg_stat_replication"
    with standby.connect(db.info.dbname) as reader:
        reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
        assert count(reader, "TABLE quotsel.enabled_tables") == 1
        reports = "SELECT backend_xmin IS NOT NULL FROM pg_stat_replication"
        eventually(lambda: value(db, reports) == feedback)
        for _ in range(2):
            write_and_await_rebuild(db, NEWCOMERS)
        db.execute("VACUUM quotsel._synopses, quotsel._unlogged_synopses")
        position = value(db, "SELECT pg_current_wal_lsn()")
        eventually(lambda: value(db, replayed, position))
        assert count(reader, PAIR) == 500
        assert error(reader, PAIR) < 1.3
    standby.stop()
    assert (value(db, LOGGED_AT) > logged) == feedback


def test_analyze_in_every_write_seldom_rebuilds(primary):
    db, logged = primary, [value(primary, LOGGED_AT)]
    for _ in range(5):
        db.execute("INSERT INTO t VALUES (0); ANALYZE t")
    assert value(db, BUILT_AT) == logged[0]
    for _ in range(8):
        db.execute("DELETE FROM t WHERE id = (SELECT max(id) FROM t)")
        db.execute("ANALYZE t")
        logged.append(value(db, LOGGED_AT))
    assert len(set(logged)) == 1 + 3


def while_building(db, server, statement):
    """Run a statement between the reading of t's rows and the storing of their synopsis."""
    db.execute("""DO LANGUAGE plpython3u $$
from pg_quotsel.server import rebuild
build = rebuild._build
rebuild._build = lambda *given: (plpy.execute("SELECT pg_advisory_xact_lock(1)"), build(*given))[1]
$$""")
    db.execute("DELETE FROM t WHERE id = 1")
    with server.connect(db.info.dbname) as other:
        other.execute("SELECT pg_advisory_lock(1); SET lock_timeout = '20s'")
        analyzing = threading.Thread(target=db.execute, args=("ANALYZE t",))
        analyzing.start()
        eventually(lambda: count(other, "SELECT FROM pg_locks WHERE NOT granted"))
        other.execute(statement)
    analyzing.join()


@pytest.mark.parametrize(
    "migration",
    [
        "ALTER TABLE t DROP c",
        "ALTER TABLE t ALTER a TYPE int USING 0",
        "TRUNCATE t",
        "DROP TABLE t",
    ],
)
def test_a_migration_does_not_wait_for_a_build_and_voids_it(alone, unattended, migration):
    built = value(alone, LOGGED_AT)
    while_building(alone, unattended, migration)
    assert value(alone, "SELECT count(*) FROM quotsel._synopses WHERE built_at > %s", built) == 0


def test_the_worker_comes_back_to_a_table_that_was_locked(own_server, primary):
    db, built = primary, value(primary, BUILT_AT)
    used = "SELECT count FROM quotsel.activity WHERE name = 'background_microseconds'"
    with own_server.connect(db.info.dbname) as migration:
        before = value(db, used)
        migration.execute("UPDATE t SET c = 0; COMMIT; BEGIN; LOCK t")
        eventually(lambda: value(db, used) > before)
        db.execute("SELECT pg_sleep(2)")
    eventually(lambda: value(db, BUILT_AT) > built)


@pytest.mark.parametrize("write", [NEWCOMERS, "UPDATE t SET a = 99, b = 99 WHERE c < 3"])
def test_writes_that_the_server_did_not_count(alone, write):
    alone.execute(f"SET track_counts = off; {write}")
    assert value(alone, STALENESS) == 1
    assert_mended(alone, NEW)
    alone.execute("RESET track_counts")
    alone.execute("ANALYZE t")
    assert value(alone, STALENESS) == 0


def test_a_size_that_the_counted_writes_do_not_explain(alone):
    alone.execute(f"SET track_counts = off; {NEWCOMERS}; RESET track_counts")
    assert value(alone, STALENESS) == 0
    alone.execute("VACUUM t")
    assert value(alone, STALENESS) == 1


@pytest.mark.parametrize(
    "before, after",
    [
        (NEWCOMERS, ""),
        (f"SAVEPOINT s; {NEWCOMERS}", ""),
        ("SAVEPOINT s; INSERT INTO t VALUES (0);" * 99 + NEWCOMERS, ""),
        ("SELECT pg_current_xact_id()", "UPDATE t SET a = 99, b = 99 WHERE c < 3"),
    ],
    ids=["plain", "savepoint", "many savepoints", "writes later"],
)
def test_a_load_that_was_open_during_a_rebuild(alone, unattended, before, after):
    alone.execute("INSERT INTO t SELECT * FROM t; DELETE FROM t WHERE ctid < '(120, 1)'")
    alone.execute("VACUUM t")
    with unattended.connect(alone.info.dbname) as loader:
        loader.execute(f"BEGIN; {before}")
        alone.execute("CREATE TABLE committed_later ()")
        alone.execute("SELECT quotsel.enable('t')")
        loader.execute(f"{after}; COMMIT")
    assert_mended(alone, NEW)


@pytest.mark.parametrize("rewrite", ["CLUSTER t USING down", "VACUUM FULL t"])
def test_the_worker_follows_a_rewrite(primary, rewrite):
    primary.execute("CREATE INDEX down ON t (id DESC)")
    write_and_await_rebuild(primary, rewrite)


def test_the_places_of_rows_are_not_believed_after_cluster(alone):
    query = "SELECT * FROM t WHERE id > 19000 LIMIT 1"
    assert "start-up" in explained(alone, query, "note")[0]
    alone.execute("CREATE INDEX down ON t (id DESC); CLUSTER t USING down; DROP INDEX down")
    assert explained(alone, query, "note") == [None]


def needs_version_17(db):
    if db.info.server_version < 170000:
        pytest.skip("needs PostgreSQL 17")


def test_a_new_expression_replaces_its_column(primary):
    db = primary
    needs_version_17(db)
    db.execute("ALTER TABLE t ADD e int GENERATED ALWAYS AS (a) STORED; SELECT quotsel.enable('t')")
    db.execute("SELECT quotsel.set_rows('t', 'e = 3', 500)")
    write_and_await_rebuild(db, "ALTER TABLE t ALTER e SET EXPRESSION AS (a + 100)")
    assert_mended(db, "SELECT * FROM t WHERE a >= 20 AND e >= 120")
    assert count(db, "TABLE quotsel.stored_facts") == 0


@pytest.mark.parametrize("grant", ["MAINTAIN ON t", "pg_maintain"])
def test_a_maintainers_analyze_rebuilds(correlated, stranger, grant):
    db, built = correlated, value(correlated, BUILT_AT)
    needs_version_17(db)
    db.execute("DELETE FROM t WHERE id = 1")
    stranger.execute("ANALYZE t")
    assert value(db, BUILT_AT) == built
    db.execute(f"GRANT {grant} TO {stranger.info.user}")
    stranger.execute("ANALYZE t")
    assert value(db, BUILT_AT) > built


def test_a_truncate_that_arrives_by_logical_replication(own_server, primary):
    db = primary
    db.execute("SELECT quotsel.learn(%s)", [PAIR])
    with fresh_database(own_server, "template0") as source:
        source.execute(f"{CORRELATED}; CREATE PUBLICATION p FOR TABLE t")
        source.execute("SELECT pg_create_logical_replication_slot('s', 'pgoutput')")
        db.execute(f"""CREATE SUBSCRIPTION s CONNECTION $${own_server.url(source.info.dbname)}$$
            PUBLICATION p WITH (create_slot = false, copy_data = false)""")
        source.execute("TRUNCATE t; INSERT INTO t SELECT i, 1, 2 FROM generate_series(1, 3) i")
        eventually(lambda: count(db, "TABLE t") == 3)
        db.execute("DROP SUBSCRIPTION s")
    assert count(db, "TABLE quotsel.stored_facts") == 0
    assert count(db, "SELECT FROM quotsel._synopses WHERE table_rows > 3") == 0


def test_a_connection_forgets_the_tables_that_are_gone(db):
    used = "SELECT sum(total_bytes) FROM pg_backend_memory_contexts WHERE name LIKE 'pg_quotsel%'"
    churn = """DO $$ BEGIN FOR i IN 1..500 LOOP CREATE TEMP TABLE x (a int) ON COMMIT DROP;
        EXECUTE 'TABLE x'; COMMIT; END LOOP; END $$"""
    db.execute(churn)
    before = value(db, used)
    db.execute(churn)
    assert value(db, used) == before
