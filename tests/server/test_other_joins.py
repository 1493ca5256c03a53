"""Joins that are not plain equalities of two tables' columns, and what runs through two joins."""

import os
import subprocess
import sys

import pytest

from pg_quotsel.experiment.workload import q_error
from tests.server.plans import assert_mended, error, estimate, nodes, plan, prepare, uncorrected

TABLES = """
CREATE TABLE l AS SELECT i AS id, 'Name' || i AS name, i * 100 AS first, i * 100 + 99 AS last,
    CASE WHEN i % 10 > 0 THEN i END AS code, i % 3 AS kind FROM generate_series(1, 8000) i;
CREATE TABLE r AS SELECT i AS id, i % 2000 * 4 AS ref, 'NAME' || i % 8000 AS name, i * 31 AS at,
    (i % 8000)::text AS digits, CASE WHEN i % 50 > 0 THEN i END AS code, i % 2000 * 4 % 3 AS kind,
    i % 2000 * 400 + i / 2000 AS near FROM generate_series(1, 24000) i;
ALTER TABLE l ADD PRIMARY KEY (id); ALTER TABLE r ADD PRIMARY KEY (id)"""


@pytest.fixture
def both(db):
    prepare(db, TABLES, "l", "r")
    return db


@pytest.mark.parametrize(
    "rest",
    [
        "LEFT JOIN r ON ref = l.id WHERE r.id IS NULL",
        "LEFT JOIN r ON ref = l.id WHERE coalesce(r.at, 0) = 0",
        "LEFT JOIN r ON ref = l.id WHERE r.code IS NULL AND coalesce(r.kind, 1) = 1",
        "LEFT JOIN r ON ref = l.id WHERE r.id IS NULL OR r.id < 100",
        "FULL JOIN r ON ref = l.id WHERE r.id IS NULL",
        "LEFT JOIN (SELECT ref, count(*) AS n FROM r GROUP BY 1) s ON ref = id WHERE n IS NULL",
        "JOIN r ON lower(l.name) = lower(r.name)",
        "LEFT JOIN r ON lower(l.name) = lower(r.name)",
        "JOIN r ON l.id::text = lower(r.digits)",
        "JOIN r ON l.id / 10 = r.id / 100 WHERE l.kind = 1",
        "JOIN r ON l.code IS NOT DISTINCT FROM r.code",
        "JOIN r ON at BETWEEN first AND last + 900",
        "JOIN r ON at > first + 700000",
        "JOIN r ON ref = l.id AND near BETWEEN first AND last",
        "JOIN r ON ref = l.id AND l.kind + 1 > r.kind",
        "WHERE EXISTS (SELECT FROM r WHERE ref = l.id AND near BETWEEN first AND last)",
    ],
)
def test_each_kind(both, rest):
    assert_mended(both, f"SELECT * FROM l {rest}", within=1.8)


def test_rows_that_a_third_table_pairs_are_not_taken_for_random_pairs(both):
    query = """SELECT * FROM r JOIN l x ON x.id = ref JOIN l y ON y.id = ref + 1
        WHERE y.first BETWEEN x.first AND x.last + 100"""
    assert error(both, query) <= 1.5 * uncorrected(both, error, query)


def test_an_index_probe_by_a_range_is_costed_for_its_rows(both):
    both.execute("CREATE INDEX ON r (at)")
    query = "SELECT * FROM l JOIN r ON at BETWEEN first AND last + 900"
    [probe] = [node for node in nodes(plan(both, query), "Scan") if node.get("Alias") == "r"]
    assert probe["Plan Rows"] == pytest.approx(30, rel=0.6)


def test_a_filter_that_reaches_a_table_through_two_joins(db):
    setup = """CREATE TABLE day AS SELECT i AS id, i / 365 AS year, i / 7 AS week
            FROM generate_series(0, 72999) i; ALTER TABLE day ADD PRIMARY KEY (id);
        CREATE TABLE stock AS SELECT 36500 + i % 260 * 7 AS day FROM generate_series(1, 52000) i"""
    prepare(db, setup, "day", "stock")
    query = "SELECT FROM day a JOIN day b USING (week) JOIN stock ON day = b.id WHERE a.year = {}"
    assert_mended(db, query.format(101), within=2)
    assert estimate(db, query.format(20)) < 1.2 * uncorrected(db, estimate, query.format(20))


@pytest.mark.parametrize("type", ["jsonb", "json"])
@pytest.mark.parametrize("hashes", [40, 200])
def test_keys_of_large_documents(db, type, hashes):
    setup = f"""CREATE TABLE t AS SELECT i % 4 AS tier, i % 5 AS other,
        {type}_build_object('plan', i % 4, 'seats', i % 4 * 10, 'notes', (
            SELECT string_agg(md5((i + j)::text), '') FROM generate_series(1, {hashes}) j)) AS doc
        FROM generate_series(1, 4000) i"""
    prepare(db, setup)
    # The time allowed for a predicate follows the query's cost, and a sanitizer needs more.
    db.execute("SET seq_page_cost = 2000; SET quotsel.max_planning_time = '10s'")
    for rest in ("", "AND doc->>'seats' = '20'", "AND tier = 2 AND other < 3"):
        assert_mended(db, f"SELECT * FROM t WHERE doc->>'plan' = '2' {rest}", within=1.5)

    db.execute("SELECT quotsel.enable('t', '{tier, other}')")
    query = "SELECT * FROM t WHERE doc->>'plan' = '2'"
    assert estimate(db, query) == uncorrected(db, estimate, query)


def test_a_busy_machine_changes_no_estimate(both):
    backend = both.info.backend_pid
    assert_mended(both, "SELECT * FROM l JOIN r ON at > first + 700000", within=1.8)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
        try:
            for process in (rival.pid, backend):
                os.sched_setaffinity(process, {min(os.sched_getaffinity(0))})
            os.setpriority(os.PRIO_PROCESS, backend, 19)
            estimated = estimate(both, "SELECT * FROM l JOIN r ON at BETWEEN first AND last + 900")
        finally:
            rival.kill()
    assert q_error(estimated, 239_827) < 1.8


@pytest.mark.parametrize("rows", [25, 400, 40000])
def test_a_cast_beside_a_key_is_right_however_few_rows_are_sampled(db, rows):
    setup = """CREATE TABLE events AS SELECT i AS id, i % 997 AS day, (i % 12)::float8 AS month
            FROM generate_series(1, 60000) i;
        CREATE TABLE days AS SELECT *
            FROM generate_series(0, 996) AS day, generate_series(0, 11) AS month"""
    prepare(db, setup, "events", "days")
    assert_mended(db, f"SELECT * FROM events JOIN days USING (day, month) WHERE id <= {rows}", 2)


def test_a_filter_above_an_outer_join_whose_side_this_tour_has_not_joined(db):
    prepare(
        db,
        """CREATE TABLE a AS SELECT i AS id, i % 20 AS x, i % 97 AS y
            FROM generate_series(1, 3000) i;
        ALTER TABLE a ADD PRIMARY KEY (id); CREATE TABLE b AS TABLE a LIMIT 150; ANALYZE b;
        CREATE TABLE c AS TABLE a LIMIT 900; SET geqo_threshold = 2""",
        *("a", "c"),
    )
    query = """SELECT a2.x FROM a JOIN b ON a.y = 50 LEFT JOIN a a2 ON a2.id = b.id
        RIGHT JOIN c ON c.x = b.id WHERE b.x = 2 OR c.x <= c.y"""
    assert error(db, query) < 3
