"""The queryids of pg_stat_statements and the guard, and what an experiment leaves in them."""

import json
import re

import psycopg
import pytest

from pg_quotsel.deploy.sandbox import Sandbox
from tests.experiment.support import log_of

# A false count makes pg_quotsel expect one row of each side, where PostgreSQL is right.
SETUP = """CREATE EXTENSION pg_quotsel CASCADE; CREATE EXTENSION pg_stat_statements;
    CREATE TABLE t AS SELECT i AS id, i % 4 AS a, i % 2 AS b FROM generate_series(1, 2000) i;
    CREATE SCHEMA other; CREATE TABLE u AS TABLE t; CREATE TABLE other.u AS TABLE t; ANALYZE;
    SELECT quotsel.enable('t', build => false), quotsel.set_rows('t', 'a = 1', 1);
    CREATE ROLE app LOGIN; CREATE ROLE gateway LOGIN IN ROLE app;
    GRANT USAGE ON SCHEMA other TO app; GRANT SELECT ON t, u, other.u TO app;
    GRANT EXECUTE ON FUNCTION quotsel.inject, quotsel.clear_injections TO app"""
LOSER = "SELECT count(*) FROM t x JOIN t y USING (id) WHERE x.a = {0} AND y.a = {0}"
TWO_SHAPES = [
    *(f"SELECT * FROM t x JOIN t y USING (id) WHERE x.b = 1 AND x.id < {n}" for n in range(1, 30)),
    "PREPARE p AS SELECT sum(a) FROM t WHERE id > $1 AND $2 IS NULL",
    *(f"EXECUTE p ({n}, NULL)" for n in range(30)),
]


@pytest.fixture(scope="module")
def server():
    """The guard is on here."""
    settings = {"autovacuum": False, "fsync": False, "quotsel.max_planning_time": "1min"}
    with Sandbox(settings, preload=("pg_quotsel", "pg_stat_statements")) as box:
        with box.connect() as db:
            db.execute(SETUP)
        yield box


@pytest.fixture
def admin(server):
    with server.connect() as db:
        db.execute("""SET pg_stat_statements.track = none; ALTER DATABASE postgres RESET ALL;
            SELECT quotsel.set_statement(queryid, 'auto') FROM quotsel.statements;
            SELECT quotsel.reset_statements(), pg_stat_statements_reset()""")
        yield db


@pytest.fixture
def app(server, admin):
    with psycopg.connect(server.url("postgres", "app"), autocommit=True) as connection:
        yield connection


def entries(admin, user):
    """The extension's background worker has entries too, as the superuser."""
    query = "SELECT query FROM pg_stat_statements WHERE %s OR userid <> 'postgres'::regrole"
    return admin.execute(query, [user == "postgres"]).fetchall()


def queryids(admin, view, pattern):
    rows = admin.execute(f"SELECT queryid FROM {view} WHERE query ~ %s", [pattern])
    return {queryid for (queryid,) in rows}


def replay(experiment, admin, texts, *options, **more):
    log = log_of(*(("app", text) for text in texts))
    return experiment(admin, log, *options, name="server.json", **more)


@pytest.mark.parametrize(
    ("user", "track"),
    [("postgres", "all"), ("app", "top"), ("gateway", "top")],
)
def test_it_leaves_few_entries_and_teaches_the_guard_nothing(admin, experiment, user, track):
    admin.execute(f"ALTER DATABASE postgres SET pg_stat_statements.track = '{track}'")
    texts = ["SET quotsel.guard = on", *TWO_SHAPES]
    outcome = replay(experiment, admin, texts, "--samples=2", user=user)
    assert (outcome.status, outcome.results["arms"]) == (0, ["postgres", "quotsel", "oracle"])
    assert len(outcome.queries) == 4
    assert all(query["counts"] and query["true_rows"] is not None for query in outcome.queries)
    assert len(entries(admin, user)) <= 10
    assert admin.execute("SELECT query FROM quotsel.statements").fetchall() == []


def test_a_role_that_cannot_keep_out_is_told_the_grant(admin, experiment):
    admin.execute("ALTER DATABASE postgres SET pg_stat_statements.track = 'all'")
    admin.execute("CREATE ROLE visitor LOGIN IN ROLE app")
    outcome = replay(experiment, admin, TWO_SHAPES, "--samples=1", "--plan-only", user="visitor")
    admin.execute(re.search("GRANT SET .*", outcome.out)[0])
    admin.execute("SELECT pg_stat_statements_reset()")
    assert (
        "GRANT SET"
        not in replay(
            experiment, admin, TWO_SHAPES, "--samples=1", "--plan-only", user="visitor"
        ).out
    )
    assert len(entries(admin, "visitor")) <= 10


@pytest.mark.parametrize("user", ["app", "gateway"])
def test_a_relayed_statement_is_still_read_only_and_confined(admin, experiment, user):
    admin.execute("""CREATE SEQUENCE IF NOT EXISTS s; GRANT ALL ON s TO app;
        CREATE OR REPLACE FUNCTION attempt(text) RETURNS int STABLE LANGUAGE plpgsql
        AS $$ BEGIN EXECUTE $1; RETURN 1; END $$""")
    failures = {
        "SELECT attempt($$SELECT nextval('s')$$)": "read-only transaction",
        "SELECT attempt($$SELECT set_config('role', 'gateway', true)$$)": "role",
        "SELECT 1,\n absent": "absent",
    }
    script = ";\n".join([*failures, "SELECT 'é\\\\%s\"' FROM t WHERE id < 3"])
    *failed, last = experiment(admin, script, "--role=app", user=user).queries
    for query, message in zip(failed, failures.values(), strict=True):
        assert message in query["error"]
    assert failed[-1]["origin"].endswith(":4")
    assert last["true_rows"] == 2


def test_queryids_are_the_applications(admin, app, experiment):
    texts = [
        "SELECT max(id) FROM t WHERE b = 1",
        "PREPARE p (int8) AS SELECT min(id) FROM t WHERE b = $1",
        "EXECUTE p (1)",
        "SET search_path = other",
        "SELECT sum(id) FROM u",
    ]
    for text in texts:
        app.execute(text)
    expected = [queryids(admin, "pg_stat_statements", name) for name in ("max", "min", "sum")]
    assert queryids(admin, "quotsel.statements", "") == expected[0] | expected[1]
    script = ";".join([f"EXPLAIN ANALYZE {texts[0]}", *texts[1:]])
    for outcome in (
        experiment(admin, script, "--plan-only"),
        replay(experiment, admin, texts, "--plan-only", user="gateway"),
    ):
        found = {query["text"][7:10]: {query["queryid"]} for query in outcome.queries}
        found["max"] = found.get("max") or found[" AN"]
        assert [found[name] for name in ("max", "min", "sum")] == expected
        rows = outcome.table("results.csv")
        assert list(rows[0])[-1] == "queryid"
        for queryid in set.union(*expected):
            assert str(queryid) in [row["queryid"] for row in rows]
            assert f"queryid {queryid}" in outcome.report

    # There a constant has become $1, which as a parameter has another queryid.
    outcome = experiment(admin, None, "--pg-stat-statements")
    assert {q["queryid"] for q in outcome.queries if "max" in q["text"]} == expected[0]
    outcome = experiment(admin, texts[0], "--plan-only", "--set=compute_query_id=off")
    assert outcome.queries[0]["queryid"] is None


@pytest.mark.parametrize("is_bound", [False, True])
def test_a_losers_call_switches_the_applications_statement_off(admin, app, experiment, is_bound):
    """psycopg declares a small number as smallint, which no log tells."""
    text, values = (LOSER.format("$1"), [1]) if is_bound else (LOSER.format(1), None)
    entry = {"user": "app", "error_severity": "LOG", "message": f"execute <unnamed>: {text}"}
    entry |= {"detail": "parameters: $1 = '1'"} if is_bound else {}
    if is_bound:
        admin.execute("SELECT quotsel.set_rows('t', 'a = 1::smallint', 1)")
    calls = "SELECT quotsel_calls, postgres_calls FROM quotsel.statements"
    psycopg.RawCursor(app).execute(text, values)
    assert admin.execute(calls).fetchall() == [(1, 0)]

    outcome = experiment(admin, json.dumps(entry), "--arm=quotsel", name="server.json")
    call = outcome.queries[0]["set_statement"]
    assert call in outcome.out
    assert call.replace("'", "&#39;") in outcome.report
    admin.execute(call)
    psycopg.RawCursor(app).execute(text, values)
    assert admin.execute(calls).fetchall() == [(1, 1)]
