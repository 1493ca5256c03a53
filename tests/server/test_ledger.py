"""quotsel.statements: what it counts, what it shows to whom, and what it outlasts."""

import os
import signal
import sys
from pathlib import Path

import psycopg
import pytest

from pg_quotsel.deploy.sandbox import Sandbox
from tests.server import guarded, learning
from tests.server.guarded import (
    FALSE_COUNT,
    LOSER,
    MOST_CALLS,
    SEQUENTIAL,
    WINNER,
    access,
    choose,
    entry,
    fill,
    ledger,
    log_from_now,
    lose,
    queryid,
    repeat,
    run_until,
    trap,
    was_raced,
)
from tests.server.plans import (
    CORRELATED,
    PAIR,
    assert_mended,
    count,
    estimate,
    eventually,
    prepare,
    value,
)

db, module_db, own_db = guarded.db, guarded.module_db, guarded.own_db

RELEASED = Path(__file__).with_name("released")
MAX_STATEMENTS = 100
BY_KEY = "SELECT n FROM t WHERE id = 7"


@pytest.fixture(scope="module")
def _box(request):
    settings = {"autovacuum": False, "fsync": False, "quotsel.max_planning_time": "1min"}
    settings |= {"quotsel.max_statements": MAX_STATEMENTS, "pg_stat_statements.track": "all"}
    settings |= {"pg_stat_statements.track_planning": True}
    sanitized = request.config.getoption("sanitize")
    options = request.getfixturevalue("sanitizer_options") if sanitized else {}
    with Sandbox(settings, preload=["pg_stat_statements", "pg_quotsel"], **options) as box:
        with box.connect() as db:
            fill(db)
            db.execute("CREATE EXTENSION pg_stat_statements")
        yield box
        log = box.log_path.read_text(errors="replace")
    assert "terminated by signal" not in log
    assert "Sanitizer" not in log


@pytest.fixture
def box(_box):
    """A server to stop and crash, with pg_stat_statements and a small, empty ledger."""
    _box.start()
    with _box.connect() as db:
        db.execute("""SELECT quotsel.set_statement(queryid, 'auto') FROM quotsel._choices;
            SELECT quotsel.reset_statements(), pg_stat_statements_reset()""")
    return _box


def ledger_file(box):
    return box.data_folder / "pg_stat" / "pg_quotsel.stat"


def start_with(box, contents):
    box.stop()
    ledger_file(box).write_bytes(contents)
    box.start()


def test_a_row_has_the_queryid_of_explain_and_counts_each_way(db):
    for number in (1, 2, 3):
        db.execute(f"SELECT n FROM t WHERE id = {number}")
    calls = lose(db)
    repeat(db, LOSER, 4)
    assert (entry(db, BY_KEY).calls, len(ledger(db))) == (3, 2)
    row = entry(db, LOSER)
    assert row.query == "SELECT id, n FROM t WHERE k <= $1"
    assert (row.calls, row.quotsel_calls, row.postgres_calls) == (calls + 4, calls, 4)
    assert (row.planner, row.choice, row.cancelled) == ("postgres", "auto", 0)
    assert min(row.quotsel_ms, row.postgres_ms, row.trials, row.trial_ms) > 0
    assert row.saved_ms < 0


def test_the_time_includes_planning_and_running(db):
    db.execute("""CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(0.05); RETURN 7; END'""")
    db.execute("SELECT pg_sleep(0.05) FROM t WHERE id = folded()")
    assert entry(db).quotsel_ms + entry(db).postgres_ms >= 100


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT n FROM t WHERE id = -271828 AND a > - 271828.5 AND b::text <> 'secret'",
        "  /* é */ SELECT 'secret' AS \"größe\", n FROM t WHERE id = 271828 ; ",
        "SELECT $q$secret$q$, E'secret\\n', U&'secret', 'sec'\n'ret', x'271828' FROM t LIMIT 1",
        "SELECT n FROM t WHERE id IN (271828, 2, 3) AND a = ANY ('{271828}') LIMIT 271828",
        "SELECT n FROM t WHERE id = ANY (ARRAY[271828, 2, 3]) AND true",
        "SELECT date '2718-2-8', interval '271828' day, NULL FROM t WHERE id = 1 ORDER BY 1",
        "SELECT 'secret'; UPDATE t SET n = 271828 WHERE id = -1; SELECT 'secret'",
        "INSERT INTO t (id) SELECT 271828 WHERE false",
        "INSERT INTO t (id, n) VALUES (1, 271828), (2, 271828) ON CONFLICT DO NOTHING",
        "WITH c AS (SELECT 'secret' FROM t WHERE id = 271828) TABLE c UNION SELECT 'secret'",
        """MERGE INTO t USING (SELECT -271828 AS id) s ON s.id = t.id
            WHEN MATCHED THEN UPDATE SET n = 271828""",
        "DO $$ DECLARE v int = 1; BEGIN PERFORM 'secret' FROM t WHERE id = v + 271828; END $$",
        "DO $$ DECLARE v int; BEGIN v = (SELECT n FROM t WHERE id = 271828); END $$",
        "PREPARE p(int) AS SELECT 'secret' FROM t WHERE id = $1 AND n < 271828; EXECUTE p(271828)",
    ],
)
def test_the_text_and_queryid_are_those_of_pg_stat_statements(box, statement):
    with box.connect() as db:
        db.execute(statement)
        row = entry(db)
        theirs = "SELECT query, calls FROM pg_stat_statements WHERE queryid = %s"
        assert db.execute(theirs, [row.queryid]).fetchall() == [(row.query, row.calls)]
    assert "secret" not in row.query
    assert "2718" not in row.query


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT n FROM v WHERE id = 271828 AND n::text <> 'secret'",
        "UPDATE v SET n = 271828 WHERE id = -271828",
        "INSERT INTO v (n, id) VALUES (271828, 1) ON CONFLICT (id) DO UPDATE SET n = 271828 + v.n "
        "WHERE 'secret' = v.n::text",
        "SELECT * FROM inlined(271828) WHERE 'secret' <> ''",
        "BEGIN; DECLARE c CURSOR FOR SELECT 'secret' FROM t WHERE id = 271828; FETCH c; COMMIT",
        "CREATE TABLE copied AS SELECT 'secret' FROM t WHERE id = 271828",
        "DO $$ BEGIN CREATE TABLE copied AS SELECT 'secret' FROM t WHERE id = 271828; END $$",
        "DO $$ BEGIN EXECUTE '/* c */ EXPLAIN ANALYZE SELECT 271828 FROM t WHERE id = 1'; END $$",
        "SELECT 'secret'; SELECT n FROM t WHERE id = 271828; SELECT 'secret'",
    ],
)
def test_no_constant_gets_in_by_a_rewrite_or_a_wrapper(db, statement):
    db.execute("""CREATE VIEW v AS SELECT id, n FROM t WHERE a <> 314159;
        CREATE FUNCTION inlined(i int) RETURNS SETOF t STABLE LANGUAGE sql
            AS 'SELECT * FROM t WHERE id = i AND a <> 314159'""")
    db.execute(statement)
    db.execute(BY_KEY)
    texts = " ".join(row.query for row in ledger(db))
    assert "id = $1" in texts
    assert "secret" not in texts
    assert "2718" not in texts


@pytest.mark.parametrize("padding", range(4))
def test_a_long_text_keeps_its_ends_and_whole_characters(db, padding):
    db.execute(f"SELECT n /* {'x' * padding}{'😀' * 5000}{'x' * padding} */ FROM t WHERE id = 7")
    text = entry(db).query
    assert text.startswith("SELECT n /* ")
    assert text.endswith(" */ FROM t WHERE id = $1")
    assert "😀 ... 😀" in text
    assert 1000 < len(text.encode()) < 2048


def test_each_statement_of_a_string_has_its_own_row(db):
    db.execute(f"SELECT 'é😀'; {BY_KEY};{WINNER} ; {BY_KEY}")
    assert {row.query: row.calls for row in ledger(db)} == {
        "SELECT n FROM t WHERE id = $1": 2,
        "SELECT id FROM t WHERE x = $1 AND y = $2 ORDER BY id LIMIT $3": 1,
    }


def test_only_statements_on_enabled_tables_have_rows(db):
    db.execute("CREATE TABLE other AS SELECT 1 AS id; CREATE VIEW v AS TABLE t")
    db.execute("SELECT 1; TABLE other; SELECT FROM pg_class; TABLE quotsel.enabled_tables")
    db.execute("SELECT quotsel.estimate('t', 'k <= 5'), quotsel.explain(%s)", [LOSER])
    assert ledger(db) == []
    db.execute("SELECT FROM v WHERE id = 1")
    db.execute("SELECT FROM other WHERE EXISTS (SELECT FROM t WHERE t.id = other.id)")
    assert len(ledger(db)) == 2


def test_a_prepared_statement_gets_a_row_once_its_table_is_enabled(db):
    db.execute("CREATE TABLE other AS SELECT 1 AS id; PREPARE p AS TABLE other; EXECUTE p")
    db.execute("SELECT quotsel.enable('other', build => false)")
    db.execute("SELECT quotsel.reset_statements(); EXECUTE p")
    assert entry(db).calls == 1


def test_explain_adds_no_call(db):
    explains = [f"EXPLAIN {how} {what}" for how in ("", "ANALYZE") for what in (LOSER, "EXECUTE p")]
    db.execute(f"PREPARE p AS {LOSER}")
    db.execute(";".join(explains))
    assert ledger(db) == []
    db.execute("EXECUTE p")
    for explain in [*explains, f"EXPLAIN (ANALYZE, TIMING OFF) {LOSER}"]:
        db.execute(explain)
    assert entry(db).calls == 1


@pytest.mark.parametrize("cause", ["timeout", "cancel", "end of the connection"])
def test_a_call_that_is_ended_counts(db, connect, cause):
    other = connect()
    function = "pg_cancel_backend" if cause == "cancel" else "pg_terminate_backend"
    end = "pg_sleep(20)" if cause == "timeout" else f"{function}(pg_backend_pid()), pg_sleep(20)"
    other.execute(BY_KEY)
    if cause == "timeout":
        other.execute("SET statement_timeout = 300")
    with pytest.raises(psycopg.OperationalError):
        other.execute(f"SELECT {end} FROM t WHERE id = 7")
    [row] = eventually(lambda: ledger(db, "query LIKE '%sleep%'"))
    assert (row.calls, row.cancelled) == (1, 1)
    assert cause != "timeout" or row.quotsel_ms + row.postgres_ms > 0


def test_a_call_that_is_cancelled_while_it_is_planned_counts(db):
    db.execute("""CREATE FUNCTION folded(ends bool) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
        BEGIN
            IF ends THEN PERFORM pg_cancel_backend(pg_backend_pid()), pg_sleep(20); END IF;
            RETURN 7;
        END $$""")
    db.execute("SELECT n FROM t WHERE id = folded(false)")
    with pytest.raises(psycopg.errors.QueryCanceled):
        db.execute("SELECT n FROM t WHERE id = folded(true)")
    assert (entry(db).calls, entry(db).cancelled) == (2, 1)


def test_a_call_that_fails_by_itself_does_not_count(db):
    db.execute("SELECT 1 / (n + 1) FROM t WHERE id = 7")
    with pytest.raises(psycopg.errors.DivisionByZero):
        db.execute("SELECT 1 / (n + 0) FROM t WHERE id = 7")
    assert (entry(db).calls, entry(db).cancelled) == (1, 0)


def test_no_call_is_lost_or_counted_twice(db, connect):
    db.execute("SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0")
    db.execute("SELECT sum(n) FROM t")
    others = [connect() for _ in range(3)]
    for other in others:
        other.pgconn.send_query(";".join([BY_KEY] * 500).encode())
    for other in others:
        while other.pgconn.get_result():
            pass
    assert sorted(row.calls for row in ledger(db)) == [1, 1500]


def test_a_saving_is_null_while_the_other_plan_was_only_cut_off(db):
    condition = trap(db, "PERFORM pg_sleep(20)", "id < 10")
    query = WINNER.replace("WHERE", f"WHERE {condition} AND")
    db.execute(query)
    assert entry(db).saved_ms is None
    run_until(db, ";".join([query] * 50), lambda: was_raced(entry(db)), 100)
    repeat(db, query, 500)
    assert "cut off" in entry(db).reason
    assert entry(db).saved_ms is None


def test_a_saving_is_measured_once_each_has_planned_some_calls(db):
    for choice in ("quotsel", "postgres"):
        choose(db, WINNER, choice)
        assert entry(db).saved_ms is None
        repeat(db, WINNER, 10)
    row = entry(db)
    assert row.saved_ms == pytest.approx(row.postgres_ms - row.quotsel_ms)


def test_a_reset_forgets_one_statement_or_all_and_their_verdicts(server, db, own_db, connect):
    other = connect()
    own_db.execute(BY_KEY)
    db.execute(BY_KEY)
    lose(db)
    other.execute(f"PREPARE p AS {LOSER}; EXECUTE p")
    db.execute("SELECT quotsel.reset_statements(%s)", [queryid(db, LOSER)])
    assert entry(db).queryid == queryid(db, BY_KEY)
    assert access(db, LOSER) == access(other, "EXECUTE p") == SEQUENTIAL
    other.execute("EXECUTE p")
    assert entry(db, LOSER).calls == 1
    db.execute("SELECT quotsel.reset_statements()")
    assert ledger(db) == []
    assert entry(own_db).calls == 1


def test_a_reset_from_inside_a_call_is_harmless(db):
    db.execute(BY_KEY)
    repeat(db, "SELECT quotsel.reset_statements() FROM t WHERE k <= 5", 3)
    assert ledger(db) == []


def test_texts_are_for_their_own_role_and_readers_of_all_statistics(db, stranger):
    role = stranger.info.user
    db.execute(f"GRANT SELECT ON t TO {role}")
    db.execute(f"{WINNER}; {BY_KEY}")
    choose(db, WINNER, "quotsel")
    stranger.execute(BY_KEY)
    [own] = ledger(stranger, "queryid IS NOT NULL")
    assert (own.query, own.calls) == ("SELECT n FROM t WHERE id = $1", 1)
    hidden = ledger(stranger, "queryid IS NULL")
    assert [(row.query, row.reason) for row in hidden] == [("<insufficient privilege>", None)] * 2
    assert "ORDER BY" not in str(stranger.execute("SELECT * FROM quotsel._statements()").fetchall())

    db.execute(f"GRANT pg_read_all_stats TO {role}")
    assert sorted(ledger(stranger)) == sorted(ledger(db))
    assert entry(stranger, BY_KEY).calls == 2


def test_rows_go_with_their_table(own_db):
    db = own_db
    lose(db)
    db.execute(f"PREPARE p AS {BY_KEY}; EXECUTE p")
    db.execute("SELECT quotsel.disable('t')")
    db.execute(f"{LOSER}; EXECUTE p")
    assert ledger(db) == []


def test_rows_and_choices_go_with_the_extension(own_db):
    db = own_db
    lose(db)
    choose(db, WINNER, "postgres")
    db.execute("DROP EXTENSION pg_quotsel")
    db.execute(f"{LOSER}; {BY_KEY}")
    db.execute("CREATE EXTENSION pg_quotsel")
    assert ledger(db) == []
    db.execute(guarded.COUNTS)
    assert (access(db, LOSER), access(db, WINNER)) == (SEQUENTIAL, "t_x_y")


def test_rows_go_with_their_database(box):
    """A new database may get the old one's OID."""
    with box.connect() as admin:
        for _ in range(2):
            admin.execute("CREATE DATABASE brief OID 777777")
            with box.connect("brief") as db:
                db.execute("CREATE EXTENSION pg_quotsel CASCADE")
                assert ledger(db) == []
                prepare(db, "CREATE TABLE t AS SELECT 1 AS id", build=False)
                db.execute("TABLE t")
                assert entry(db, "TABLE t").calls == 1
            admin.execute("DROP DATABASE brief (FORCE)")


def test_with_no_queryids_every_statement_is_corrected(db):
    lose(db)
    calls = entry(db).calls
    db.execute("SET compute_query_id = off")
    repeat(db, LOSER, 3)
    assert estimate(db, LOSER) == FALSE_COUNT
    assert entry(db).calls == calls
    assert value(db, "SELECT array_agg(subject) FROM quotsel.doctor() WHERE NOT ok") == ["guard"]


def test_before_the_extension_is_updated_every_statement_is_corrected(plain_db):
    db = plain_db
    db.execute("SET quotsel.guard = on; CREATE EXTENSION pg_quotsel VERSION '1.1' CASCADE")
    prepare(
        db, f"{CORRELATED}; CREATE TABLE small AS SELECT * FROM t WHERE id <= 800", "t", "small"
    )
    repeat(db, PAIR, 30)
    assert_mended(db, PAIR)
    assert_mended(db, PAIR.replace(" t ", " small "))
    db.execute("ALTER EXTENSION pg_quotsel UPDATE")
    db.execute(PAIR)
    assert entry(db, PAIR).calls == 1


def test_trials_and_reviews_leave_nothing_in_pg_stat_statements(box):
    write = "UPDATE t SET n = n WHERE k <= 5"
    with box.connect() as db:
        wanted = [queryid(db, LOSER), queryid(db, write)]
        db.execute("SELECT pg_stat_statements_reset()")
        for statement in (LOSER, write):
            repeat(db, statement, 20)
        seen = db.execute("""SELECT queryid, plans, calls, rows, query FROM pg_stat_statements
            WHERE query NOT LIKE '%pg_stat_statements%'""").fetchall()
        assert [row.planner for row in ledger(db)] == ["postgres"] * 2
    assert {row[:4] for row in seen} == {(number, 20, 20, 100) for number in wanted}, seen


def test_the_size_is_bounded_and_a_flood_evicts_no_verdict(box):
    with box.connect() as db:
        lose(db)
        for number in range(10 * MAX_STATEMENTS):
            columns = ", ".join("abkn"[number >> shift & 3] for shift in range(0, 10, 2))
            db.execute(f"SELECT {columns} FROM t WHERE id = 7")
        assert MAX_STATEMENTS / 2 < count(db, "TABLE quotsel.statements") <= MAX_STATEMENTS
        assert access(db, LOSER) == "t_k"
        lose(db, f"{LOSER} ORDER BY n")


def test_a_lesson_and_its_counts_outlast_a_restart(box):
    query = learning.CHOSEN.format(3)
    with box.connect() as db:
        db.execute("CREATE DATABASE lessons")
    with box.connect("lessons") as db:
        learning.fill(db)
        learning.switch_on(db)
        before = learning.learn(db, query)
    box.stop()
    box.start()
    with box.connect("lessons") as db:
        assert entry(db, query) == before
        assert estimate(db, query) == 3


def test_a_clean_restart_keeps_everything_and_a_crash_only_the_choices(box):
    with box.connect() as db:
        lose(db)
        db.execute(f"{BY_KEY} /* é😀 */ AND n = 0")
        choose(db, WINNER, "postgres")
        before = sorted(ledger(db))
    box.stop()
    box.start()
    with box.connect() as db:
        assert sorted(ledger(db)) == before
        assert (access(db, LOSER), access(db, WINNER)) == ("t_k", "t_pkey")
        choose(db, BY_KEY, "quotsel")
        log = log_from_now(box)
        # A backend that ends so has crashed, and the server starts over.
        os.kill(db.info.backend_pid, signal.SIGQUIT)
        eventually(lambda: "ready to accept connections" in log())
    with box.connect() as db:
        assert sorted((row.choice, row.calls) for row in ledger(db)) == [
            ("postgres", 0),
            ("quotsel", 0),
        ]
        assert (access(db, LOSER), access(db, WINNER)) == (SEQUENTIAL, "t_pkey")


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (lambda data: b"", "it is not a ledger"),
        (lambda data: data[:-9], "it is damaged"),
        (lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:], "it is damaged"),
        (lambda data: data[:4] + b"\x7f" + data[5:], "its version is unknown"),
    ],
    ids=["empty", "short", "one bit", "later version"],
)
def test_a_damaged_file_is_ignored(box, damage, fault):
    log = log_from_now(box)
    with box.connect() as db:
        db.execute(BY_KEY)
    box.stop()
    start_with(box, damage(ledger_file(box).read_bytes()))
    assert f'ignores file "pg_stat/pg_quotsel.stat": {fault}' in log()
    with box.connect() as db:
        assert ledger(db) == []
        db.execute(BY_KEY)
        assert entry(db).calls == 1


@pytest.mark.skipif(sys.byteorder != "little", reason="the file has its machine's byte order")
def test_a_released_file_still_opens(box):
    """It is of the database postgres and its superuser, whose OIDs are the same everywhere.

    A server wrote it as it stopped, after fill(), lose(), five more calls and three cheap ones.
    """
    start_with(box, (RELEASED / "ledger-1.stat").read_bytes())
    with box.connect() as db:
        loser, cheap = ledger(db, "true ORDER BY query")
    assert (loser.query, loser.planner) == ("SELECT id, n FROM t WHERE k <= $1", "postgres")
    assert (loser.calls, loser.postgres_calls) == (loser.quotsel_calls + 5, 5)
    assert was_raced(loser)
    assert loser.saved_ms < 0 < loser.trials <= loser.quotsel_calls < MOST_CALLS
    assert loser.quotsel_ms > loser.postgres_ms > 0
    assert 2026 <= loser.decided_at.year <= 2027
    assert (cheap.query, cheap.calls) == ("SELECT n /* é */ FROM t WHERE id = $1", 3)
    assert "too cheap" in cheap.reason


def test_a_standby_has_its_own_ledger_and_the_primarys_choices(box):
    with box.connect() as primary:
        primary.execute(BY_KEY)
        standby = box.standby()
        with standby.connect() as db:
            assert ledger(db) == []
            lose(db)
            assert access(primary, LOSER) == SEQUENTIAL
            db.execute(f"PREPARE p AS {WINNER}; EXECUTE p")
            for choice, expected in [("postgres", "t_pkey"), ("auto", "t_x_y")]:
                choose(primary, WINNER, choice)
                eventually(lambda wanted=expected: access(db, "EXECUTE p") == wanted)
            with pytest.raises(psycopg.errors.ReadOnlySqlTransaction, match="standby"):
                choose(db, LOSER, "quotsel")
        standby.stop()
        standby.start()
        with standby.connect() as db:
            assert access(db, LOSER) == "t_k"
            db.execute("SELECT quotsel.reset_statements()")
            assert ledger(db) == []
        standby.stop()
