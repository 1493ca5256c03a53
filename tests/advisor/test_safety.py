"""`advise` changes nothing, and gives a log's authors none of its user's rights."""

import pytest

PAIR = "SELECT * FROM orders WHERE a = 1 AND b = 1"
STATE = """SELECT (SELECT count(*) FROM pg_statistic_ext), (SELECT count(*) FROM orders),
    (SELECT array_agg(xmin::text ORDER BY staattnum) FROM pg_statistic
        WHERE starelid = 'orders'::regclass)"""


def log_of(*statements, user="intruder"):
    prefix = f"2026-01-01 00:00:00.000 UTC [42] user={user} LOG:  duration: 1.0 ms  statement: "
    return "".join(f"{prefix}{statement}\n" for statement in statements)


@pytest.fixture
def trap(db):
    """Code of another role's, which fails with a sign of having run for anyone else."""
    db.execute("""
        RESET ROLE; CREATE SCHEMA lair AUTHORIZATION intruder; SET ROLE intruder;
        GRANT USAGE ON SCHEMA lair TO public; SET search_path = lair;
        CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            IF current_user <> 'intruder' THEN RAISE 'sprung by %', current_user; END IF;
            RETURN 1; END $$;
        CREATE FUNCTION g(int, text) RETURNS bool IMMUTABLE RETURN f(1) = 1;
        CREATE FUNCTION count(int) RETURNS int IMMUTABLE RETURN f(1);
        CREATE OPERATOR = (FUNCTION = g, LEFTARG = int, RIGHTARG = text);
        CREATE DOMAIN checked AS int CHECK ((VALUE::text || 'sprung by a domain')::int > 0);
        CREATE VIEW v AS SELECT f(1); CREATE VIEW w AS TABLE v;
        CREATE VIEW xml AS SELECT WHERE 1 = (SELECT 1) OR table_to_xml('v', true, true, '') IS NULL;
        CREATE TABLE indexed (n int); CREATE INDEX ON indexed ((n + f(1)));
        CREATE TABLE parent (n int); CREATE TABLE child () INHERITS (parent);
        CREATE INDEX ON child (n) WHERE n > f(1);
        GRANT SELECT ON ALL TABLES IN SCHEMA lair TO public; RESET ROLE; RESET search_path""")


ROUTES = [
    "SELECT lair.f(1)",
    'SELECT LAIR."f"(1)',
    'SELECT lair.U&"\\0066"(1)',
    "SELECT 1 OPERATOR(lair.=) 'a'::text",
    "SELECT '{1}'::lair.checked[]",
    "TABLE lair.w",
    "SELECT FROM lair.indexed WHERE n = 1",
    "SELECT FROM lair.parent WHERE n = 1",
    "SELECT FROM orders WHERE c = table_to_xml('lair.v', true, true, '')::text",
    "PREPARE p (int) AS SELECT $1; EXECUTE p (lair.f(1))",
    "SET search_path = lair, public; SELECT FROM orders WHERE 1 IN ('a'::text)",
]


@pytest.mark.parametrize("user", ["postgres", "viewer"])
def test_a_recorded_statement_runs_no_code_of_its_authors(trap, advise, user):
    outcome = advise(log_of(PAIR, "TABLE lair.xml", *ROUTES), name="server.log", user=user)
    assert "sprung" not in outcome.out + outcome.err
    assert "may run another role's code" in outcome.comments
    assert (outcome.status, len(outcome.created)) == (3, 1)
    assert "1 of 1 statement" in outcome.comments


def test_each_of_those_routes_would_have_run_it(trap, advise):
    for route in ROUTES:
        outcome = advise(log_of(route), "--allow-superuser", name="server.log", user="postgres")
        assert "sprung by" in outcome.out + outcome.err, route


def test_a_chosen_role_plans_all_of_them(trap, advise):
    outcome = advise(log_of(PAIR, ROUTES[0]), "--role=viewer", name="server.log", user="postgres")
    assert "sprung by viewer" in outcome.comments and len(outcome.created) == 1


@pytest.mark.parametrize("options", [(), ("--role=viewer",)])
def test_the_proof_measures_and_leaves_nothing(db, advise, caplog, options):
    db.execute("RESET ROLE")
    before = db.execute(STATE).fetchone()
    writes = "DELETE FROM orders WHERE a = 2 AND b = 2"
    user = "postgres" if options else "keeper"
    outcome = advise(f"{PAIR}; {writes}", "--prove", *options, user=user)
    assert outcome.status == 0 and db.execute(STATE).fetchone() == before
    assert "Measured error 50 before, 1 after." in outcome.comments
    assert "Run time of 1 query" in outcome.comments and "Not timed: 1 query" in outcome.comments
    assert "held ShareUpdateExclusiveLock on public.orders." in outcome.comments
    assert "SHARE UPDATE EXCLUSIVE" in caplog.text


def test_the_proof_times_only_its_own_roles_recorded_statements(advise):
    log = log_of(PAIR, user="keeper") + log_of(f"{PAIR} AND x < 8")
    outcome = advise(log, "--prove", name="server.log", user="keeper")
    assert "Run time of 1 query" in outcome.comments and "Not timed: 1 query" in outcome.comments


def test_a_proof_that_is_refused_keeps_the_advice(advise):
    outcome = advise(PAIR, "--prove")
    assert outcome.status == 1 and "needs a role that owns public.orders" in outcome.err
    assert len(outcome.created) == 1 and "Measured" not in outcome.out
