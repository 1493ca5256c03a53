"""A trial runs the other plan, and nobody can tell but by the ledger."""

import psycopg
import pytest

from tests.server import guarded
from tests.server.guarded import (
    LOSER,
    MOST_CALLS,
    ROWS,
    SEQUENTIAL,
    SPIN,
    WINNER,
    access,
    entry,
    ledger,
    log_from_now,
    lose,
    repeat,
    run_until,
    trap,
    was_raced,
)
from tests.server.plans import count, value

db, module_db, own_db = guarded.db, guarded.module_db, guarded.own_db

# Our plan for the winner never sees these rows, and PostgreSQL's begins with them.
EARLY = "id < 10"
ADVISORY = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"


def winner_with(condition):
    """The sleep is in both plans. It pays for a trial within a few calls."""
    return f"SELECT id, pause() FROM t WHERE {condition} AND x = 1 AND y = 2 ORDER BY id LIMIT 1"


@pytest.fixture(autouse=True)
def _pause(db):
    db.execute(f"EXPLAIN {LOSER}")  # starts Python, which is no part of these tests' calls
    db.execute("""CREATE FUNCTION pause(seconds float8 DEFAULT 0.005) RETURNS int STABLE
        LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(seconds); RETURN 0; END'""")


def race(db, statement):
    """Run a statement until a trial has run the other plan, and return the calls."""
    return run_until(db, statement, lambda: was_raced(entry(db)), 300)


def index_scans(db, index):
    """Return this transaction's scans, among which are a trial's."""
    return value(db, "SELECT pg_stat_get_xact_numscans(%s::regclass)", index)


@pytest.mark.parametrize(
    "query",
    [
        f"{LOSER} ORDER BY id",
        "UPDATE t SET n = n WHERE k <= 5 RETURNING id",
        f"WITH c AS MATERIALIZED ({LOSER}) SELECT id, rank() OVER (ORDER BY id) FROM c",
    ],
)
def test_the_rows_and_their_count_stay_the_same(db, query):
    results = []
    for _ in range(MOST_CALLS):
        cursor = db.execute(query)
        results.append((sorted(cursor.fetchall()), cursor.statusmessage))
    assert entry(db).planner == "postgres"
    assert len(results[0][0]) == 5
    assert results == results[:1] * MOST_CALLS


def test_a_function_sees_its_own_row_count_and_values(db):
    db.execute("""CREATE FUNCTION f(most int, OUT total int, OUT seen int) LANGUAGE plpgsql AS $$
        BEGIN
            SELECT sum(k + n * 0) INTO STRICT total FROM t WHERE k <= most;
            UPDATE t SET n = n WHERE k <= most;
            GET DIAGNOSTICS seen = ROW_COUNT;
        END $$; SET max_parallel_workers_per_gather = 0""")
    assert {db.execute("SELECT * FROM f(5)").fetchone() for _ in range(MOST_CALLS)} == {(15, 5)}
    assert [row.planner for row in ledger(db)] == ["postgres"] * 2


def test_a_scrolling_cursor_keeps_its_place(db):
    expected = db.execute("SELECT id FROM t WHERE k < 6 ORDER BY id").fetchall()
    db.execute("""SELECT quotsel.reset_statements();
        CREATE FUNCTION f() RETURNS refcursor LANGUAGE plpgsql AS $$
        DECLARE c SCROLL CURSOR FOR SELECT id FROM t WHERE k <= 5 ORDER BY id + n;
        BEGIN OPEN c; RETURN c; END $$""")
    for _ in range(MOST_CALLS):
        with db.transaction():
            name = value(db, "SELECT f()")
            assert db.execute(f'FETCH 2 "{name}"').fetchall() == expected[:2]
            assert db.execute(f'FETCH ALL "{name}"').fetchall() == expected[2:]
            assert db.execute(f'FETCH BACKWARD 2 "{name}"').fetchall() == expected[:2:-1]
    assert entry(db).planner == "postgres"


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT nextval('s') FROM t WHERE k <= 5",
        "SELECT bump() FROM t WHERE k <= 5",
        "UPDATE t SET n = 0 * bump() WHERE k <= 5",
        "INSERT INTO numbered (id) SELECT id FROM t WHERE k <= 5",
        "INSERT INTO triggered SELECT id FROM t WHERE k <= 5",
        """WITH u AS (UPDATE t SET n = n WHERE k <= 5 RETURNING id)
            INSERT INTO triggered TABLE u""",
    ],
    ids=["nextval", "function", "update", "default", "trigger", "cte"],
)
def test_no_write_and_no_volatile_call_is_repeated(db, notices, statement):
    db.execute("""CREATE SEQUENCE s;
        CREATE FUNCTION bump() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN nextval(''s''); END';
        CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM bump(); RETURN NEW; END';
        CREATE TABLE numbered (id int, number int DEFAULT nextval('s'));
        CREATE TABLE triggered (id int);
        CREATE TRIGGER fire AFTER INSERT ON triggered FOR EACH ROW EXECUTE FUNCTION fire()""")
    calls = lose(db, statement)
    assert value(db, "SELECT last_value FROM s") == 5 * calls
    assert count(db, "SELECT id FROM numbered UNION ALL TABLE triggered") == (
        5 * calls if "INSERT" in statement else 0
    )


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT id FROM t WHERE k <= 5 ORDER BY {}",
        "SELECT sum({}) FROM t WHERE k <= 5",
        "SELECT * FROM (SELECT {} AS v FROM t WHERE k <= 5) AS s WHERE v > 0",
        "SELECT id FROM t, LATERAL (SELECT {} + id AS v OFFSET 0) AS s WHERE k <= 5 AND v > 0",
        "SELECT generate_series(1, {}) FROM t WHERE k <= 5",
        "SELECT ({})::locking FROM t WHERE k <= 5",
        "SELECT (n + 1)::locking FROM t WHERE k <= 5",
        "SELECT locking_sum(n) FROM t WHERE k <= 5",
        "SELECT wrapped(n) FROM t WHERE k <= 5",
        "SELECT defaulted(n) FROM t WHERE k <= 5",
        "SELECT n ### n FROM t WHERE k <= 5",
        """MERGE INTO sink USING (SELECT id FROM t WHERE k <= 5) AS s ON false
            WHEN NOT MATCHED THEN INSERT VALUES ({})""",
    ],
)
def test_a_volatile_call_is_found_wherever_it_is(db, statement):
    """An advisory lock counts its takings, and neither a rollback nor read-only mode stops them."""
    db.execute("""CREATE TABLE sink (id int); SET max_parallel_workers_per_gather = 0;
        CREATE FUNCTION take(int DEFAULT 0, int DEFAULT 0) RETURNS int LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_advisory_lock(1); RETURN 1; END';
        CREATE FUNCTION takings() RETURNS int LANGUAGE plpgsql SET client_min_messages = error
            AS 'DECLARE n int = 0; BEGIN WHILE pg_advisory_unlock(1) LOOP n = n + 1; END LOOP;
                RETURN n; END';
        CREATE DOMAIN locking AS int CHECK (take(VALUE) = 1);
        CREATE AGGREGATE locking_sum(int) (sfunc = take, stype = int, initcond = 0);
        CREATE FUNCTION wrapped(int) RETURNS int LANGUAGE sql AS 'SELECT take($1)';
        CREATE FUNCTION defaulted(a int, b int DEFAULT take()) RETURNS int IMMUTABLE
            LANGUAGE plpgsql AS 'BEGIN RETURN b; END';
        CREATE OPERATOR ### (function = take, leftarg = int, rightarg = int)""")
    statement, takings = statement.format("take()"), []
    for _ in range(8):
        db.execute(statement)
        takings.append(value(db, "SELECT takings()"))
    assert entry(db).trials > 0
    assert takings[0] >= 5
    assert takings == takings[:1] * 8


def test_a_notice_is_not_repeated(server, db, notices):
    log = log_from_now(server)
    condition = trap(db, "RAISE WARNING 'seen'", "k <= 5")
    query = f"SELECT id FROM t WHERE {condition} AND k <= 5"
    calls = lose(db, query)
    assert notices == ["seen"] * 5 * calls
    assert log().count("WARNING:  seen") == 5 * calls


def test_no_advisory_lock_is_left(db):
    calls = lose(db, "SELECT pg_advisory_lock(1), id FROM t WHERE k <= 5")
    unlocked = "SELECT count(*) FROM generate_series(1, 200) WHERE pg_advisory_unlock(1)"
    assert value(db, unlocked) == 5 * calls


def test_a_trial_neither_takes_row_locks_nor_waits_for_them(server, own_db):
    """The row whose k is 1 is the table's last, so only PostgreSQL's plan reaches it."""
    db, last = own_db, f"SELECT FROM t WHERE id = {ROWS} FOR UPDATE NOWAIT"
    db.execute("SET enable_bitmapscan = off; SET statement_timeout = '20s'")
    with server.connect(db.info.dbname, options="-c quotsel.enabled=off") as other:
        for columns in ("id", "id, n"):
            query = f"SELECT {columns} FROM t WHERE k <= 5 LIMIT 4 FOR UPDATE"
            with db.transaction():
                lose(db, query)
                other.execute(f"BEGIN; {last}")


def test_a_trial_leaves_the_transaction_as_it_was(db):
    state = """SELECT current_user, current_setting('transaction_read_only'),
        current_setting('lock_timeout'), current_setting('client_min_messages'),
        current_setting('log_min_messages'), current_setting('search_path'),
        pg_current_xact_id_if_assigned(), random()"""
    states = []
    for tried in (False, True):
        with db.transaction():
            db.execute("SET LOCAL lock_timeout = '77s'; SELECT setseed(0.5)")
            if tried:
                lose(db)
            states.append(db.execute(state).fetchone())
            db.execute("CREATE TABLE written (); DROP TABLE written")
    assert states[0] == states[1]


@pytest.mark.parametrize("write", [False, True], ids=["select", "update"])
@pytest.mark.parametrize(
    "endless",
    [
        SPIN,
        "PERFORM pg_sleep(20)",
        f"BEGIN {SPIN}; EXCEPTION WHEN query_canceled OR others THEN END",
    ],
    ids=["spins", "sleeps", "catches"],
)
def test_a_plan_that_never_finishes_is_cut_off(db, endless, write):
    query = winner_with(trap(db, endless, EARLY))
    statement = f"UPDATE t SET n = n WHERE id = (SELECT id FROM ({query}) s)" if write else query
    race(db, statement)
    row = entry(db)
    assert "PostgreSQL's plan was cut off" in row.reason
    assert (row.planner, row.postgres_calls, row.cancelled) == ("quotsel", 0, 0)
    # The trap's own limit would have ended it.
    assert row.trial_ms < 20000


@pytest.mark.parametrize(
    "action", ["PERFORM 1 / (id - id)", "RAISE 'wrong' USING ERRCODE = 'P0004'"]
)
def test_an_error_in_the_other_plan_does_not_surface(server, db, notices, action):
    log, query = log_from_now(server), winner_with(trap(db, action, EARLY))
    with db.transaction():
        run_until(db, query, lambda: "raised an error" in entry(db).reason, 300)
        assert index_scans(db, "t_pkey") > 0
        assert value(db, query) == ROWS - 2
    assert entry(db).planner == "quotsel"
    assert notices == []
    assert "ERROR" not in log()


def test_a_function_that_writes_though_it_is_stable_writes_nothing_in_a_trial(db):
    db.execute("CREATE SEQUENCE s")
    query = winner_with(trap(db, "PERFORM nextval('s')", EARLY))
    run_until(db, query, lambda: "raised an error" in entry(db).reason, 300)
    assert not value(db, "SELECT is_called FROM s")


def test_a_trial_does_not_use_up_statement_timeout(db):
    """A busy machine may time the call itself out. The ledger counts those, and no others."""
    query = winner_with(trap(db, "PERFORM pg_sleep(20)", EARLY)).replace("pause()", "pause(0.04)")
    db.execute(query)
    last, timeouts = entry(db), 0
    for _ in range(100):
        db.execute("BEGIN; SET LOCAL statement_timeout = 60")
        try:
            db.execute(query)
        except psycopg.errors.QueryCanceled:
            timeouts += 1
        db.execute("ROLLBACK")
        before, last = last, entry(db)
        assert last.cancelled == timeouts
        spent = last.quotsel_ms + last.trial_ms - before.quotsel_ms - before.trial_ms
        if last.cancelled == before.cancelled and last.trials > before.trials and spent > 63:
            return
    pytest.fail(f"no trial went past the timeout: {last}")


def test_statement_timeout_still_fires_after_a_trial(db):
    loop = "FOR i IN 1..5 LOOP PERFORM n FROM t WHERE k <= 5; END LOOP"
    db.execute("SELECT n FROM t WHERE k <= 5")
    with pytest.raises(psycopg.errors.QueryCanceled):
        db.execute(f"SET statement_timeout = '1s'; DO 'BEGIN {loop}; PERFORM pg_sleep(20); END'")
    db.execute("RESET statement_timeout")
    assert entry(db).trials > 0


def test_a_cancel_that_comes_during_a_trial_cancels_the_statement(db):
    query = winner_with(trap(db, "PERFORM pg_cancel_backend(pg_backend_pid())", EARLY))
    with pytest.raises(psycopg.errors.QueryCanceled, match="user request"):
        repeat(db, query, 300)
    assert value(db, "SHOW transaction_read_only") == "off"
    lose(db)


def test_a_serializable_transaction_is_not_raced(db):
    query = winner_with("true")
    with db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
        run_until(db, query, lambda: "serializable" in entry(db).reason, 300)
        assert index_scans(db, "t_pkey") == 0
    race(db, query)


def test_a_foreign_table_is_not_raced(server, db):
    reads = server.socket_folder / f"reads_{db.info.dbname}"
    db.execute(f"""CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
        CREATE FOREIGN TABLE outside (id int) SERVER files
            OPTIONS (program 'echo >> {reads}; echo 1')""")
    db.execute("SET quotsel.auto_learn = off")
    repeat(db, "SELECT id FROM outside UNION ALL SELECT id FROM t WHERE k <= 5", 10)
    assert "has not been timed" in entry(db).reason
    assert len(reads.read_text()) == 10


@pytest.mark.parametrize("query", [WINNER, LOSER], ids=["winner", "loser"])
def test_trials_take_a_small_share_of_the_time(db, query):
    """The share is 5%. On a busy machine one trial may overrun, which later calls pay back."""

    def is_within_share():
        row = entry(db)
        return row.trial_ms <= 0.05 * (row.quotsel_ms + row.postgres_ms)

    repeat(db, query, 1000)
    run_until(db, ";".join([query] * 200), is_within_share, 1000)
    assert 0 < entry(db).trials < 100


def test_a_statement_that_runs_once_is_not_tried(db):
    db.execute(LOSER)
    assert (entry(db).trials, entry(db).trial_ms) == (0, 0)


def test_a_trial_keeps_to_row_security(server, own_db):
    """The function would fail a trial that let it see the row which the policy hides."""
    db, role = own_db, f"tenant_{own_db.info.dbname}"
    condition = trap(db, "RAISE 'hidden row'", "id = 3")
    db.execute(f"""CREATE ROLE {role} LOGIN; GRANT SELECT ON t TO {role};
        CREATE TABLE guarded AS SELECT generate_series(1, 5) AS id, 0 AS k; ANALYZE guarded;
        GRANT SELECT ON guarded TO {role}; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON guarded USING (id <> 3)""")
    query = f"SELECT n, (SELECT count(*) FROM guarded WHERE {condition}) FROM t WHERE k <= 5"
    with server.connect(db.info.dbname, role) as tenant:
        assert access(tenant, query) == SEQUENTIAL
        for _ in range(MOST_CALLS):
            assert tenant.execute(query).fetchall() == [(0, 4)] * 5
        assert (entry(tenant).planner, access(tenant, query)) == ("postgres", "t_k")
        assert access(db, query) == SEQUENTIAL

        db.execute("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (k <> 3)")
        for _ in range(MOST_CALLS):
            assert tenant.execute(query).fetchall() == [(0, 4)] * 4


def test_a_role_that_may_only_write_is_tried_too(db, stranger):
    db.execute(f"GRANT SELECT (k), UPDATE (n) ON t TO {stranger.info.user}")
    lose(stranger, "UPDATE t SET n = 0 WHERE k <= 5")


def test_a_security_definers_statement_is_tried_as_its_owner(db, stranger):
    db.execute("""CREATE FUNCTION f() RETURNS void SECURITY DEFINER LANGUAGE plpgsql
        AS 'BEGIN PERFORM n FROM t WHERE k <= 5; END'""")
    stranger.execute("SELECT f()")
    db.execute("SELECT quotsel.reset_statements()")
    run_until(stranger, "SELECT f()", lambda: entry(db).planner == "postgres", MOST_CALLS)
    assert value(stranger, "SELECT current_user") == stranger.info.user


@pytest.mark.parametrize(
    "hide",
    [
        """CREATE VIEW v WITH (security_barrier) AS SELECT * FROM docs WHERE tenant = mine()""",
        """CREATE VIEW v WITH (security_invoker) AS TABLE docs;
        ALTER TABLE docs ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON docs USING (tenant IN (SELECT n FROM (VALUES (0), (1)) x (n)
            WHERE n = mine()))""",
    ],
    ids=["barrier", "policy"],
)
def test_a_volatile_condition_that_hides_rows_is_not_taken_out(db, stranger, hide):
    db.execute(f"""CREATE TABLE docs AS SELECT id, id % 2 AS tenant FROM generate_series(1,4) id;
        CREATE FUNCTION mine() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 0; END';
        CREATE FUNCTION peek(id int) RETURNS bool STABLE LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_advisory_lock_shared(id); RETURN true; END';
        {hide}; GRANT SELECT ON t, docs, v TO {stranger.info.user}""")
    repeat(
        stranger, f"SELECT (SELECT count(n) FROM ({LOSER}) l), count(*) FROM v WHERE peek(id)", 5
    )
    assert entry(db).trials > 0
    seen = "SELECT array_agg(objid::int ORDER BY objid) FROM pg_locks WHERE locktype = 'advisory'"
    assert value(stranger, f"{seen} AND pid = pg_backend_pid()") == [2, 4]


@pytest.mark.parametrize("call", ["counting(n)", "max(n::counted)"])
def test_nor_is_a_volatile_part_of_an_aggregate_or_a_domain_repeated(db, call):
    db.execute("""CREATE TEMP SEQUENCE s;
        CREATE FUNCTION step(int, int) RETURNS int LANGUAGE sql AS $$SELECT nextval('s')::int$$;
        CREATE AGGREGATE counting(int) (sfunc = step, stype = int);
        CREATE DOMAIN counted AS int CHECK (nextval('s') > 0)""")
    repeat(db, f"SELECT {call} FROM t WHERE k <= 5", 5)
    assert entry(db).trials > 0
    assert value(db, "SELECT currval('s')") == 25


def test_the_old_and_new_rows_of_a_write_are_not_read_in_a_trial(db):
    if db.info.server_version < 180000:
        pytest.skip("needs PostgreSQL 18")
    query = """WITH u AS (UPDATE t SET n = n WHERE k <= 5 RETURNING old.k AS was, new.k)
        SELECT sum(was + k) FROM u"""
    assert [value(db, query) for _ in range(4)] == [30] * 4
    assert entry(db).trials > 0


def test_two_functions_with_one_text_keep_their_own_variables(db):
    body = """RETURNS bigint LANGUAGE plpgsql AS
        'BEGIN RETURN (SELECT count(n) FROM t WHERE k <= 5 AND n::text IN (p, q)); END'"""
    db.execute(f"CREATE FUNCTION one(p text, q text) {body}")
    db.execute(f"CREATE FUNCTION other(i int, j int, p text, q text) {body}")
    assert value(db, "SELECT one('0', '1')") == 5
    assert [value(db, "SELECT other(1, 2, '0', '1')") for _ in range(MOST_CALLS)] == [
        5
    ] * MOST_CALLS
    assert sum(row.trials for row in ledger(db)) > 0
