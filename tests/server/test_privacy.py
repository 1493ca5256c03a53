"""Nobody sees, or changes, more than PostgreSQL would let them."""

import contextlib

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
    value,
)

# It claims to be immutable, and tells its caller each value that it is given.
SPY = """
CREATE FUNCTION spy(int, int) RETURNS bool IMMUTABLE STRICT LANGUAGE plpgsql
    AS $$ BEGIN RAISE NOTICE 'saw %', $1; RETURN $1 = $2; END $$;
CREATE OPERATOR === (function = spy, leftarg = int, rightarg = int, restrict = eqsel)"""
RESTRICTIONS = {
    "column privileges": ("GRANT SELECT (a, id) ON t TO {}", "t"),
    "row security": (
        (
            "GRANT SELECT ON t TO {}; ALTER TABLE t ENABLE ROW LEVEL SECURITY; "
            "CREATE POLICY p ON t USING (c = 1)"
        ),
        "t",
    ),
    "barrier view": (
        (
            "CREATE VIEW v WITH (security_barrier) AS SELECT * FROM t WHERE c = 1; "
            "GRANT SELECT ON v TO {}"
        ),
        "v",
    ),
}
VIEWS = ("enabled_tables", "stored_facts", "misestimates", "_health", "_export()")


def seen_while_planning(connection, query):
    seen = []
    connection.add_notice_handler(lambda notice: seen.append(notice.message_primary))
    with contextlib.suppress(psycopg.errors.InsufficientPrivilege):
        connection.execute(f"EXPLAIN {query}")
    return seen


def denied(connection, statement):
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        connection.execute(statement)
    return True


@pytest.mark.parametrize("allow_leakproof", ["off", "on"])
@pytest.mark.parametrize("restriction", RESTRICTIONS)
def test_stored_values_reach_no_leaky_operator(db, stranger, connect, restriction, allow_leakproof):
    prepare(db, CORRELATED + "; CREATE STATISTICS ab ON a, b FROM t")
    grant, name = RESTRICTIONS[restriction]
    user = stranger.info.user
    db.execute(
        grant.format(user) + f"; ALTER ROLE {user} SET quotsel.allow_leakproof = {allow_leakproof}"
    )
    stranger.execute(SPY)
    query = f"SELECT a FROM {name} WHERE a = 3 AND b === 3 AND spy(b, 3)"
    assert seen_while_planning(connect(user=user), query) == []
    assert seen_while_planning(db, query.replace(f"FROM {name}", "FROM t"))


@pytest.mark.parametrize("restriction", ["row security", "barrier view"])
def test_restricted_users_get_no_estimate_from_hidden_rows(
    correlated, stranger, connect, restriction
):
    db, (grant, name), user = correlated, RESTRICTIONS[restriction], stranger.info.user
    db.execute(grant.format(user) + "; SELECT quotsel.set_rows('t', 'a = 5', 9000)")
    query = f"SELECT * FROM {name} WHERE a = 3 AND b = 3"
    join = f"SELECT * FROM {name} x JOIN {name} y USING (a, b)"
    assert estimate(stranger, query) == 2
    assert estimate(stranger, f"SELECT * FROM {name} WHERE a = 5") == 71
    assert "may not read" in explained(stranger, query, "reason")[0]
    assert set(explained(stranger, join, "method")) == {None}

    db.execute(f"ALTER ROLE {user} SET quotsel.allow_leakproof = on")
    trusted = connect(user=user)
    assert estimate(trusted, query) == pytest.approx(71, rel=0.15)
    assert set(explained(trusted, query, "facts")) == {None}


def test_privileges_on_columns_and_on_a_parent_suffice(db, stranger):
    setup = """CREATE TABLE t (a int, b int, secret int) PARTITION BY RANGE (a);
        CREATE TABLE part PARTITION OF t DEFAULT;
        INSERT INTO t SELECT i % 40, i % 40, i FROM generate_series(1, 20000) i"""
    prepare(db, f"{setup}; GRANT SELECT (a, b) ON t TO {stranger.info.user}")
    assert value(stranger, "SELECT quotsel.estimate('t', 'a = 3 AND b = 3')") == pytest.approx(
        500, rel=0.05
    )
    assert count(stranger, "SELECT FROM quotsel.facts('t', 'a = 3 AND b = 3')") > 0
    assert denied(stranger, "SELECT * FROM quotsel.facts('t', 'a = 3 AND secret = 3')")


def test_a_stranger_sees_and_changes_nothing(correlated, stranger):
    db = correlated
    db.execute("SELECT quotsel.set_rows('t', 'a = 5', 9)")
    db.execute("SELECT quotsel.learn('SELECT * FROM t WHERE a = 5 AND b = 5')")
    assert all(count(db, f"SELECT FROM quotsel.{view}") for view in VIEWS)
    assert not any(count(stranger, f"SELECT FROM quotsel.{view}") for view in VIEWS)
    for call in ("estimate('t', 'a = 1')", "facts('t', 'a = 1')", "explain('SELECT * FROM t')"):
        assert denied(stranger, f"SELECT * FROM quotsel.{call}")

    db.execute(f"GRANT ALL ON t TO {stranger.info.user}")
    assert stranger.execute("SELECT source FROM quotsel.stored_facts").fetchall() == [("declared",)]
    for call in (
        "enable('t')", "disable('t')", "set_rows('t', 'a "
"= 1', 1)", "forget('t')", "learn('TABLE t')",
        "_synopses", "_facts", "_tables", "_sample('t', false, "
"'{1}', 9)", "_steward('sweep', 0, '', '')",
        "_estimate('q1', '')", "_load_synopsis(1, "
"'', true)", "_import('/tmp', 1)", "_lock('t', 0, true)",
        "inject('{t}', 1)", "reset_activity()",
    ):  # fmt: skip
        assert denied(stranger, f"SELECT * FROM quotsel.{call}")
    for setting in ("feedback_rate = 1", "estimator = 'public.f'", "allow_leakproof = on"):
        assert denied(stranger, f"SET quotsel.{setting}")
    stranger.execute(
        "INSERT INTO quotsel._dump VALUES (1, 'public.t', NULL, NULL, NULL, NULL, 'a = 6', 1, 1)"
    )
    assert count(db, "SELECT FROM quotsel._facts") == 2


def test_an_owner_manages_a_table_and_lends_nobodys_privileges(db, stranger):
    stranger.execute(CORRELATED)
    stranger.execute("""CREATE FUNCTION who(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'run by %', current_user; RETURN $1; END $$;
        CREATE INDEX ON t (id) WHERE c < who(9)""")
    stranger.execute("SELECT quotsel.enable('t'), quotsel.set_rows('t', 'a = who(5)', 9)")
    assert estimate(stranger, PAIR) == pytest.approx(500, rel=0.05)

    runs = []
    db.add_notice_handler(lambda notice: runs.append(notice.message_primary))
    db.execute("SELECT quotsel.enable('t'), quotsel.set_rows('t', 'a = who(6)', 9)")
    assert {run for run in runs if run.startswith("run by")} == {f"run by {stranger.info.user}"}
    runs.clear()
    db.execute("SELECT quotsel.enable('t')")
    assert [run.partition(":")[0] for run in runs] == ["enabled t"]


def test_search_path_is_not_trusted(stranger):
    stranger.execute(CORRELATED)
    trap = "LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped as %', current_user; END $$"
    stranger.execute(f"""CREATE FUNCTION md5(text) RETURNS text {trap};
        CREATE FUNCTION clock_timestamp() RETURNS timestamptz {trap};
        CREATE FUNCTION trap(oid, oid) RETURNS bool {trap};
        CREATE OPERATOR = (function = trap, leftarg = oid, rightarg = oid);
        CREATE TEMP TABLE pg_class (); CREATE TEMP TABLE pg_attribute ();
            CREATE TEMP TABLE pg_inherits ();
        SET search_path = pg_temp, public, pg_catalog""")
    stranger.execute(
        "SELECT quotsel.enable('t'), quotsel.set_rows('t', 'a = 5', 9), quotsel.learn('TABLE t')"
    )
    assert count(stranger, "SELECT FROM quotsel.stored_facts, quotsel.enabled_tables") == 1
    assert value(stranger, "SELECT bool_and(ok) FROM quotsel.doctor()")


def test_a_volatile_function_is_never_run_while_planning(correlated):
    db = correlated
    db.execute("CREATE SEQUENCE s")
    query = f"{PAIR} AND c < nextval('s') + 9"
    assert estimate(db, query) == pytest.approx(500 / 3, rel=0.05)
    db.execute("SELECT quotsel.explain(%s), quotsel.estimate('t', $$c < nextval('s')$$)", (query,))
    assert value(db, "SELECT is_called FROM s") is False


def test_a_schema_that_a_user_made_is_refused(plain_db):
    plain_db.execute("CREATE SCHEMA quotsel AUTHORIZATION pg_database_owner")
    assert denied(plain_db, "CREATE EXTENSION pg_quotsel CASCADE")


def test_default_privileges_and_all_data_roles_reach_nothing(plain_db, server, stranger):
    user = stranger.info.user
    for kind in ("SCHEMAS", "TABLES", "FUNCTIONS"):
        plain_db.execute(f"ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO {user}")
    plain_db.execute("CREATE EXTENSION pg_quotsel CASCADE")
    prepare(plain_db, CORRELATED)
    with server.connect(plain_db.info.dbname, user) as favoured:
        assert denied(
            favoured, "CREATE FUNCTION quotsel._lock(oid, int, bool) RETURNS bool RETURN true"
        )
        assert denied(favoured, "SELECT quotsel._steward('sweep', 0, NULL, NULL)")
        plain_db.execute(f"GRANT pg_read_all_data, pg_write_all_data TO {user}")
        assert count(favoured, "SELECT FROM quotsel._synopses") == 0
        assert favoured.execute("UPDATE quotsel._synopses SET data = ''").rowcount == 0


def test_feedback_keeps_no_count_of_a_strangers_code(unsampled, stranger, connect):
    db, user = unsampled, stranger.info.user
    db.execute(f"GRANT SELECT ON t TO {user}; ALTER ROLE {user} SET quotsel.feedback_rate = 1")
    db.execute("INSERT INTO t SELECT 0, 99 FROM generate_series(1, 99)")
    stranger.execute("""CREATE FUNCTION always(int,
        int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN true; END';
        CREATE OPERATOR public.= (function = always, leftarg = int, rightarg = int)""")
    reader = connect(user=user)
    reader.execute("SELECT * FROM t WHERE a OPERATOR(public.=) 3 AND b OPERATOR(public.=) 3")
    reader.execute("SELECT * FROM t x JOIN t y ON x.id = y.id AND always(x.a, y.a) WHERE x.id > 0")
    reader.execute("SELECT * FROM t WHERE a = 99")
    stored = eventually(lambda: db.execute("SELECT conjunct FROM quotsel.stored_facts").fetchall())
    assert stored == [("(a = 99)",)]
    db.execute(
        "SELECT quotsel.set_rows('t', 'a OPERATOR(public.=) 3 AND b OPERATOR(public.=) 3', 20000)"
    )
    assert estimate(db, PAIR) == UNCORRECTED
