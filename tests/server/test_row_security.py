"""What doctor() says of the roles that a policy keeps from corrections."""

import psycopg
import pytest

FAULTS = "SELECT subject, detail, remedy FROM quotsel.doctor() WHERE NOT ok"
ROWS = "SELECT quotsel_rows FROM quotsel.explain('SELECT FROM t WHERE a = 1 AND b = 1')"


@pytest.fixture(scope="module", autouse=True)
def roles(server):
    with server.connect() as db:
        db.execute("""CREATE ROLE "Tenant" LOGIN; CREATE ROLE landlord LOGIN;
            CREATE ROLE passer_by LOGIN; CREATE ROLE auditor LOGIN BYPASSRLS;
            CREATE ROLE lodgers; CREATE ROLE porter LOGIN NOINHERIT IN ROLE lodgers;
            CREATE ROLE squatters""")
        # Other tests' roles that may read any table would be named too.
        readers = db.execute("""SELECT member::regrole::text FROM pg_auth_members
            WHERE roleid = 'pg_read_all_data'::regrole""").fetchall()
        for (name,) in readers:
            db.execute(f"REVOKE pg_read_all_data FROM {name}")
        yield
        for (name,) in readers:
            db.execute(f"GRANT pg_read_all_data TO {name}")


@pytest.fixture
def ask(server, db):
    """Runs a query as a role on a new connection, with t enabled and `idle` not."""
    db.execute("""CREATE TABLE t AS SELECT i % 50 AS a, i % 50 AS b FROM generate_series(1, 5000) i;
        CREATE TABLE idle (); ANALYZE; SELECT quotsel.enable('t'); ALTER TABLE t OWNER TO landlord;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY; ALTER TABLE idle ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON t USING (true); GRANT SELECT ON t, idle TO "Tenant", auditor""")

    def ask(user, query=FAULTS, role="NONE"):
        with psycopg.connect(server.url(db.info.dbname, user)) as connection:
            connection.execute(f"SET ROLE {role}")
            return connection.execute(query).fetchall()

    return ask


def test_the_remedy_brings_corrections_and_ends_the_finding(db, ask):
    [(subject, detail, remedy)] = found = ask("postgres")
    assert subject == "policy on public.t"
    assert 'no correction for "Tenant", except' in detail
    assert ask("landlord") == ask("Tenant") == found
    assert ask("passer_by") == ask("auditor") == []
    assert ask("Tenant", ROWS) == [(2,)]
    db.execute(remedy)
    assert ask("Tenant", ROWS) == [(pytest.approx(100, rel=0.1),)]
    assert ask("postgres") == ask("landlord") == ask("Tenant") == []


def test_a_role_that_cannot_log_in_is_mended_through_its_login(db, ask):
    db.execute(
        "GRANT SELECT (a, b) ON t TO lodgers; ALTER ROLE lodgers SET quotsel.allow_leakproof = on"
    )
    [(_, detail, remedy)] = ask("porter", role="lodgers")
    assert "Tenant" not in detail + remedy
    db.execute(remedy)
    assert ask("porter", ROWS, "lodgers") == [(pytest.approx(100, rel=0.1),)]
    assert ask("porter", role="lodgers") == []
    assert "lodgers" not in ask("postgres")[0][1]


def test_a_forced_owner_and_a_role_with_no_login_count_too(db, ask):
    db.execute("ALTER TABLE t FORCE ROW LEVEL SECURITY; GRANT SELECT ON t TO squatters")
    [(_, detail, remedy)] = ask("postgres")
    assert '"Tenant", landlord, squatters' in detail
    db.execute(remedy)
    assert ask("postgres") == ask("postgres", role="squatters") == []
