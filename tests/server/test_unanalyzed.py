"""Columns and tables that ANALYZE has not seen, empty ones, and the rows of functions."""

import pytest

from tests.server.plans import (
    assert_fewer_pages,
    assert_mended,
    count,
    estimate,
    explained,
    prepare,
    uncorrected,
)

TABLE = """CREATE TABLE t WITH (autovacuum_enabled = off) AS
SELECT i AS id, i % 40 AS a, repeat('x', 100) AS filler FROM generate_series(1, 40000) i;
CREATE INDEX ON t (id)"""
FEW = "CREATE TEMP TABLE few AS SELECT i * 999 AS id FROM generate_series(1, 20) i"
JOIN = "SELECT * FROM few JOIN t USING (id)"
FUNCTIONS = (
    "generate_series(date '2024-01-01', date '2024-03-01', interval '1 month')",
    "generate_series(now() - interval '1 day', now(), '1 hour')",
    "generate_series(timestamp '2024-01-09', '2024-01-01', '-2 days')",
    "generate_series(1.0, 2.0, 0.1)",
    "generate_subscripts('{1, 2}'::int[], 1)",
    "jsonb_array_elements('[1, 2, 3]')",
    "json_to_recordset('[{}, {}]') x(a int)",
    "jsonb_populate_recordset(NULL::t, '[{}, {}, {}]')",
    "json_populate_recordset(NULL::t, '[{}, {}, {}]')",
    """jsonb_each('{"a": 1, "b": 2}')""",
    "regexp_split_to_table('a b c', ' ')",
    "ROWS FROM (string_to_table('a,b', ','), unnest('{1, 2, 3}'::int[]))",
    "(SELECT generate_series(current_date - 6, current_date, '1 day')::date) days",
)


@pytest.fixture
def table(db):
    prepare(db, TABLE)
    return db


def test_new_columns(table):
    db = table
    db.execute("BEGIN; ALTER TABLE t ADD kind int NOT NULL DEFAULT 1, ADD gone timestamptz")
    query = "SELECT * FROM t WHERE kind = 1 AND gone IS NULL"
    assert estimate(db, query) == pytest.approx(40000, rel=0.05)
    assert explained(db, "SELECT * FROM t WHERE kind = 1", "postgres_rows") == [200]
    assert estimate(db, "SELECT * FROM t WHERE kind = 2") == pytest.approx(200, rel=0.05)
    db.execute("UPDATE t SET kind = 2 WHERE a < 30")
    assert 5000 < estimate(db, query) < 20000
    db.execute("SET quotsel.sample_unanalyzed = off")
    assert estimate(db, query) < 10


def test_a_temporary_table_is_read_only_beside_an_enabled_one(table):
    db = table
    db.execute(FEW)
    assert estimate(db, JOIN) == 20
    assert "sampled pages" in explained(db, JOIN, "method")
    assert_fewer_pages(db, JOIN)
    assert (
        estimate(
            db,
            f"WITH few AS MATERIALIZED (SELECT * FROM few WHERE id > 0) {JOIN}",
        )
        == 20
    )
    alone = "SELECT * FROM few a JOIN few b USING (id)"
    assert estimate(db, alone) == uncorrected(db, estimate, alone) > 1000
    db.execute("SET quotsel.sample_unanalyzed = off")
    assert estimate(db, JOIN) > 1000


def test_a_plan_for_a_small_table_is_not_kept_once_that_has_grown(table):
    db = table
    db.execute(f"{FEW}; SET quotsel.guard = off; PREPARE p AS {JOIN}")
    assert estimate(db, "EXECUTE p") == 20
    db.execute("INSERT INTO few SELECT generate_series(1, 30000)")
    assert estimate(db, "EXECUTE p") > 20000


def test_pages_are_not_read_for_a_role_under_a_policy(table, stranger):
    table.execute(f"""CREATE TABLE few WITH (autovacuum_enabled = off) AS SELECT 7 AS id;
        GRANT SELECT ON t, few TO {stranger.info.user}""")
    assert estimate(stranger, JOIN) == 1
    table.execute("ALTER TABLE few ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON few USING (true)")
    assert estimate(stranger, JOIN) > 1000


def test_an_empty_table_or_filter_under_an_outer_join(table):
    db = table
    db.execute("CREATE TABLE nothing (id int, v int)")
    for query in (
        "SELECT * FROM t LEFT JOIN nothing n USING (id) WHERE n.v IS NULL",
        "SELECT * FROM t LEFT JOIN nothing n USING (id) WHERE coalesce(n.v, 0) = 0",
        "SELECT * FROM t LEFT JOIN t u ON u.id = t.id AND u.a = 99 WHERE coalesce(u.a, 0) = 0",
    ):
        assert_mended(db, query, within=1.1)


def test_set_functions_with_known_arguments(table):
    db = table
    for function in FUNCTIONS:
        query = f"SELECT * FROM (SELECT FROM {function}) f, t WHERE id = 1"
        assert estimate(db, query) == count(db, query), function
    assert estimate(db, f"SELECT * FROM {FUNCTIONS[5]}") == 100


def test_functions_that_cannot_be_counted_keep_their_guess(table, notices):
    db = table
    db.execute("""CREATE FUNCTION loud() RETURNS SETOF int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'run'; RETURN NEXT 1; END $$""")
    for function in (
        "loud()",
        "jsonb_array_elements('{}')",
        "regexp_split_to_table('a', '(')",
        "generate_series(now(), 'infinity', '1 day')",
        "generate_series(now(), now() + random() * interval '1 day', '1 day')",
    ):
        query = f"SELECT * FROM {function} f, t WHERE id = 1"
        assert estimate(db, query) == uncorrected(db, estimate, query), function
    assert notices == []


def test_sampled_values_meet_no_operator_that_could_fail_or_tell(table):
    db = table
    db.execute("""ALTER TABLE t ADD kind int DEFAULT 0; UPDATE t SET kind = 1 WHERE id = 1;
        CREATE FUNCTION divides(int, int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RETURN $2 % $1 = 0; END $$;
        CREATE OPERATOR %% (LEFTARG = int, RIGHTARG = int, FUNCTION = divides,
            RESTRICT = eqsel, JOIN = eqjoinsel)""")
    query = "SELECT * FROM t, t u WHERE t.id = 1 AND u.id = 1 AND t.kind %% u.kind"
    assert count(db, query) == 1
    assert count(db, "SELECT * FROM t WHERE id = 1 AND kind %% 6") == 1


def test_a_column_whose_owner_wants_no_statistics_is_not_sampled(table):
    table.execute("ALTER TABLE t ADD kind int DEFAULT 1, ALTER kind SET STATISTICS 0")
    assert estimate(table, "SELECT * FROM t WHERE kind = 1") == 200
