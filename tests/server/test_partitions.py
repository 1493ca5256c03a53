"""Partitioned and inherited tables."""

import psycopg
import pytest

from tests.server.plans import (
    PAIR,
    SYNOPSES,
    assert_mended,
    count,
    error,
    estimate,
    eventually,
    explained,
    nodes,
    plan,
    prepare,
    value,
)

ROWS = "SELECT i, i % 40, i % 40 FROM generate_series({}, {}) i"
PARTITIONED = f"""
CREATE TABLE t (id int, a int, b int) PARTITION BY RANGE (id);
CREATE TABLE one PARTITION OF t FOR VALUES FROM (0) TO (8000);
CREATE TABLE two PARTITION OF t FOR VALUES FROM (8000) TO (16000) PARTITION BY HASH (id);
CREATE TABLE even PARTITION OF two FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE odd (b int, gone int, a int, id int);
ALTER TABLE odd DROP gone;
ALTER TABLE two ATTACH PARTITION odd FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO t {ROWS.format(0, 15999)}"""


@pytest.fixture
def partitioned(db):
    prepare(db, PARTITIONED)
    return db


def test_partitions_and_their_sum(partitioned):
    db = partitioned
    for query in (PAIR, f"{PAIR} AND id < 5000", "SELECT * FROM odd WHERE a = 3 AND b = 3"):
        assert_mended(db, query, within=1.1)
    assert explained(db, PAIR, "quotsel_rows")[0] == estimate(db, PAIR)
    assert value(
        db,
        "SELECT synopsis_bytes < 2e6 AND sample_rows <= 16000 / 5 FROM quotsel.enabled_tables",
    )


def test_a_partition_added_later(partitioned):
    db = partitioned
    # Or the worker might build its synopsis first.
    db.execute("BEGIN")
    db.execute(
        f"CREATE TABLE three PARTITION OF t DEFAULT; INSERT INTO t {ROWS.format(16000, 23999)}"
    )
    assert explained(db, PAIR, "method")[-1] == "like its siblings"
    db.execute("ANALYZE three")
    assert explained(db, PAIR, "method")[-1] == "q1"
    assert_mended(db, PAIR, within=1.1)


def test_counts_of_the_whole_table(partitioned):
    db = partitioned
    db.execute("SELECT quotsel.set_rows('t', 'a = 3 AND b = 3', 4000)")
    assert estimate(db, PAIR) == pytest.approx(4000, rel=0.01)
    db.execute(
        "SELECT quotsel.forget('t'); INSERT INTO t SELECT i, 99, 98 "
        "FROM generate_series(0, 15999, 10) i"
    )
    db.execute("SELECT quotsel.learn('SELECT * FROM t WHERE a = 99 AND b = 98')")
    assert error(db, "SELECT * FROM t WHERE a = 99 AND b = 98") < 1.02


def test_partitions_inside_a_subquery(partitioned):
    query = f"SELECT * FROM (VALUES (1), (2)) v, (SELECT count(*) FROM ({PAIR}) p) s, one"
    assert all(explained(partitioned, query, "facts")[1:2])
    learnt = partitioned.execute("SELECT relation, rows FROM quotsel.learn(%s)", (query,))
    assert dict(learnt.fetchall()).items() >= {("t", 400), ("one", 200)}


def test_a_partition_is_disabled_with_its_root_and_forgotten_when_it_leaves(partitioned):
    db = partitioned
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="enabled through"):
        db.execute("SELECT quotsel.disable('one')")
    db.execute("ALTER TABLE t DETACH PARTITION one")
    eventually(
        lambda: (
            value(db, f"SELECT max(table_rows) FROM {SYNOPSES}") == 8000
            and count(db, f"SELECT FROM {SYNOPSES}") == 4
        )
    )
    db.execute("DROP TABLE odd")
    assert "not enabled" in explained(db, "SELECT * FROM one WHERE a = 3 AND b = 3", "reason")[0]
    built = f"SELECT array_agg(rel::text ORDER BY rel::text) FROM {SYNOPSES}"
    eventually(lambda: value(db, built) == ["even", "t", "two"])
    db.execute("SELECT quotsel.disable('t')")
    assert count(db, "TABLE quotsel._synopses UNION ALL TABLE quotsel._unlogged_synopses") == 0


def test_inheritance(db):
    setup = f"""CREATE TABLE t (id int, a int, b int); CREATE TABLE child (extra text) INHERITS (t);
        INSERT INTO t {ROWS.format(1, 8000)};
        INSERT INTO child SELECT i, i % 40, (i + 1) % 40 FROM generate_series(1, 4000) i;
            ANALYZE child"""
    prepare(db, setup)
    for query in (
        PAIR,
        "SELECT * FROM ONLY t WHERE a = 3 AND b = 3",
        "SELECT * FROM t WHERE a = 3 AND b = 4",
    ):
        assert_mended(db, query, within=1.1)


def test_past_the_cap_partitions_follow_their_siblings(db):
    setup = "CREATE TABLE t (id int, a int, b int) PARTITION BY HASH (id);"
    setup += "".join(
        f"CREATE TABLE p{n} PARTITION OF t FOR VALUES WITH (MODULUS 12, REMAINDER {n});"
        for n in range(12)
    )
    prepare(db, f"{setup} INSERT INTO t {ROWS.format(1, 24000)}")
    # Each partition takes at least 8 ms, so the time cannot reach the last.
    db.execute("""CREATE FUNCTION slow(n int) RETURNS bool IMMUTABLE COST 0.1 LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(0.008); RETURN true; END'""")
    estimate(db, PAIR)
    query = f"{PAIR} AND slow(a)"
    db.execute("SET quotsel.max_planning_time = 50")
    methods = explained(db, query, "method")
    assert methods[1] == "q1"
    assert methods[-1] == "like its siblings"
    # To count the rows with the function would sleep for each.
    assert 1 / 4 < estimate(db, query) / count(db, PAIR) < 4


def test_joins_of_partitioned_tables(db):
    setup = ""
    for name in "lr":
        setup += f"CREATE TABLE {name} (k int, copy int) PARTITION BY HASH (k);"
        setup += "".join(
            f"CREATE TABLE {name}{n} PARTITION OF {name} FOR VALUES WITH (MODULUS 2, "
            f"REMAINDER {n});"
            for n in range(2)
        )
        setup += f"INSERT INTO {name} SELECT i, i FROM generate_series(1, 6000) i;"
    prepare(db, setup + "CREATE INDEX ON r (k)", "l", "r")
    query = "SELECT * FROM l JOIN r USING (k, copy)"
    assert_mended(db, query, within=1.5)
    db.execute("SET enable_partitionwise_join = on")
    assert len(nodes(plan(db, query), "Join")) == 2
    assert_mended(db, query, within=1.5)


def test_a_refresh_waits_for_no_partition(partitioned, connect):
    holder = connect()
    holder.execute("BEGIN; LOCK even")
    partitioned.execute("SET lock_timeout = '20s'")
    assert (
        value(partitioned, "SELECT quotsel._steward('refresh', 't'::regclass, NULL, NULL)")
        == "false"
    )
    assert count(partitioned, "SELECT * FROM quotsel.enabled_tables") == 1


def test_the_partitions_of_an_excluded_partition_get_no_rows(db):
    setup = """CREATE TABLE t (id int, a int, b int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t (CHECK (a > 99)) FOR VALUES FROM (-9) TO (0)
            PARTITION BY RANGE (b);
        CREATE TABLE lowest PARTITION OF low DEFAULT; CREATE TABLE high PARTITION OF t DEFAULT;
        INSERT INTO t SELECT -1, 100, 3 FROM generate_series(1, 5000)"""
    prepare(db, f"{setup}; INSERT INTO t {ROWS.format(1, 24000)}; SET constraint_exclusion = on")
    assert_mended(db, PAIR, within=1.1)
    assert "lowest" not in explained(db, PAIR, "relation")
