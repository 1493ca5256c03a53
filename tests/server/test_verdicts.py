"""A statement goes to whichever planner is faster, however it is called, and stays there."""

import contextlib
import threading

import psycopg
import pytest

from tests.server import guarded
from tests.server.guarded import (
    FALSE_COUNT,
    FEW_CALLS,
    LOSER,
    MOST_CALLS,
    ROWS,
    SEQUENTIAL,
    SPIN,
    WINNER,
    access,
    choose,
    entry,
    ledger,
    log_from_now,
    lose,
    queryid,
    repeat,
    run_until,
    trap,
    was_raced,
    watch,
)
from tests.server.plans import counter, estimate, eventually, explained, plan, prepare, value

db, module_db, own_db = guarded.db, guarded.module_db, guarded.own_db

SINK = "CREATE TABLE sink (id int, n int)"
PLPGSQL = "CREATE FUNCTION f(most int) RETURNS void LANGUAGE plpgsql AS"
# Each has what to create, and a call.
LOSERS = {
    "plain": ("", LOSER),
    "prepared": (f"PREPARE p AS {LOSER}", "EXECUTE p"),
    "prepared with a value": ("PREPARE p(int) AS SELECT n FROM t WHERE k <= $1", "EXECUTE p(5)"),
    "generic": (
        f"SET plan_cache_mode = force_generic_plan; PREPARE p(int) AS {LOSER} AND n <> $1",
        "EXECUTE p(-1)",
    ),
    "second in a string": ("", f"SELECT 'é'; {LOSER}; SELECT 2"),
    "view": (f"CREATE VIEW v AS {LOSER}", "TABLE v"),
    "plpgsql": (f"{PLPGSQL} 'BEGIN PERFORM n FROM t WHERE k <= most; END'", "SELECT f(5)"),
    "plpgsql into": (
        f"{PLPGSQL} 'DECLARE r record; BEGIN {LOSER} ORDER BY n INTO r; END'",
        "SELECT f(5)",
    ),
    "plpgsql loop": (
        f"{PLPGSQL} 'DECLARE r record; BEGIN FOR r IN {LOSER} LOOP END LOOP; END'",
        "SELECT f(5)",
    ),
    "plpgsql execute": (
        f"{PLPGSQL} $$ BEGIN EXECUTE 'SELECT n FROM t WHERE k <= $1' USING most; END $$",
        "SELECT f(5)",
    ),
    "do": ("", "DO 'DECLARE most int = 5; BEGIN PERFORM n FROM t WHERE k <= most; END'"),
    "sql function": (
        f"""CREATE FUNCTION f(other int) RETURNS SETOF record LANGUAGE sql
        AS '{LOSER} AND n <> other'""",
        "SELECT count(*) FROM f(other => -1) AS (id int, n int)",
    ),
    "atomic sql function": (
        """CREATE FUNCTION f(other int) RETURNS int LANGUAGE sql
        BEGIN ATOMIC SELECT n FROM t WHERE k <= 5 AND n <> other ORDER BY n; END""",
        "SELECT f(-1)",
    ),
    "transition table": (
        f"""{SINK}; CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN ASSERT (SELECT count(t.n) FROM t, added WHERE k <= 5) = 5; RETURN NULL; END';
        CREATE TRIGGER fire AFTER INSERT ON sink REFERENCING NEW TABLE AS added
            EXECUTE FUNCTION fire()""",
        "INSERT INTO sink VALUES (1)",
    ),
    "procedure that commits": (
        f"""CREATE PROCEDURE p() LANGUAGE plpgsql
        AS 'DECLARE r record; BEGIN FOR r IN {LOSER} LOOP COMMIT; END LOOP; END'""",
        "CALL p()",
    ),
    "cursor": ("", f"BEGIN; DECLARE c CURSOR FOR {LOSER}; FETCH ALL c; COMMIT"),
    "unfinished cursor": ("", f"BEGIN; DECLARE c CURSOR FOR {LOSER}; FETCH 4 c; COMMIT"),
    "update": ("", "UPDATE t SET n = n WHERE k <= 5"),
    "delete": ("", "BEGIN; DELETE FROM t WHERE k <= 5 RETURNING id; ROLLBACK"),
    "insert": (SINK, f"INSERT INTO sink {LOSER}"),
    "upsert": (
        f"{SINK}; CREATE UNIQUE INDEX ON sink (id)",
        f"INSERT INTO sink {LOSER} ON CONFLICT (id) DO UPDATE SET n = sink.n + 1",
    ),
    "for update": ("", f"{LOSER} FOR UPDATE"),
    "writing cte": ("", "WITH u AS (UPDATE t SET n = n WHERE k <= 5 RETURNING id) TABLE u"),
    "volatile output": ("", "SELECT id, random() FROM t WHERE k <= 5"),
    "repeatable read": ("", f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {LOSER}; COMMIT"),
    "parallel": ("SET parallel_setup_cost = 100", "SELECT sum(n) FROM t WHERE k <= 5"),
}


def assert_falls_back(db, ran, call, within=FEW_CALLS):
    """The plans that ran must be ours for a few calls, and then PostgreSQL's for good."""
    for _ in range(MOST_CALLS + 5):
        call()
    slow = ran.count(SEQUENTIAL)
    assert ran == [SEQUENTIAL] * slow + ["t_k"] * (MOST_CALLS + 5 - slow), ledger(db)
    assert 0 < slow <= within, ledger(db)


@pytest.mark.parametrize("name", LOSERS)
def test_a_large_loser_falls_back_within_a_few_calls(db, name):
    setup, call = LOSERS[name]
    # Starting Python in a statement's only planning has tests of its own.
    db.execute(f"EXPLAIN {LOSER}")
    db.execute(setup)
    within = MOST_CALLS if name == "parallel" else FEW_CALLS
    assert_falls_back(db, watch(db), lambda: db.execute(call), within)
    assert entry(db).planner == "postgres"


@pytest.mark.parametrize("prepare", [False, True], ids=["unnamed", "named"])
def test_so_does_one_whose_values_are_bound_by_the_protocol(db, prepare):
    query = "SELECT n FROM t WHERE k <= %s::int"
    assert_falls_back(db, watch(db), lambda: db.execute(query, [5], prepare=prepare))


def test_so_does_one_whose_only_planning_started_python(db):
    db.execute(f"PREPARE p AS {LOSER}")
    assert_falls_back(db, watch(db), lambda: db.execute("EXECUTE p"))


def test_so_does_one_that_runs_for_less_than_python_took_to_start(db, connect):
    db.execute("CREATE TABLE u AS SELECT * FROM t WHERE id <= 30000; CREATE INDEX ON u (k)")
    prepare(db, "ALTER TABLE u ALTER n SET STATISTICS 101", "u", build=False)
    db.execute("SELECT quotsel.set_rows('u', 'k <= 50', 30000)")
    other = connect()
    query = "SELECT n FROM u WHERE k <= 50"
    other.execute(f"PREPARE p AS {query}; EXECUTE p")
    assert plan(other, "EXECUTE p")["Node Type"] == SEQUENTIAL
    run_until(other, "EXECUTE p", lambda: entry(db, query).planner == "postgres", MOST_CALLS)


def test_so_does_one_with_a_new_connection_for_each_call(server, db):
    for _ in range(FEW_CALLS):
        with server.connect(db.info.dbname) as other:
            other.execute(LOSER)
    eventually(lambda: access(db, LOSER) == "t_k")


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT n FROM t WHERE {} AND k <= 5",
        "UPDATE t SET n = n WHERE {} AND k <= 5",
        "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT n FROM t WHERE {} AND k <= 5; COMMIT",
    ],
    ids=["select", "update", "serializable"],
)
def test_so_does_one_that_always_times_out(db, statement):
    statement = statement.format(trap(db, SPIN, "k > 5"))
    db.execute("SET statement_timeout = 150")
    for _ in range(FEW_CALLS):
        with contextlib.suppress(psycopg.errors.QueryCanceled):
            db.execute(statement)
            break
        db.execute("ROLLBACK")
    db.execute("RESET statement_timeout")
    row = entry(db)
    assert row.planner == "postgres", row
    assert 0 < row.quotsel_calls <= row.cancelled < FEW_CALLS


def test_so_does_one_whose_calls_slow_down_after_its_first_trial(db):
    """Twice the usual time leaves a trial little to spend, and the other plan needs little."""
    db.execute(f"EXPLAIN {LOSER}; SET test.seconds = 0.1; SET jit = off")
    condition = trap(db, "PERFORM pg_sleep(current_setting('test.seconds')::float8)", "id = 10")
    query = f"SELECT n FROM t WHERE {condition} AND k <= 5"
    db.execute(query)
    run_until(db, query, lambda: entry(db).trials > 0, FEW_CALLS)
    db.execute("SET test.seconds = 0.25")
    lose(db, query, most=FEW_CALLS)


def test_one_that_cannot_be_tried_is_judged_by_the_calls_that_each_has_planned(db):
    # Its counts would mend it too, and sometimes first.
    db.execute("SET quotsel.auto_learn = off")
    query = f"{LOSER} ORDER BY random()"
    choose(db, query, "postgres")
    repeat(db, query, 10)
    choose(db, query, "auto")
    lose(db, query)
    assert entry(db).reason.startswith("calls took")


def test_the_log_says_so_once_and_without_values(server, db):
    log, query = log_from_now(server), f"{LOSER} AND n <> 271828"
    heard = []
    db.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    db.execute("SET client_min_messages = log")
    lose(db, query)
    repeat(db, query, 300)
    [line] = [line for line in log().splitlines() if str(queryid(db, query)) in line]
    assert "LOG:" in line
    assert "back to PostgreSQL" in line
    assert "271828" not in log()
    assert heard == []


def test_what_one_connection_has_learnt_all_know(db, connect):
    old = connect()
    old.execute(f"PREPARE p AS {LOSER}; EXECUTE p")
    assert access(old, "EXECUTE p") == SEQUENTIAL
    lose(db)
    assert access(old, "EXECUTE p") == access(old, LOSER) == access(connect(), LOSER) == "t_k"


def test_explain_says_that_the_guard_decided(db):
    assert "guard" not in str(explained(db, LOSER, "(reason, note)"))
    lose(db)
    assert "the guard leaves this statement to PostgreSQL" in str(
        explained(db, LOSER, "(reason, note)")
    )
    assert entry(db).decided_at is not None


def test_a_verdict_moves_no_estimate_and_holds_only_while_the_guard_is_on(db):
    query = "SELECT * FROM t WHERE k <= 5"
    db.execute(f"PREPARE p AS {query}")
    lose(db, query)
    db.execute("EXECUTE p")
    assert value(db, "SELECT quotsel.estimate('t', 'k <= 5')") == FALSE_COUNT
    db.execute("SET quotsel.guard = off")
    assert estimate(db, query) == estimate(db, "EXECUTE p") == FALSE_COUNT
    db.execute("RESET quotsel.guard")
    assert access(db, query) == access(db, "EXECUTE p") == "t_k"


def test_a_verdict_is_looked_at_again_when_the_data_change(own_db):
    """At first PostgreSQL is right to walk the primary key, and then the rows leave its start."""
    db, query = own_db, "SELECT id FROM t WHERE x = 3 AND y = 3 ORDER BY id LIMIT 1"
    db.execute("SELECT quotsel.set_rows('t', 'x = 3 AND y = 3', 1)")
    assert access(db, query) == "t_x_y"
    run_until(db, query, lambda: access(db, query) == "t_pkey", 3 * MOST_CALLS)
    repeat(db, query, 100)
    db.execute("UPDATE t SET y = 4 WHERE x = 3 AND id < 199990")
    db.execute("VACUUM t")
    run_until(db, query, lambda: access(db, query) == "t_x_y", MOST_CALLS)


def test_a_verdict_is_looked_at_again_when_an_index_comes(own_db):
    """The statement loses for some values, and with the index it wins far more for others."""
    db = own_db
    db.execute("DROP INDEX t_x_y; SET max_parallel_workers_per_gather = 0")
    query = "SELECT id FROM t WHERE x = 3 AND y = 3 ORDER BY id LIMIT 1"
    db.execute("SELECT quotsel.set_rows('t', 'x = 3 AND y = 3', 1)")
    lose(db, query)
    repeat(db, query, 100)
    assert queryid(db, query) == queryid(db, WINNER)
    db.execute("CREATE INDEX t_x_y ON t (x, y)")
    run_until(db, WINNER, lambda: access(db, WINNER) == "t_x_y", MOST_CALLS)


def test_a_verdict_is_looked_at_again_when_an_index_goes(own_db):
    """With that index both have the same plan, so the statement is left to PostgreSQL."""
    db, query = own_db, WINNER
    db.execute("CREATE INDEX t_late ON t (x, y, id)")
    run_until(db, ";".join([query] * 100), lambda: entry(db).planner == "postgres", 200)
    db.execute("DROP INDEX t_late")
    assert access(db, query) == "t_pkey"
    run_until(db, query, lambda: access(db, query) == "t_x_y", MOST_CALLS)


def test_a_winner_stays(server, db):
    log, ran = log_from_now(server), watch(db)
    repeat(db, WINNER, 1000)
    assert set(ran) == {"t_x_y"}
    assert was_raced(entry(db))
    assert "back to PostgreSQL" not in log()


def test_a_winner_stays_though_it_waits_for_locks(db, connect):
    """Its trials take no row lock, so they never wait."""
    query, holder, observer = f"{WINNER} FOR UPDATE", connect(), connect()
    waits = f"SELECT pg_blocking_pids({db.info.backend_pid}) <> '{{}}'"
    repeat(db, query, 20)
    ran, trials = watch(db), entry(db).trials
    for _ in range(12):
        holder.execute(f"BEGIN; SELECT FROM t WHERE id = {ROWS - 2} FOR UPDATE")
        call = threading.Thread(target=db.execute, args=[query])
        call.start()
        try:
            eventually(lambda: value(observer, waits))
            holder.execute("SELECT pg_sleep(0.04)")
        finally:
            holder.execute("COMMIT")
            call.join()
    repeat(db, query, 20)
    assert ran == ["t_x_y"] * 32
    assert entry(db, query).trials > trials


def test_a_winner_stays_though_it_times_out_in_lock_waits(db, connect):
    query, holder = f"{WINNER} FOR UPDATE", connect()
    holder.execute(f"BEGIN; SELECT FROM t WHERE id = {ROWS - 2} FOR UPDATE")
    for _ in range(8):
        with pytest.raises(psycopg.errors.QueryCanceled):
            db.execute(f"SET statement_timeout = 60; {query}")
    holder.execute("COMMIT")
    db.execute("RESET statement_timeout")
    row = entry(db, query)
    assert (row.planner, row.postgres_calls) == ("quotsel", 0)
    assert row.cancelled > 0


@pytest.mark.parametrize("prepare", [False, True], ids=["unnamed", "named"])
def test_a_rare_disaster_is_spared(db, prepare):
    query = "SELECT id FROM t WHERE x = %s::int AND y = %s::int ORDER BY id LIMIT 1"
    ran = watch(db)
    for call in range(1000):
        db.execute(query, [1, 2] if call % 25 == 24 else [3 + call % 7] * 2, prepare=prepare)
    assert len(ran) == 1000
    assert set(ran[:24]) == {"t_pkey"}
    assert ran[24::25].count("t_pkey") <= 2, (ran[24::25], entry(db))


def test_equal_plans_end_up_with_postgresql_and_need_no_python(db, connect):
    prepare(db, "CREATE TABLE u AS SELECT id, a, b FROM t WHERE id <= 6000", "u")
    queries = [f"SELECT count(*) FROM u WHERE a = {i % 40} AND b < {i}" for i in range(5000)]
    before = counter(db, "python_calls")
    for start in range(0, len(queries), 50):
        db.execute(";".join(queries[start : start + 50]))
        if entry(db, queries[0]).planner == "postgres":
            break
    assert counter(db, "python_calls") > before + FEW_CALLS
    settled, before = entry(db, queries[0]), counter(db, "python_calls")
    assert settled.planner == "postgres", settled

    other = connect()
    for query in queries[-200:]:
        other.execute(query)
    row = entry(db, queries[0])
    assert row.quotsel_calls == settled.quotsel_calls
    # A trial asks for an estimate, and for a review.
    assert counter(db, "python_calls") - before <= 2 * (row.trials - settled.trials) + 1 <= 21


def test_a_function_for_each_row_and_a_foreign_keys_action_make_few_python_calls(db, connect):
    db.execute("""CREATE TABLE customer AS SELECT generate_series(1, 10000) AS id;
        CREATE TABLE orders AS SELECT i AS id, i % 97 AS total,
            CASE WHEN i % 3 = 0 THEN 1 ELSE 2 + i % 9998 END AS customer
        FROM generate_series(1, 30000) i;
        ALTER TABLE customer ADD PRIMARY KEY (id); CREATE INDEX ON orders (customer);
        ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customer ON DELETE CASCADE;
        CREATE FUNCTION has(c int) RETURNS bool LANGUAGE plpgsql STABLE AS
            'BEGIN RETURN EXISTS (SELECT FROM orders WHERE customer = c AND total > c % 97); END';
        SELECT pg_stat_force_next_flush()""")
    prepare(db, "ANALYZE customer", "orders")
    for statement in (
        "SELECT count(*) FILTER (WHERE has(id)) FROM customer",
        "BEGIN; DELETE FROM customer WHERE id > 1; ROLLBACK",
    ):
        db.execute("SELECT quotsel.reset_statements()")
        before = counter(db, "python_calls"), counter(db, "custom_plans")
        connect().execute(statement)
        assert entry(db).calls >= 9999
        # Unguarded, there is one of each for every row.
        assert counter(db, "python_calls") - before[0] < 1000, entry(db)
        assert counter(db, "custom_plans") - before[1] < 1000, entry(db)


def test_lists_of_any_length_share_a_verdict_and_keep_their_own_rows(db):
    queries = [f"{LOSER} AND n IN ({', '.join(map(str, range(size)))})" for size in range(2, 30)]
    ran = watch(db)
    db.execute(queries[0], prepare=True)
    for query in queries[1:MOST_CALLS]:
        db.execute(query)
    db.execute(queries[0], prepare=True)
    assert (ran[0], ran[-1]) == (SEQUENTIAL, "t_k")
    rows = ledger(db)
    assert sum(row.calls for row in rows) == MOST_CALLS + 1
    assert len(rows) == (1 if db.info.server_version >= 180000 else MOST_CALLS)
    assert {row.planner for row in rows} == {"postgres"}
    assert access(db, f"{LOSER} AND a IN (1, 2)") == SEQUENTIAL


def test_a_reset_does_not_bring_back_a_generic_plan_that_was_set_aside(db):
    prepare(
        db,
        """CREATE TABLE u AS SELECT id, CASE WHEN id % 10 > 0 THEN 0 ELSE id END AS a FROM t
        WHERE id <= 30000; CREATE INDEX ON u (a)""",
        "u",
    )
    db.execute("SET quotsel.guard = off; PREPARE p(int) AS SELECT sum(id) FROM u WHERE a = $1")
    repeat(db, "EXECUTE p(0)", 8)
    db.execute("""SELECT quotsel.set_statement(%s, 'quotsel')""", [queryid(db, "EXECUTE p(0)")])
    db.execute("SET quotsel.guard = on; EXECUTE p(0); SELECT quotsel.reset_statements()")
    repeat(db, "EXECUTE p(0)", 8)
    assert value(db, "SELECT generic_plans FROM pg_prepared_statements") == 0
