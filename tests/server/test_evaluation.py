"""Users' expressions are run while planning only where that is safe and worth it."""

import psycopg
import pytest

from tests.server.plans import PAIR, assert_mended, estimate, explained, plan, prepare, value

ABOUT_A_THIRD = pytest.approx(500 / 3, rel=0.05)
LOUDEST = "PERFORM set_config('client_min_messages', 'debug1', true)"


def define(db, body, traits="IMMUTABLE", signature="f(n int) RETURNS bool"):
    """Create a function that also counts its calls, in the connection's Python."""
    db.execute(f"""CREATE FUNCTION count_call(step int) RETURNS int IMMUTABLE LANGUAGE plpython3u
            AS $$ SD['calls'] = SD.get('calls', 0) + step; return SD['calls'] $$;
        CREATE FUNCTION {signature} {traits} LANGUAGE plpgsql
            AS $$ BEGIN PERFORM count_call(1 + 0 * random()::int); {body}; END $$""")


def calls(db):
    return value(db, "SELECT count_call(0)")


def test_null_is_tried_only_where_it_occurs(correlated):
    define(correlated, "ASSERT n IS NOT NULL; RETURN n = 3")
    assert_mended(correlated, "SELECT * FROM t WHERE f(a) AND b = 3")
    assert_mended(correlated, "SELECT * FROM t WHERE f(a)")


def test_a_stable_call_in_a_branch_is_not_made(correlated):
    define(correlated, "RETURN 1", "STABLE", "f() RETURNS int")
    query = f"{PAIR} AND CASE WHEN c >= 0 THEN true ELSE c + 1 = f() END"
    assert "not immutable" in explained(correlated, query, "reason")[0]
    assert calls(correlated) == 0


def test_a_stable_comparand_is_used(correlated):
    define(correlated, "RETURN 3", "STABLE", "f() RETURNS int")
    assert_mended(correlated, "SELECT * FROM t WHERE a = f() AND b = 3")


@pytest.mark.parametrize(
    "body",
    ["LOOP END LOOP", "PERFORM pg_sleep(3600)", "LOOP PERFORM factorial(9000); END LOOP"],
)
def test_a_call_that_never_returns_is_abandoned(correlated, body):
    define(correlated, body)
    correlated.execute("SET statement_timeout = '30s'")
    assert estimate(correlated, f"{PAIR} AND f(c)") == ABOUT_A_THIRD
    assert "cost more" in explained(correlated, f"{PAIR} AND f(d)", "reason")[0]
    assert value(correlated, "SELECT 1") == 1


def test_a_real_cancel_gets_through(correlated):
    define(correlated, "PERFORM pg_cancel_backend(pg_backend_pid()), pg_sleep(9); RETURN true")
    with pytest.raises(psycopg.errors.QueryCanceled, match="user request"):
        estimate(correlated, f"{PAIR} AND f(c)")


def test_a_language_that_cannot_be_interrupted_is_not_run(correlated):
    correlated.execute("""CREATE FUNCTION f(n int) RETURNS bool IMMUTABLE LANGUAGE plpython3u
        AS 'while True: pass'""")
    assert estimate(correlated, f"{PAIR} AND f(c)") == ABOUT_A_THIRD


@pytest.mark.parametrize("level", ["WARNING", "INFO", "LOG", "DEBUG"])
def test_nothing_that_a_function_says_gets_out(server, correlated, notices, level):
    define(correlated, f"{LOUDEST}; RAISE {level} '% %', 'hush' || 'hush', n; RETURN n = 3")
    assert_mended(correlated, "SELECT * FROM t WHERE b = 3 AND d = 0", within=2)
    plan(correlated, "SELECT * FROM t WHERE f(a) AND b < 99")
    assert calls(correlated) >= 40
    assert notices == []
    assert "hushhush" not in server.log_path.read_text(errors="replace")


def test_a_function_cannot_write(correlated):
    correlated.execute("""CREATE TABLE log (n int);
        CREATE FUNCTION note(n int) RETURNS void LANGUAGE sql AS 'INSERT INTO log VALUES (n)'""")
    define(correlated, "PERFORM note(n); RETURN true")
    assert estimate(correlated, f"{PAIR} AND f(c)") == ABOUT_A_THIRD
    assert value(correlated, "SELECT count(*) FROM log") == 0


def test_a_unique_key_or_a_declared_cost_spares_the_calls(correlated):
    db = correlated
    db.execute("ALTER TABLE t ADD PRIMARY KEY (id)")
    define(db, "RETURN n = 3")
    assert explained(db, "SELECT * FROM t WHERE id = 7 AND f(a)", "reason") == [
        "a unique key decides the scan"
    ]
    db.execute("ALTER FUNCTION f COST 1e6")
    prepare(db, "CREATE TABLE small AS TABLE t LIMIT 500", "small")
    assert "cost more" in explained(db, "SELECT * FROM small WHERE f(id)", "reason")[0]
    assert calls(db) == 0


def test_a_long_list_stops_at_the_time_limit(correlated):
    query = f"{PAIR} AND id = ANY ('{{{','.join(map(str, range(1_000_000)))}}}')"
    estimate(correlated, PAIR)
    correlated.execute("SET quotsel.max_planning_time = 1")
    assert "max_planning_time" in explained(correlated, query, "reason")[0]


def test_the_order_of_nullif_matters(db):
    prepare(db, "CREATE TABLE t AS SELECT i % 9 AS a, i % 7 AS b FROM generate_series(1, 9000) i")
    db.execute("SELECT quotsel.set_rows('t', 'nullif(a, b) = 8', 77)")
    assert estimate(db, "SELECT * FROM t WHERE nullif(a, b) = 8") == 77
    assert estimate(db, "SELECT * FROM t WHERE nullif(b, a) = 8") < 20


def test_what_a_function_sets_is_undone(correlated):
    define(correlated, "PERFORM set_config('my.seen', n::text, false); RETURN n = 3")
    plan(correlated, "SELECT FROM t WHERE f(a) IS NOT NULL AND b < 99 GROUP BY f(c)")
    assert calls(correlated) >= 47
    assert not value(correlated, "SELECT current_setting('my.seen', true)")


def test_a_function_is_not_run_on_the_constant_behind_a_column(correlated):
    define(correlated, "RETURN n", "STABLE", "f(n int) RETURNS int")
    inner = "SELECT 0 AS z, a FROM t WHERE id < 0"
    plan(correlated, f"WITH c AS MATERIALIZED ({inner}) SELECT FROM c WHERE a = f(z)")
    assert calls(correlated) == 0


def test_a_lateral_column_is_not_taken_for_another_tables(correlated):
    db = correlated
    prepare(db, "CREATE TABLE u AS TABLE t; CREATE TABLE v AS SELECT *, 1 AS e, 2 AS f FROM t", "u")
    define(db, "RETURN n", signature="f(n int, m int) RETURNS int")
    for column in ("c", "f"):
        lateral = f"SELECT u.id, coalesce(f(u.a, v.{column}), 0) AS y FROM u"
        joins = f"LEFT JOIN LATERAL ({lateral}) s ON true JOIN t ON t.id = s.id AND t.a < s.y"
        plan(db, f"SELECT FROM v {joins}")
    assert calls(db) == 0
