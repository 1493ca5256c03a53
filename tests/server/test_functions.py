"""The SQL functions' arguments and answers, and when the hook keeps out."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.server.plans import (
    CORRELATED,
    PAIR,
    UNCORRECTED,
    count,
    estimate,
    eventually,
    explained,
    prepare,
    uncorrected,
    value,
)

NOT_ONE_EXPRESSION = [
    "", "a = 1; DROP TABLE t", "a = 1) OR (true", "a = 1, b = 2", "a = 1 LIMIT 1", "a = 1 AS x",
    "true FROM t", "a = 1 UNION SELECT 1", "a = 1 /*",
]  # fmt: skip
BAD_CALLS = [
    ("enable(NULL)", "22004"),
    ("enable('t', build => NULL)", "22004"),
    ("enable('t', '{a, NULL}')", "22004"),
    ("enable('t', '{}')", "22023"),
    ("enable('t', '{nope}')", "42703"),
    ("enable('t', budget_kb => 1)", "22023"),
    ("enable('t', sample_rows => 0)", "22023"),
    ("enable('v')", "42809"),
    ("enable('pg_class')", "42809"),
    ("enable(99999999)", "42P01"),
    ("disable(NULL)", "22004"),
    ("estimate('t', NULL)", "22004"),
    ("estimate('t', 'a + 1')", "42804"),
    ("estimate('t', 'nope = 1')", "42703"),
    ("facts(NULL, 'true')", "22004"),
    ("explain(NULL)", "22004"),
    ("explain('SELECT 1; SELECT 2')", "42601"),
    ("explain('DROP TABLE t')", "0A000"),
    ("set_rows('t', 'a = 1', -1)", "22023"),
    ("set_rows('t', 'a = 1', 'NaN')", "22023"),
    ("set_rows('t', 'a = 1', NULL)", "22004"),
    ("set_rows('t', 'a < random()', 1)", "22023"),
    ("set_rows('t', 'a IN (SELECT 1)', 1)", "22023"),
    ("set_rows('t', 'true', 1)", "22023"),
    ("set_rows('t', 'false', 1)", "22023"),
    ("set_rows('other', 'x = 1', 1)", "55000"),
    ("learn('DELETE FROM t')", "25006"),
    ("learn('WITH d AS (DELETE FROM t RETURNING *) SELECT * FROM d')", "25006"),
    ("learn('SELECT * FROM t FOR UPDATE')", "25006"),
    ("learn('SELECT nextval(''s'') FROM t')", "25006"),
    ("learn('SELECT * FROM other')", "55000"),
    ("inject('{}', 1)", "22023"),
    ("inject('{t}', -1)", "22023"),
]


def sqlstate(db, statement, *parameters):
    with pytest.raises(psycopg.Error) as caught:
        db.execute(statement, parameters or None)
    return caught.value.sqlstate


def has_started_python(db):
    """The interpreter itself comes from the postmaster. A call leaves a body or a reply."""
    statement = "SELECT count(*) > 0 FROM pg_backend_memory_contexts WHERE name = ANY (%s)"
    return value(db, statement, ["PL/Python function", "pg_quotsel replies"])


def test_bad_arguments_name_their_cause_and_change_nothing(correlated):
    db = correlated
    db.execute("CREATE VIEW v AS SELECT 1; CREATE TABLE other (x int); CREATE SEQUENCE s")
    assert [
        (call, sqlstate(db, f"SELECT * FROM quotsel.{call}")) for call, _ in BAD_CALLS
    ] == BAD_CALLS
    for call in ("estimate('t', %s)", "facts('t', %s)", "set_rows('t', %s, 1)"):
        for predicate in NOT_ONE_EXPRESSION:
            assert sqlstate(db, f"SELECT * FROM quotsel.{call}", predicate) == "42601", predicate
    assert count(db, "SELECT * FROM t") == 20000
    assert estimate(db, PAIR) == pytest.approx(500, rel=0.05)
    assert count(db, "SELECT * FROM quotsel.stored_facts") == 0


def test_estimate_explain_and_the_plan_agree(correlated):
    db = correlated
    rows = estimate(db, PAIR)
    assert value(db, "SELECT quotsel.estimate('t', 'a = 3 AND t.b = 3 -- why not')") == rows
    row = db.execute("SELECT * FROM quotsel.explain(%s)", (PAIR,)).fetchone()
    assert row[:5] == ("t", uncorrected(db, estimate, PAIR), rows, "q1", None)


def test_a_facts_conjunct_is_sql_that_counts_it(correlated):
    facts = correlated.execute(
        "SELECT * FROM quotsel.facts('t', 'a BETWEEN 1 AND 4 AND d = 0')"
    ).fetchall()
    assert {fact[1] for fact in facts} == {"pg_statistic", "histogram", "sample"}
    for conjunct, _, given, repaired, quotient, *_ in facts:
        assert repaired * 20000 == pytest.approx(
            count(correlated, f"SELECT * FROM t WHERE {conjunct}"), rel=0.05
        )
        assert quotient == pytest.approx(max(given / repaired, repaired / given))


def test_explain_says_why_a_relation_was_left_alone(correlated):
    correlated.execute("CREATE TABLE other (x int)")
    reasons = {
        "SELECT * FROM other WHERE x = 1": "not enabled",
        "SELECT * FROM t": "no predicate",
        "SELECT * FROM t WHERE a = 1": "no fact adds",
        "SELECT * FROM t TABLESAMPLE system (5) WHERE a = 1 AND b = 1": "TABLESAMPLE",
        "SELECT * FROM t WHERE a = 1 AND false": "no row matches",
    }
    for query, words in reasons.items():
        assert words in explained(correlated, query, "reason")[0]
    correlated.execute("SET quotsel.max_planning_time = 0")
    assert "max_planning_time" in explained(correlated, PAIR, "reason")[0]
    correlated.execute("SET quotsel.enabled = off")
    assert "is off" in explained(correlated, PAIR, "reason")[0]


def test_disable_drops_only_what_enable_made(db):
    prepare(db, CORRELATED + "; CREATE STATISTICS mine ON c, d FROM t")
    db.execute("SELECT quotsel.set_rows('t', 'c = 1', 5); SELECT quotsel.disable('t')")
    assert estimate(db, PAIR) == uncorrected(db, estimate, PAIR)
    assert count(db, "SELECT FROM pg_statistic_ext") == 1
    assert [
        count(db, f"SELECT FROM quotsel.{name}") for name in ("_tables", "_synopses", "_facts")
    ] == [0] * 3


def test_enable_analyzes_a_table_that_never_was_and_copes_with_odd_names(db):
    db.execute(
        '''CREATE TABLE "it's; a ""t""" AS SELECT i % 9 AS "$1", i % 9 AS "B b"
            FROM generate_series(1, 9000) i'''
    )
    name, predicate = '''"it's; a ""t"""''', """"$1" = 2 AND "B b"::text = '2' """
    db.execute("SELECT quotsel.enable(%s, ARRAY['$1', 'B b'])", (name,))
    assert value(db, "SELECT quotsel.estimate(%s, %s)", name, predicate) == pytest.approx(
        1000, rel=0.05
    )
    db.execute("SELECT quotsel.set_rows(%s, %s, 7)", (name, predicate + "AND \"$1\"::text <> '$2'"))
    stored = value(db, "SELECT conjunct FROM quotsel.stored_facts")
    assert value(db, "SELECT quotsel.estimate(%s, %s)", name, stored) == 7


def test_python_starts_only_when_there_is_something_to_correct(correlated, connect):
    correlated.execute("CREATE TABLE other AS SELECT * FROM t")
    fresh = connect()
    for query in ("other WHERE a = 1 AND b = 1", "t", "t WHERE a = 1", "t WHERE a BETWEEN 1 AND 5"):
        fresh.execute(f"SELECT * FROM {query}")
    fresh.execute("ANALYZE other; ALTER TABLE other DROP c; TRUNCATE other; DROP TABLE other")
    assert not has_started_python(fresh)
    fresh.execute(PAIR)
    assert has_started_python(fresh)


def test_planning_imports_nothing_heavy(correlated, connect):
    fresh = connect()
    fresh.execute(PAIR)
    fresh.execute("SELECT count(*) FROM t x JOIN t y USING (id) WHERE x.a = 1 AND x.b = 1")
    fresh.execute(
        "CREATE FUNCTION modules() RETURNS text[] LANGUAGE plpython3u AS 'import sys; "
        "return list(sys.modules)'"
    )
    modules = set(value(fresh, "SELECT modules()"))
    assert "pg_quotsel.server.planner" in modules
    assert not modules & {"numpy", "numba", "json", "dataclasses"}


def test_nothing_happens_without_the_extension(plain_db):
    db = plain_db
    db.execute(CORRELATED + "; CREATE SCHEMA quotsel; CREATE TABLE quotsel._tables (rel text)")
    assert estimate(db, PAIR) == UNCORRECTED
    db.execute("ANALYZE; ALTER TABLE t DROP c; TRUNCATE t; DROP TABLE t")
    assert not has_started_python(db)


@pytest.mark.causes_internal_error
@pytest.mark.parametrize("fault", ["1 / 0", "b'not a reply'", "bytes(8) + b'\\xff' * 8", "'\\x00'"])
def test_a_python_fault_leaves_postgresqls_estimate(correlated, fault):
    db = correlated
    db.execute(f"""DO $$
from pg_quotsel.server import planner
planner.estimate = lambda method, data: {fault}
$$ LANGUAGE plpython3u""")
    with db.transaction():
        assert estimate(db, PAIR) == UNCORRECTED
        assert len(db.execute(PAIR).fetchall()) == 500
    assert "raised an error" in explained(db, PAIR, "reason")[0]


def test_every_object_has_a_comment(db):
    missing = """SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
        WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension
            WHERE extname = 'pg_quotsel')
        AND classid <> 'pg_type'::regclass AND obj_description(objid,
            classid::regclass::name) IS NULL"""
    assert db.execute(missing).fetchall() == []


@pytest.mark.parametrize("call", ["set_rows('t', 'a = gated()', 5)", "forget('t', 'a = gated()')"])
def test_a_table_that_is_disabled_meanwhile_is_named_as_the_cause(correlated, connect, call):
    correlated.execute("""
        CREATE TABLE gate AS SELECT 2 AS n;
        CREATE FUNCTION gated() RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN (SELECT n FROM gate); END'""")
    waiting = "SELECT count(*) > 0 FROM pg_locks WHERE relation = 'gate'::regclass AND NOT granted"
    with ThreadPoolExecutor() as pool:
        with correlated.transaction():
            correlated.execute("LOCK gate")
            running = pool.submit(connect().execute, f"SELECT quotsel.{call}")
            eventually(lambda: correlated.execute(waiting).fetchone()[0])
            connect().execute("SELECT quotsel.disable('t')")
        with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="not enabled"):
            running.result()
