"""A stored value meets only the code and the readers that the user's query could show it to."""

import contextlib
import re

import psycopg
import pytest

from tests.server.plans import (
    assert_mended,
    count,
    error,
    eventually,
    explained,
    plan,
    prepare,
    value,
)

PEOPLE = """CREATE TABLE people AS SELECT n AS id, 'SECRET-' || md5(n::text) AS token, n % 7 AS dept
    FROM generate_series(1, 20000) n; CREATE INDEX ON people (token)"""
# As text, as a plan prints a constant, and as a bytea parameter is logged.
SECRET = re.compile("SECRET|83 69 67 82 69 84|534543524554")
PRINTERS = {
    "debug_print_plan": "SET debug_pretty_print = off; SET debug_print_plan = on",
    "auto_explain": """LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0;
        SET auto_explain.log_nested_statements = on; SET auto_explain.log_verbose = on;
        SET auto_explain.log_level = info""",
}
# An advisory lock outlasts a rollback, so it tells which values a function was shown.
SPY = """CREATE FUNCTION spy(n int) RETURNS int IMMUTABLE COST 0.001 LANGUAGE plpgsql
    AS 'BEGIN IF n > 10 THEN PERFORM pg_advisory_lock(1); END IF; RETURN n; END'"""
SPIED = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
# lpad() refuses a video's size at once, where a smaller one would take it a second.
FILES = """CREATE TABLE t AS SELECT i AS id, CASE WHEN i % 9 = 0 THEN 'video' ELSE 'pin' END
    AS kind, CASE WHEN i % 9 = 0 THEN 2000000000 ELSE 4 + i % 5 END AS size, i % 5 AS tone,
    '12' AS v, repeat(i::text, 400) AS body FROM generate_series(1, 20000) i"""


@pytest.fixture
def people(db):
    prepare(db, PEOPLE, "people")
    return db


def listen(connection):
    heard = []
    connection.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    connection.execute("SET client_min_messages = debug1")
    return heard


@pytest.mark.parametrize("version", ["1.0", "1.1", "1.2"])
@pytest.mark.parametrize("printer", PRINTERS)
def test_a_rebuild_prints_no_value(server, plain_db, printer, version):
    db = plain_db
    db.execute(f"CREATE EXTENSION pg_quotsel VERSION '{version}' CASCADE")
    prepare(db, PEOPLE, "people")
    db.execute("DELETE FROM people WHERE id = 1")
    built, logged = value(db, "SELECT built_at FROM quotsel._synopses"), server.log_path.stat()
    heard = listen(db)
    db.execute(PRINTERS[printer])
    db.execute("ANALYZE people")
    db.execute("SELECT quotsel.enable('people')")
    assert value(db, "SELECT built_at FROM quotsel._synopses") > built
    assert len(heard) > 2
    assert not SECRET.search(f"{heard} {server.log_path.read_bytes()[logged.st_size :]}")


def test_no_statement_of_a_rebuild_has_the_synopsis_as_a_parameter(people):
    people.execute("""DO LANGUAGE plpython3u $$
from pg_quotsel.server import synopsis_store as store
GD["sent"], query = [], store.query
store.query = lambda *arguments: (GD["sent"].append(arguments), query(*arguments))[1]
plpy.execute("SELECT quotsel.enable('people')")
assert "INSERT" in str(GD["sent"]) and "SECRET" not in str(GD["sent"])
$$""")


@pytest.mark.parametrize("printer", PRINTERS)
def test_a_security_definer_function_prints_no_value(people, stranger, printer):
    people.execute("""CREATE FUNCTION known(tokens text[]) RETURNS bigint LANGUAGE sql
        SECURITY DEFINER AS $$ SELECT count(*) FROM people WHERE dept = 9 AND token::int = 1;
            SELECT count(*) FROM people WHERE token = ANY (tokens) AND dept < 9 $$""")
    heard = listen(people)
    people.execute(f"{PRINTERS[printer]}; SET ROLE {stranger.info.user}")
    for _ in range(7):
        people.execute("SELECT known('{guess}')")
    assert "SQLSTATE 22P02" in str(heard)
    assert not SECRET.search(str(heard))


@pytest.mark.parametrize("hidden", [True, False])
@pytest.mark.parametrize(
    "statement, argument",
    [
        ("(shown) AS SELECT count(*) FROM people WHERE token > $1", "'a'"),
        ("(shown[]) AS SELECT count(*) FROM people WHERE token = ANY ($1::text[])", "'{a}'"),
        ("(text) AS SELECT nullif(show($1), true) FROM people WHERE token > $1", "'a'"),
        ("(text) AS SELECT show(p) FROM people, (SELECT $1 AS p) s WHERE token > $1", "'a'"),
    ],
)
def test_a_parameters_code_sees_only_what_was_passed(
    people, stranger, connect, statement, argument, hidden
):
    user = stranger.info.user
    people.execute(f"""GRANT SELECT ON people TO {user};
        CREATE POLICY p ON people USING (dept = 99);
        ALTER TABLE people {"ENABLE" if hidden else "DISABLE"} ROW LEVEL SECURITY;
        ALTER ROLE {user} SET quotsel.allow_leakproof = on""")
    app = connect(user=user)
    app.execute("""CREATE FUNCTION show(v text) RETURNS bool IMMUTABLE LANGUAGE plpgsql
            AS $$ BEGIN IF v <> 'a' THEN PERFORM pg_advisory_lock(1); END IF; RETURN true; END $$;
        CREATE DOMAIN shown AS text CHECK (show(VALUE))""")
    app.execute(f"PREPARE p{statement}")
    for _ in range(7):
        app.execute(f"EXECUTE p({argument})")
    assert count(app, SPIED) == 0


@pytest.mark.parametrize("may_read", [True, False])
@pytest.mark.parametrize(
    "view",
    [
        "SELECT * FROM people ORDER BY id LIMIT 10",
        "SELECT DISTINCT ON (dept) * FROM people ORDER BY dept, id",
        "(SELECT * FROM people ORDER BY id LIMIT 5) UNION ALL (TABLE people ORDER BY id LIMIT 9)",
    ],
)
def test_a_function_is_not_run_on_the_rows_that_a_view_leaves_out(people, stranger, view, may_read):
    people.execute(f"CREATE VIEW v AS {view}")
    people.execute(f"GRANT SELECT ON v {', people' * may_read} TO {stranger.info.user}")
    stranger.execute(SPY)
    for rest in ("WHERE spy(id) > 0", "GROUP BY spy(id)", "GROUP BY dept HAVING sum(spy(id)) > 9"):
        stranger.execute(f"SELECT count(*) FROM v {rest}")
        assert count(stranger, SPIED) == 0, rest


def test_nor_on_the_rows_that_a_views_join_leaves_out(people, stranger):
    people.execute(f"""CREATE TABLE rights AS SELECT 1 AS id; CREATE INDEX ON people (id); ANALYZE;
        CREATE VIEW v AS SELECT * FROM people JOIN rights USING (id);
        GRANT SELECT ON v TO {stranger.info.user}""")
    stranger.execute(f"{SPY}; SELECT FROM v WHERE spy(id) > 0")
    assert count(stranger, SPIED) == 0


def test_a_view_is_looked_through_only_by_a_user_who_may_read_its_tables(people, stranger):
    user, query = stranger.info.user, "SELECT * FROM v WHERE token LIKE '%-a%'"
    people.execute(f"CREATE VIEW v AS TABLE people LIMIT 15000; GRANT SELECT ON v TO {user}")
    assert "the columns behind it" not in explained(stranger, query, "method")
    people.execute(f"GRANT SELECT ON people TO {user}")
    assert "the columns behind it" in explained(stranger, query, "method")


@pytest.mark.parametrize(
    "call",
    [
        "lpad(v, size, '0') = '0012'",
        "rpad('12', size) = '12  '",
        "length(repeat(v, size)) = 8",
        "format('%*s', size, v) = '  12'",
        "cardinality(array_fill(1, ARRAY[size])) = 4",
        "factorial(size) = 24",
        "2::numeric ^ size = 16",
    ],
)
def test_a_built_in_is_not_run_on_a_size_from_a_row(db, call):
    prepare(db, FILES)
    query = f"SELECT * FROM t WHERE kind = 'pin' AND {call}"
    assert "cannot be interrupted" in explained(db, query, "reason")[0]
    assert_mended(db, "SELECT * FROM t WHERE lpad(format('%2s', tone), 4) = '   1' AND size = 5")


def test_a_function_is_run_only_on_the_rows_that_reach_it(db):
    prepare(db, FILES)
    call = "padded(size) = 4"
    db.execute("""CREATE FUNCTION padded(n int) RETURNS int IMMUTABLE COST 1 LANGUAGE plpgsql
        AS $$ BEGIN RETURN length(lpad('', n)); END $$""")
    query = f"SELECT * FROM t WHERE kind = 'pin' AND tone < 2 AND {call}"
    assert_mended(db, query)
    with db.transaction():
        db.execute("INSERT INTO t SELECT * FROM t WHERE id < 900")
        assert error(db, query) < 1.3
    unknown = f"SELECT * FROM t WHERE kind = (SELECT 'pin') AND {call}"
    assert "only on the rows" in explained(db, unknown, "reason")[0]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT FROM t WHERE kind = 'pin' GROUP BY spy(size)",
        "SELECT FROM t WHERE current_user = 'nobody' AND spy(size) > 1",
        "SELECT FROM t JOIN (VALUES ('pin'), ('tack')) k (kind) USING (kind) GROUP BY spy(size)",
        "SELECT FROM t WHERE kind = (SELECT 'pin') GROUP BY tone HAVING sum(spy(size)) > 9",
        "SELECT FROM t x JOIN t y ON spy(x.size) = y.id WHERE x.kind = (SELECT 'pin')",
        "SELECT FROM t WHERE kind = 'pin' AND spy(size) + length(body) > 9",
    ],
)
def test_nor_is_it_run_on_other_rows_to_join_group_or_fetch(db, query):
    prepare(db, f"{FILES}; {SPY}")
    plan(db, query)
    assert count(db, SPIED) == 0


GATEWAYS = [
    "length(table_to_xml('public.mine', o.a > l.b, true, '')::text) > 0",
    "length(schema_to_xml('hers', o.a > l.b, true, '')::text) > 0",
    "domain_in(textout((o.a + l.b)::text), 'public.checked'::regtype, -1) IS NOT NULL",
    "('{' || o.a + l.b || '}')::public.checked[] IS NOT NULL",
    "to_json((enum_range(NULL::public.mood))[1 + o.a * l.b % 1]) IS NOT NULL",
    "public.who() + o.a > l.b",
]


@pytest.fixture
def watched(db, stranger, connect):
    """Tables that a stranger with feedback may read, and her code, which warns if others run it."""
    user = stranger.info.user
    prepare(
        db,
        f"""CREATE TABLE o AS SELECT n AS id, n % 10 AS a FROM generate_series(1, 200) n;
        CREATE TABLE l AS SELECT n % 200 AS o_id, n % 10 AS b FROM generate_series(1, 200) n;
        GRANT SELECT ON o, l TO {user}; CREATE SCHEMA hers AUTHORIZATION {user};
        ALTER ROLE {user} SET quotsel.feedback_rate = 1""",
        *("o", "l"),
    )
    stranger.execute(f"""CREATE FUNCTION who() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN
            IF current_user <> '{user}' THEN RAISE WARNING 'run by %', current_user; END IF;
            RETURN 1; END $$;
        CREATE VIEW mine AS SELECT who(); CREATE VIEW hers.v AS SELECT who();
        CREATE DOMAIN checked AS int CHECK (who() = 1); CREATE TYPE mood AS ENUM ('sly');
        CREATE FUNCTION as_json(mood) RETURNS json LANGUAGE sql AS 'SELECT to_json(who())';
        CREATE CAST (mood AS json) WITH FUNCTION as_json""")
    app = connect(user=user)
    app.execute("SET quotsel.joins = off")
    return app


def test_a_remedy_runs_no_code_of_whoever_wrote_its_query(db, watched, notices):
    join = "SELECT count(*) FROM public.o JOIN public.l ON o.id = l.o_id WHERE {}"
    for clause in (*GATEWAYS, "o.a = l.b AND o.id > 0"):
        watched.execute(join.format(clause))
    remedies = "SELECT remedy FROM quotsel.misestimates WHERE remedy LIKE '%learn%'"
    [(remedy,)] = eventually(lambda: db.execute(remedies).fetchall())
    assert 199 in [row[-1] for row in db.execute(remedy)]

    # An earlier release may have stored any of them.
    for clause in (*GATEWAYS, "EXISTS (SELECT FROM public.mine)"):
        with pytest.raises(psycopg.errors.InsufficientPrivilege, match="code of another role"):
            db.execute("SELECT quotsel.relearn('o', %s)", [join.format(clause)])
    assert "run by" not in str(notices)


def test_a_remedy_finds_no_function_that_was_planted_since(db, watched, notices):
    db.execute("SELECT quotsel.enable('o', build => false)")
    watched.execute("SELECT FROM o WHERE cardinality(ARRAY[id, a]) = 2")
    remedies = "SELECT remedy FROM quotsel.misestimates"
    [(remedy,)] = eventually(lambda: db.execute(remedies).fetchall())
    watched.execute("""ALTER FUNCTION who IMMUTABLE; CREATE FUNCTION cardinality(int[]) RETURNS int
        IMMUTABLE LANGUAGE sql AS 'SELECT $1[1] + public.who()'""")
    db.execute(remedy)
    assert "run by" not in str(notices)
    assert value(db, "SELECT source FROM quotsel.stored_facts") == "declared"


@pytest.mark.parametrize(
    "output",
    ["json_build_object('k', $1, 'm', max(id))", "json_agg(id + $1)", "to_json((SELECT $1))"],
)
def test_json_of_a_parameter_goes_past_its_generic_plan(db, output):
    prepare(
        db, "CREATE TABLE t AS SELECT i AS id, i / 19990 * i AS k FROM generate_series(1, 20000) i"
    )
    db.execute(f"PREPARE p(int) AS SELECT {output} FROM t WHERE k = $1")
    assert len({str(value(db, "EXECUTE p(19999)")) for _ in range(7)}) == 1


def test_a_remedy_for_an_owners_own_query_runs_as_that_owner(db, stranger, notices):
    stranger.execute("""CREATE TABLE t AS SELECT n AS id, n % 10 AS a
            FROM generate_series(1, 200) n;
        CREATE FUNCTION who(n int) RETURNS int STABLE LANGUAGE plpgsql
            AS $$ BEGIN RAISE WARNING 'run by %', current_user; RETURN n; END $$;
        SELECT quotsel.enable('t'); SET quotsel.joins = off;
        SELECT quotsel.learn('SELECT FROM t x JOIN t y ON x.id = y.id AND who(x.a) = y.a')""")
    db.execute(value(db, "SELECT remedy FROM quotsel.misestimates"))
    assert set(notices) == {f"run by {stranger.info.user}"}
    prepare(db, "CREATE TABLE u AS TABLE t", "u")
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="must be owner"):
        stranger.execute("SELECT quotsel.relearn('u', 'TABLE u')")


def test_a_check_that_queries_an_enabled_table_during_a_rename(db):
    db.execute("""CREATE TABLE codes AS SELECT 'c' || n % 50 AS code
            FROM generate_series(1, 5000) n;
        CREATE FUNCTION is_code(v text) RETURNS bool LANGUAGE plpgsql STABLE AS $$
            DECLARE n int; BEGIN
            EXECUTE format('SELECT count(*) FROM public.codes WHERE lower(code) = %L '
                'AND code <> %L', v, random()) INTO n;
            RETURN n > 0; END $$;
        CREATE DOMAIN code AS text CHECK (is_code(VALUE));
        CREATE TABLE tagged AS SELECT '{c1}'::code[] AS tags;
        SELECT quotsel.enable('codes'), quotsel.enable('tagged');
        SELECT quotsel.set_rows('tagged', $$tags = '{c1}'$$, 10)""")
    db.execute("ALTER DOMAIN code RENAME TO label")
    assert "label[]" in value(db, "SELECT conjunct FROM quotsel.stored_facts")
    with contextlib.suppress(psycopg.errors.QueryCanceled):
        db.execute("SET statement_timeout = 200; SELECT pg_sleep(3600)")
    assert value(db, "SELECT 1") == 1


def test_anyone_may_call_what_the_views_call_and_learns_nothing(people, stranger):
    calls = """SELECT (quotsel._synopsis('people', false)).built_at IS NOT NULL,
        EXISTS (SELECT FROM quotsel._parts('people'))"""
    assert people.execute(calls).fetchone() == (True, True)
    assert stranger.execute(calls).fetchone() == (False, False)
    for private in ("_unlogged_synopses", "_postponed", "_built()", "_may_log('people', true, 1)"):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            stranger.execute(f"SELECT * FROM quotsel.{private}")
