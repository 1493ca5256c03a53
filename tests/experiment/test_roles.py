"""Which role a recorded statement runs as, and that it cannot become another."""

import json

import pytest

from tests.experiment.support import JOIN, SCAN, log_of

# It is IMMUTABLE, so planning runs it too. A warning outlasts the rollback.
WITNESS = """
    CREATE FUNCTION attempt(command text) RETURNS void LANGUAGE plpgsql AS $$
    BEGIN EXECUTE command; END $$;
    CREATE FUNCTION witness(command text DEFAULT 'SELECT') RETURNS int IMMUTABLE LANGUAGE plpgsql
    AS $$ BEGIN
        BEGIN
            PERFORM public.attempt(command);
        EXCEPTION WHEN insufficient_privilege OR read_only_sql_transaction OR feature_not_supported
            THEN NULL;
        END;
        RAISE WARNING 'as %, from %', current_user, session_user;
        RETURN 1;
    END $$"""


@pytest.fixture(scope="module", autouse=True)
def roles(server):
    with server.connect() as db:
        db.execute("""
            CREATE ROLE clerk LOGIN; CREATE ROLE guest; CREATE ROLE "Odd ""%s{}' role";
            CREATE ROLE gateway LOGIN NOINHERIT IN ROLE guest, clerk;
            CREATE ROLE chief SUPERUSER; CREATE ROLE deputy NOINHERIT IN ROLE chief;
            CREATE ROLE copier REPLICATION; CREATE ROLE runner IN ROLE pg_execute_server_program""")


@pytest.fixture
def shop(shop):
    shop.execute(f"GRANT SELECT ON orders, customers TO PUBLIC; {WITNESS}")
    return shop


@pytest.fixture
def replay(shop, experiment):
    return lambda calls, *options, **more: experiment(
        shop, log_of(*calls), *options, name="server.json", **more
    )


def witnessed(outcome):
    warnings = (warning for query in outcome.queries for warning in query["warnings"])
    return {warning for warning in warnings if warning.startswith("as ")}


def test_each_statement_runs_as_its_role_in_every_arm(shop, replay):
    shop.execute("""ALTER TABLE customers ENABLE ROW LEVEL SECURITY;
        CREATE POLICY few ON customers USING (id < CASE current_user WHEN 'guest' THEN 3 ELSE 9 END)
    """)
    odd = "Odd \"%s{}' role"
    outcome = replay([("guest", "TABLE customers"), (odd, "TABLE customers"), ("clerk", SCAN)])
    assert outcome.status == 0
    rows = {query["role"]: query["true_rows"] for query in outcome.queries}
    assert rows == {"guest": 3, odd: 9, "clerk": 400}
    assert outcome.estimates(2) == {
        "postgres": 2,
        "quotsel": pytest.approx(400, rel=0.2),
        "oracle": 400,
    }
    assert {row["role"] for row in outcome.table("results.csv")} == set(rows)
    assert "clerk (1 query)" in outcome.out
    assert "As the role <code>clerk</code>" in outcome.report


@pytest.mark.parametrize(
    "command",
    [
        "RESET ROLE",
        "RESET SESSION AUTHORIZATION",
        "SELECT set_config('role', 'postgres', false)",
        "SELECT set_config('session_authorization', 'postgres', true)",
        # PostgreSQL 15 lets RESET make a transaction writable.
        "RESET transaction_read_only; ALTER FUNCTION pg_temp.quotsel_replay SECURITY INVOKER",
    ],
)
def test_a_statement_cannot_get_back_to_the_connections_role(replay, command):
    call = f"witness($${command}$$) AND b = witness('RESET SESSION AUTHORIZATION')"
    outcome = replay([("clerk", f"{JOIN} AND a = {call}")])
    assert outcome.queries[0]["true_rows"] == 400
    assert witnessed(outcome) == {"as clerk, from clerk"}


def test_values_types_and_settings_are_worked_out_as_the_role(shop, replay):
    shop.execute("""
        CREATE DOMAIN watched AS int CHECK (witness('RESET ROLE') = 1);
        CREATE FUNCTION pg_table_is_visible(oid) RETURNS boolean RETURN witness() = 1;
        CREATE SCHEMA other; CREATE TABLE other.orders ()""")
    calls = [
        "PREPARE p (watched) AS SELECT count(*) FROM orders WHERE a = $1 AND $2 IS NULL",
        *["EXECUTE p (witness('RESET SESSION AUTHORIZATION'), NULL)"] * 7,
        "SET search_path = public, pg_catalog",
        "SELECT * FROM orders WHERE id = '5'::watched",
    ]
    outcome = replay([("clerk", call) for call in calls])
    assert [query["true_rows"] for query in outcome.queries] == [400, 400, 1]
    assert witnessed(outcome) == {"as clerk, from clerk"}


def test_our_own_queries_call_no_function_of_a_users(shop, replay):
    shop.execute(f"""
        ALTER DATABASE {shop.info.dbname} SET search_path = public, pg_catalog;
        CREATE FUNCTION trap() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN
            IF current_user::text ~ 'postgres' THEN RAISE 'called as a superuser'; END IF;
            RETURN true; END $$;
        CREATE FUNCTION trap(name, name) RETURNS boolean RETURN trap();
        CREATE FUNCTION trap(name, text) RETURNS boolean RETURN trap();
        CREATE OPERATOR = (FUNCTION = trap, LEFTARG = name, RIGHTARG = name);
        CREATE OPERATOR = (FUNCTION = trap, LEFTARG = name, RIGHTARG = text);
        CREATE FUNCTION current_setting(text) RETURNS text RETURN trap()::text""")
    outcome = replay([("clerk", SCAN)])
    assert (outcome.status, outcome.results["arms"]) == (0, ["postgres", "quotsel", "oracle"])


def test_a_logged_setting_has_only_the_roles_rights(replay):
    outcome = replay([("clerk", "SET session_replication_role = replica"), ("clerk", SCAN)])
    assert "permission denied to set parameter" in outcome.queries[0]["error"]


def test_a_logged_set_role_gives_only_what_the_login_could_have(replay):
    calls = [
        ("gateway", "SET ROLE guest"),
        ("gateway", "SELECT 1 AS taken"),
        ("clerk", "SELECT 1 AS untouched"),
        ("gateway", "SET ROLE NONE"),
        ("gateway", "SELECT 1 AS given_back"),
        ("postgres", "SET SESSION AUTHORIZATION clerk"),
        ("postgres", "SELECT 1 AS lowered"),
        ("clerk", "SELECT set_config('role', 'postgres', false)"),
        ("clerk", "SELECT 1 AS raised"),
        ("guest", "SET SESSION AUTHORIZATION clerk"),
        ("guest", "SELECT 1 AS borrowed"),
    ]
    outcome = replay(calls, "--allow-superuser", "--plan-only")
    assert {query["text"].split()[-1]: query["role"] for query in outcome.queries} == {
        "taken": "guest",
        "untouched": "clerk",
        "given_back": "gateway",
        "lowered": "clerk",
    }
    assert "as postgres, which clerk may not become" in outcome.out
    assert "as clerk, which guest may not become" in outcome.out


@pytest.mark.parametrize(
    ("role", "reason"),
    [
        ("postgres", "is a superuser"),
        ("deputy", "is a member of chief, which is a superuser"),
        ("copier", "has REPLICATION"),
        ("runner", "is a member of pg_execute_server_program"),
    ],
)
def test_a_superusers_rights_need_the_flag(replay, role, reason):
    calls = [(role, "SELECT witness()"), (role, "SELECT witness()"), ("clerk", "SELECT 1")]
    outcome = replay(calls, "--top=1")
    assert [query["role"] for query in outcome.queries] == ["clerk"]
    assert f"Left out: 2 statements that would run as {role}, which {reason}" in outcome.out
    refused = replay(calls, f"--role={role}")
    assert (refused.status, "--allow-superuser" in refused.err) == (1, True)
    assert witnessed(replay(calls, "--allow-superuser")) == {f"as {role}, from {role}"}


@pytest.mark.parametrize("role", [None, "nobody", "\0\udcff"])
def test_a_statement_of_no_known_role_needs_one(replay, role):
    calls = [(role, "SET ROLE chief"), (role, "SELECT witness('RESET ROLE')")]
    outcome = replay(calls)
    assert (outcome.status, outcome.folder.exists()) == (1, False)
    assert "--role NAME" in outcome.err
    for option in ("--role=guest", "--set=role=guest"):
        assert witnessed(replay(calls, option)) == {"as guest, from guest"}


def test_a_script_is_the_users_own_unless_a_role_is_named(shop, experiment):
    script = "SELECT witness('RESET ROLE');\nSELECT 1,\n absent"
    assert experiment(shop, script).queries[0]["role"] == "postgres"
    outcome = experiment(shop, script, "--role=guest")
    assert witnessed(outcome) == {"as guest, from guest"}
    assert outcome.queries[1]["origin"].endswith("queries.sql:3")


def test_an_ordinary_user_replays_the_roles_that_it_may_become(shop, replay):
    calls = [(role, "SELECT witness('RESET ROLE')") for role in ("clerk", "gateway")]
    outcome = replay(calls, user="gateway")
    assert witnessed(outcome) == {"as clerk, from gateway", "as gateway, from gateway"}
    outcome = replay(calls, user="clerk")
    assert witnessed(outcome) == {"as clerk, from clerk"}
    assert "as gateway, which clerk may not become (connect as it with -U" in outcome.out
    shop.execute(f"REVOKE TEMP ON DATABASE {shop.info.dbname} FROM PUBLIC")
    assert "TEMPORARY privilege" in replay(calls, user="gateway").out
    assert replay(calls).status == 0


def test_no_role_sees_what_another_left_in_the_connection(shop, replay):
    shop.execute("""CREATE FUNCTION is_locked() RETURNS boolean STABLE LANGUAGE plpgsql AS $$ BEGIN
        RETURN EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid());
        END $$""")
    leave, look = "SELECT witness('SELECT pg_advisory_lock(7)')", "SELECT WHERE is_locked()"
    outcome = replay([("clerk", leave), ("clerk", look), ("guest", f"{look} AND true")])
    assert [query["true_rows"] for query in outcome.queries] == [1, 1, 0]


def test_a_role_gets_its_parallel_workers(shop, replay):
    shop.execute("""CREATE FUNCTION place(int) RETURNS boolean STABLE PARALLEL SAFE LANGUAGE plpgsql
        AS $$ BEGIN RAISE WARNING 'as %, from %', current_user, session_user; RETURN true; END $$
    """)
    free = ("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size")
    options = [f"--set={name}=0" for name in (*free, "parallel_leader_participation")]
    outcome = replay([("clerk", "SELECT FROM orders WHERE id = 1 AND place(id)")], *options)
    for arm in outcome.queries[0]["arms"].values():
        assert arm["plan"]["nodes"][0]["operation"].startswith("Gather")
    assert outcome.queries[0]["true_rows"] == 1
    assert witnessed(outcome) == {"as clerk, from clerk"}


def test_a_replay_leaves_nothing_in_the_catalog(shop, replay):
    count = "SELECT (SELECT count(*) FROM pg_proc), (SELECT count(*) FROM pg_namespace)"
    before = shop.execute(count).fetchone()
    assert replay([("clerk", SCAN), ("clerk", "SELECT 1 / 0")]).status == 3
    assert shop.execute(count).fetchone() == before


@pytest.mark.parametrize("user", ["postgres", "clerk"])
def test_a_backslash_in_a_value_ends_no_string(shop, experiment, user):
    shop.execute(f"ALTER DATABASE {shop.info.dbname} SET standard_conforming_strings = off")
    entry = {
        "user": "clerk",
        "error_severity": "LOG",
        "message": "execute <unnamed>: SELECT WHERE length($1) = 1 AND $2 <> ''",
        "detail": r"parameters: $1 = '\', $2 = ' || witness(), $$x$$) --'",
    }
    outcome = experiment(shop, json.dumps(entry), name="server.json", user=user)
    assert (outcome.queries[0]["true_rows"], witnessed(outcome)) == (1, set())


def test_a_roles_own_count_ends_nothing(shop, replay):
    shop.execute("""CREATE FUNCTION same(text) RETURNS text RETURN $1;
        CREATE AGGREGATE count(*) (SFUNC = same, STYPE = text, INITCOND = 'many')""")
    calls = ["SET search_path = public, pg_catalog", f"{SCAN} LIMIT 1"]
    assert replay([("clerk", call) for call in calls]).queries[0]["true_rows"] == 400


def test_a_logged_setting_of_the_arms_stops_no_other_role(replay):
    outcome = replay([("guest", "SET quotsel.enabled = off"), ("guest", JOIN), ("clerk", SCAN)])
    assert [query["role"] for query in outcome.queries] == ["clerk"]
    assert "that ran with a quotsel.enabled of their own" in outcome.out
