"""Every kind of path and statement follows the estimate."""

import pytest

from tests.server.plans import (
    CORRELATED,
    PAIR,
    UNCORRECTED,
    assert_mended,
    count,
    estimate,
    nodes,
    plan,
    prepare,
    uncorrected,
    value,
)

SCANS = ("seqscan", "indexscan", "indexonlyscan", "bitmapscan")
# twin has exact statistics for the same rows: one column that stands for a and b together.
TWIN = CORRELATED + "; CREATE TABLE twin AS SELECT * FROM t; ANALYZE twin;"


def allow_only(db, *scans):
    for scan in SCANS:
        db.execute(f"SET enable_{scan} = {scan in scans}")


def rows_of(db, query, kind):
    return [node["Plan Rows"] for node in nodes(plan(db, query), kind)]


def near(*rows):
    return pytest.approx(list(rows), rel=0.08)


@pytest.mark.parametrize(
    ("scans", "kind"),
    [
        (["indexscan"], "Index Scan"),
        (["indexscan", "indexonlyscan"], "Index Only Scan"),
        (["bitmapscan"], "Bitmap"),
    ],
)
def test_a_multi_column_index_costs_what_it_finds(db, scans, kind):
    prepare(db, TWIN + "CREATE INDEX ON t (a, b); CREATE INDEX ON twin (a, b)")
    db.execute("VACUUM t, twin")
    allow_only(db, *scans)
    query, same_rows = "SELECT a FROM t WHERE a = 3 AND b = 3", "SELECT a FROM twin WHERE a = 3"
    assert rows_of(db, query, kind) == near(*rows_of(db, same_rows, kind))
    fair = plan(db, same_rows)["Total Cost"]
    assert plan(db, query)["Total Cost"] == pytest.approx(fair, rel=0.15)
    assert uncorrected(db, plan, query)["Total Cost"] < fair / 2


def test_an_index_on_some_predicates_and_a_partial_index(db):
    prepare(db, CORRELATED + "; CREATE INDEX whole ON t (a, b)")
    allow_only(db, "bitmapscan")
    assert rows_of(db, f"{PAIR} AND c = 1", "Bitmap") == near(71, 500)
    assert rows_of(db, "SELECT * FROM t WHERE a BETWEEN 2 AND 3 AND b <= 3", "Bitmap") == near(
        1000, 1000
    )
    db.execute("DROP INDEX whole; CREATE INDEX ON t (a) WHERE d = 0")
    assert rows_of(db, "SELECT * FROM t WHERE a = 3 AND d = 0", "Bitmap") == near(500, 500)


def test_the_scan_method_changes(db):
    prepare(
        db,
        (
            "CREATE TABLE t AS SELECT i % 3 AS a, i % 3 AS b, i % 3 AS c, i "
            "FROM generate_series(1, 30000) i; CREATE INDEX ON t (a, b, c)"
        ),
    )
    query = "SELECT * FROM t WHERE a < 2 AND b < 2 AND c < 2"
    assert plan(db, query)["Node Type"] == "Seq Scan"
    assert uncorrected(db, plan, query)["Node Type"] != "Seq Scan"


def test_bitmap_and(db):
    setup = """CREATE TABLE t AS SELECT i % 200 AS a, i % 200 AS b, i % 201 AS c, repeat('x',
        80) AS filler
        FROM generate_series(1, 60000) i; CREATE INDEX ON t (a); CREATE INDEX ON t (b);
            CREATE INDEX ON t (c)"""
    prepare(db, setup)
    assert nodes(uncorrected(db, plan, PAIR), "BitmapAnd")
    # A second index that removes no row is not worth reading.
    assert rows_of(db, PAIR, "Bitmap") == near(300, 300)
    assert nodes(plan(db, "SELECT * FROM t WHERE a = 3 AND c = 3"), "BitmapAnd")


def test_bitmap_or(db):
    prepare(db, CORRELATED + "; CREATE INDEX ON t (a, b); CREATE INDEX ON t (b)")
    allow_only(db, "bitmapscan")
    arms = "SELECT * FROM t WHERE a = 3 AND b = 3 OR a = 5 AND b = 5"
    assert rows_of(db, arms, "Bitmap") == pytest.approx([1000, 1000, 500, 500], rel=0.15)
    overlapping = "SELECT * FROM t WHERE a = 3 OR b = 3"
    assert rows_of(db, overlapping, "Bitmap") == pytest.approx([500] * 4, rel=0.15)


def test_parallel_paths(correlated):
    correlated.execute(
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; "
        "SET min_parallel_table_scan_size = 0"
    )
    gather, scan = nodes(plan(correlated, PAIR))
    assert [gather["Plan Rows"], scan["Plan Rows"]] == near(500, 500 / 2.4)


def test_parameterized_paths_of_either_table_order(db):
    prepare(
        db,
        CORRELATED + "; CREATE INDEX ON t (c); CREATE TABLE few AS "
        "SELECT generate_series(0, 6) AS c; ANALYZE few",
    )
    db.execute(
        "SET enable_hashjoin = off; SET enable_mergejoin = off; "
        "SET enable_material = off; SET enable_seqscan = off; SET enable_bitmapscan = off"
    )
    for tables in ("t, few", "few, t"):
        query = f"SELECT * FROM {tables} WHERE t.c = few.c AND a = 3 AND b = 3 AND few.c + 0 < 9"
        assert rows_of(db, query, "Index Scan") == near(500 / 7)


def test_views_subqueries_ctes_and_writes(correlated):
    db = correlated
    db.execute(
        "CREATE VIEW v AS SELECT * FROM t WHERE a = 3; "
        "CREATE VIEW w WITH (security_barrier) AS SELECT * FROM v"
    )
    for query in (
        "SELECT * FROM v WHERE b = 3",
        "SELECT * FROM w WHERE b = 3",
        f"SELECT * FROM ({PAIR} OFFSET 0) s",
        f"WITH m AS MATERIALIZED ({PAIR}) SELECT * FROM m",
        "SELECT * FROM (SELECT * FROM t UNION ALL SELECT * FROM t) u WHERE a = 3 AND b = 3",
        f"{PAIR} FOR UPDATE",
    ):
        assert_mended(db, query, within=1.05)
    for statement in (
        "UPDATE t SET c = 0 WHERE a = 3 AND b = 3",
        "DELETE FROM t WHERE a = 3 AND b = 3",
        (
            "MERGE INTO t USING (VALUES (1), (2)) s (n) ON c = n AND a = 3 "
            "AND b = 3 WHEN MATCHED THEN DELETE"
        ),
        "SELECT (SELECT max(id) FROM t WHERE a = 3 AND b = 3)",
    ):
        assert rows_of(db, statement, "Seq Scan") == near(500)


def test_tid_scans_and_current_of_still_work(correlated):
    db = correlated
    assert plan(db, f"{PAIR} AND ctid = '(0,3)'")["Node Type"] == "Tid Scan"
    with db.transaction():
        db.execute(f"DECLARE c CURSOR FOR {PAIR} FOR UPDATE; FETCH c")
        assert db.execute("DELETE FROM t WHERE CURRENT OF c").rowcount == 1
    assert count(db, PAIR) == 499


def test_prepared_statements(correlated):
    db = correlated
    db.execute(
        "PREPARE p (int, int) AS SELECT * FROM t WHERE a = $1 AND b = $2; "
        "SET plan_cache_mode = force_custom_plan"
    )
    assert [estimate(db, "EXECUTE p (3, 3)"), estimate(db, "EXECUTE p (3, 4)")] == near(500, 1)
    db.execute("SET plan_cache_mode = force_generic_plan")
    assert [estimate(db, "EXECUTE p (3, 3)"), estimate(db, "EXECUTE p (3, 4)")] == near(500, 500)


def test_stable_functions_count_as_constants(correlated):
    correlated.execute("SET app.a = 3")
    query = "SELECT * FROM t WHERE a = current_setting('app.a')::int AND b = 3"
    assert_mended(correlated, query)
    correlated.execute("SET app.a = 4")
    assert estimate(correlated, query) == 1


def test_cached_plans_follow_enable_refresh_and_disable(db, connect):
    db.execute(CORRELATED)
    other = connect()
    other.execute(f"PREPARE p AS {PAIR}")
    seen = [estimate(other, "EXECUTE p")]
    for change in ("enable('t')", "set_rows('t', 'a = 3', 50)", "forget('t')", "disable('t')"):
        value(db, f"SELECT quotsel.{change}")
        seen.append(estimate(other, "EXECUTE p"))
    assert seen == near(UNCORRECTED, 500, 50, 500, UNCORRECTED)


def test_clauses_with_lateral_columns(correlated):
    correlated.execute(
        "CREATE TABLE u AS SELECT id, b, id::text AS s FROM t WHERE id < 99; "
        "SELECT quotsel.enable('u')"
    )
    for query in (
        """SELECT * FROM u LEFT JOIN LATERAL (SELECT a, u.b FROM t WHERE t.id = u.id) x ON true
        WHERE x.a + x.b = 4 AND x.b > 0""",
        """SELECT * FROM unnest('{x, y}'::text[]) g (x),
        LATERAL (SELECT b, s, g.x FROM u UNION ALL SELECT b, s, s FROM u) z WHERE z.x || z.s = 'x1'
            AND z.b = 1""",
    ):
        assert count(correlated, query) == uncorrected(correlated, count, query) > 0
        correlated.execute("SELECT quotsel.explain(%s, true), quotsel.learn(%s)", (query, query))
    facts = "SELECT relation::text, conjunct, rows FROM quotsel.stored_facts WHERE joined IS NULL"
    for table, conjunct, rows in correlated.execute(facts).fetchall():
        assert count(correlated, f"SELECT FROM {table} WHERE {conjunct}") == rows


def test_a_bitmap_under_a_semi_join_is_costed_for_its_distinct_loops(db):
    # The estimate is made PostgreSQL's own, so any change of cost would be in the loops.
    db.execute("""CREATE TABLE t AS SELECT i % 1000 AS a, i % 997 AS b, i % 991 AS c, i AS id
            FROM generate_series(1, 200000) i;
        CREATE TABLE few AS SELECT i % 3 AS x, i % 3 AS y FROM generate_series(1, 3000) i;
        CREATE INDEX ON t (a); CREATE INDEX ON t (b); CREATE INDEX ON t (c); ANALYZE t, few;
        SET enable_hashjoin = off; SET enable_mergejoin = off""")
    allow_only(db, "bitmapscan")
    own = "c < 900 AND id > 5"
    query = f"SELECT * FROM t WHERE {own} AND (a, b) IN (SELECT x, y FROM few)"
    (theirs,) = nodes(plan(db, query), "Bitmap Heap Scan")
    rows = estimate(db, f"SELECT * FROM t WHERE {own}")
    db.execute("SELECT quotsel.inject('{t}', %s)", [rows])
    (ours,) = nodes(plan(db, query), "Bitmap Heap Scan")
    assert nodes(ours, "BitmapAnd")
    assert ours["Total Cost"] == pytest.approx(theirs["Total Cost"], rel=0.005)
