"""What is stored follows the table."""

import pytest

from pg_quotsel.deploy.sandbox import Sandbox
from tests.server.plans import (
    CORRELATED,
    PAIR,
    SYNOPSES,
    assert_mended,
    count,
    error,
    estimate,
    eventually,
    explained,
    prepare,
    value,
)

SHIFT = "UPDATE t SET b = (b + 1) % 40"
SHIFTED = "SELECT * FROM t WHERE a = 3 AND b = 4"


@pytest.fixture(scope="module")
def autovacuumed():
    with (
        Sandbox({"fsync": False, "autovacuum_naptime": 1, "quotsel.auto_refresh": False}) as box,
        box.connect() as db,
    ):
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        yield db


def stored_rows(db):
    return sum(
        count(db, f"SELECT FROM quotsel.{name}")
        for name in ("_synopses", "_unlogged_synopses", "_facts")
    )


@pytest.mark.parametrize(
    "statement", ["ANALYZE t", "ANALYZE", "VACUUM (FULL, ANALYZE) t", "SELECT quotsel.enable('t')"]
)
def test_a_manual_refresh(correlated, connect, statement):
    other = connect()
    assert estimate(other, SHIFTED) == 1
    correlated.execute(SHIFT)
    correlated.execute("VACUUM t")
    correlated.execute(statement)
    assert error(other, SHIFTED) < 1.1


def test_vacuum_alone_rebuilds_nothing(correlated):
    built = "SELECT built_at FROM quotsel.enabled_tables"
    before = value(correlated, built)
    correlated.execute("VACUUM t")
    correlated.execute("VACUUM (ANALYZE false) t")
    assert value(correlated, built) == before


def test_under_autovacuum_a_synopsis_first_loses_weight_and_then_is_rebuilt(autovacuumed):
    db = autovacuumed
    prepare(db, CORRELATED)
    db.execute("UPDATE t SET a = 99, b = 98 WHERE c < 4; SELECT pg_stat_force_next_flush()")
    newcomer = "SELECT * FROM t WHERE a = 99 AND c < 6"
    eventually(
        lambda: value(
            db, "SELECT 99 = ANY (most_common_vals::text::int[]) FROM pg_stats WHERE attname = 'a'"
        )
    )
    # The synopsis has never seen 99, and pg_statistic has.
    assert error(db, newcomer) < 1.5
    assert value(db, "SELECT staleness FROM quotsel.enabled_tables") > 0.5
    assert "stale" in value(db, "SELECT detail FROM quotsel.doctor() WHERE NOT ok")

    db.execute("ALTER SYSTEM SET quotsel.auto_refresh = on")
    db.execute("SELECT pg_reload_conf()")
    db.execute("UPDATE t SET id = -id; SELECT pg_stat_force_next_flush()")
    eventually(lambda: value(db, "SELECT staleness FROM quotsel.enabled_tables") == 0)
    assert_mended(db, "SELECT * FROM t WHERE a = 99 AND b = 98")


def test_a_fresh_synopsis_outweighs_stale_statistics(correlated):
    correlated.execute("INSERT INTO t SELECT i, 99, 99, i % 7, 9 FROM generate_series(1, 4000) i")
    correlated.execute("SELECT quotsel.enable('t')")
    assert_mended(correlated, "SELECT * FROM t WHERE a = 99 AND c = 1")


def test_renaming_changes_nothing(correlated):
    db = correlated
    db.execute("SELECT quotsel.set_rows('t', 'a = 5 AND c = 1', 777)")
    db.execute(
        "ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME c TO a; ALTER TABLE t RENAME TO u"
    )
    assert_mended(db, "SELECT * FROM u WHERE x = 3 AND b = 3")
    assert estimate(db, "SELECT * FROM u WHERE x = 5 AND a = 1") == 777
    assert value(db, "SELECT conjunct FROM quotsel.stored_facts") == "(x = 5) AND (a = 1)"


@pytest.mark.parametrize(
    "change",
    [
        "DROP a, ADD a int DEFAULT 5",
        "ALTER a TYPE int USING a + 1",
        "ALTER a TYPE numeric USING a + 1",
    ],
)
def test_a_replaced_column_is_forgotten_and_the_others_are_not(correlated, change):
    db = correlated
    db.execute("SELECT quotsel.set_rows('t', 'a = 5', 777), quotsel.set_rows('t', 'c = 1', 888)")
    with db.transaction():
        db.execute(f"ALTER TABLE t {change}")
        assert db.execute("SELECT conjunct FROM quotsel.stored_facts").fetchall() == [("(c = 1)",)]
        sources = db.execute(
            "SELECT source FROM quotsel.facts('t', 'a = 5 AND b = 5') WHERE conjunct LIKE '%(a =%'"
        )
        assert sources.fetchall() == [("sampled pages",)]
        assert_mended(db, "SELECT * FROM t WHERE b = 3 AND d = 0", within=2)
    eventually(lambda: value(db, f"SELECT retired = '{{}}' FROM {SYNOPSES}"))


def test_truncate_leaves_the_table_enabled_and_nothing_else(correlated):
    db = correlated
    db.execute("SELECT quotsel.set_rows('t', 'a = 5', 777)")
    with db.transaction(force_rollback=True):
        db.execute("TRUNCATE t")
    assert stored_rows(db) == 2
    db.execute(
        "TRUNCATE t; INSERT INTO t SELECT i, i % 9, (i + 1) % 9 FROM generate_series(1, 9000) i"
    )
    assert stored_rows(db) == 0
    assert explained(db, SHIFTED, "method") == [None]
    db.execute("ANALYZE t")
    assert_mended(db, SHIFTED)


@pytest.mark.parametrize(
    "statement", ["DROP TABLE t", "DROP SCHEMA public CASCADE", "DO 'BEGIN DROP TABLE t; END'"]
)
def test_dropping_a_table_leaves_nothing(correlated, notices, statement):
    correlated.execute("SELECT quotsel.learn(%s)", (PAIR,))
    correlated.execute(statement)
    assert stored_rows(correlated) + count(correlated, "SELECT FROM quotsel._tables") == 0
    assert not [notice for notice in notices if "pg_quotsel" in notice]


def test_a_materialized_view_follows_its_refresh(db):
    prepare(db, CORRELATED + "; CREATE MATERIALIZED VIEW m AS SELECT * FROM t", "m")
    assert_mended(db, "SELECT * FROM m WHERE a = 3 AND b = 3")
    db.execute(SHIFT + "; REFRESH MATERIALIZED VIEW m")
    eventually(lambda: value(db, "SELECT sum(synopses) FROM quotsel.enabled_tables"))
    assert_mended(db, "SELECT * FROM m WHERE a = 3 AND b = 4")
    db.execute("REFRESH MATERIALIZED VIEW m WITH NO DATA")
    assert stored_rows(db) == 0


@pytest.mark.parametrize(
    "change", ["TRUNCATE t", "DROP TABLE t", "ALTER TABLE t ALTER a TYPE int USING 0"]
)
def test_ddl_erases_what_its_snapshot_cannot_see(correlated, connect, change):
    old = connect()
    old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    correlated.execute("ANALYZE t; SELECT quotsel.set_rows('t', 'a = 1', 5)")
    built_at = value(correlated, "SELECT built_at FROM quotsel._synopses")
    old.execute(f"{change}; COMMIT")
    assert count(correlated, "SELECT FROM quotsel._facts") == 0
    in_use = "SELECT count(*) FROM quotsel._synopses WHERE retired = '{}' AND built_at = %s"
    assert value(correlated, in_use, built_at) == 0


def test_serializable_and_read_only_analyzes_leave_the_rebuild_to_the_worker(
    correlated, connect, notices
):
    prepare(correlated, "CREATE TABLE u AS TABLE t", "u")
    notices.clear()
    correlated.execute(f"{SHIFT}; SELECT pg_stat_force_next_flush()")
    other = connect()
    correlated.execute("BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY; ANALYZE t")
    other.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; ANALYZE u")
    other.execute("COMMIT")
    correlated.execute("COMMIT")
    eventually(lambda: error(correlated, SHIFTED) < 1.1)
    assert notices == []


def test_a_temporary_table_goes_with_its_connection(db, connect):
    brief = connect()
    prepare(brief, CORRELATED.replace("TABLE", "TEMP TABLE"))
    assert_mended(brief, PAIR)
    brief.close()
    eventually(lambda: stored_rows(db) + count(db, "SELECT FROM quotsel._tables") == 0)
