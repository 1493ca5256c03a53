"""A slow statement gets faster by itself, for the values that it was seen with."""

import contextlib
import itertools

import psycopg
import pytest

from tests.server import learning
from tests.server.guarded import SPIN, choose, entry, log_from_now, queryid, repeat, run_until
from tests.server.learning import (
    BELOW,
    CHOSEN,
    FEW_PAGES,
    IN_PHASE,
    MOST_CALLS,
    learn,
    unlearnt_plan,
)
from tests.server.plans import estimate, explained, nodes, pages, plan, prepare, value

db = learning.db

COUNTS = "the rows that its calls counted"
# The values that are learnt, and others for which the plan that was learnt would be far slower.
BLIND = {
    "recursive": (BELOW, 99001, 500),
    "lateral": (IN_PHASE, 2, 0),
    "function": (CHOSEN, 3, 14000),
}


@pytest.mark.parametrize("kind", BLIND)
def test_counts_mend_a_plan_for_their_values_alone(db, kind):
    template, rare, common = BLIND[kind]
    query = template.format(rare)
    rows = sorted(db.execute(query).fetchall())
    assert pages(db, query) > 4 * FEW_PAGES
    assert learn(db, query).learnt == f"for 1 set of values: {COUNTS}"
    assert pages(db, query) < FEW_PAGES
    assert sorted(db.execute(query).fetchall()) == rows
    assert plan(db, template.format(common)) == unlearnt_plan(db, template.format(common))


def test_what_is_shown(db, server):
    query, log = CHOSEN.format(3), log_from_now(server)
    calls = learn(db, query).calls
    repeat(db, query, 10)
    row = entry(db, query)
    assert (row.planner, row.calls, row.learnt_calls) == ("quotsel", calls + 10, 10)
    assert row.before_ms > 5 * row.after_ms > 0
    assert log().count(f"queryid {row.queryid} by what it has learnt") == 1

    function = (
        "SELECT quotsel_rows, method, note, facts FROM quotsel.explain(%s) WHERE relation = 'id'"
    )
    [(rows, method, note, facts)] = db.execute(function, (query,))
    assert (rows, method) == (3, "watched calls")
    assert "counted 3 rows" in note and "ms before" in note and "ms since" in note
    guess, count = facts
    assert (guess["source"], count["source"]) == ("estimate", "watched call")
    assert guess["weight"] < count["weight"]
    assert guess["quotient"] == pytest.approx(30000, rel=0.01)


def test_counts_that_agree_speak_for_other_values(db):
    nodes_asked = itertools.count(99001)
    query = BELOW.format(99100)
    for _ in range(MOST_CALLS - 1):
        db.execute(BELOW.format(next(nodes_asked)))
        if "any values" in (entry(db, query).learnt or ""):
            break
    assert pages(db, query) < FEW_PAGES
    assert any("other values agreed" in note for note in explained(db, query, "note"))


def test_a_bound_agrees_with_an_exact_count_within_it(db):
    """A phase has 25 games, so only the larger limit lets a scan count them all."""
    for call in range(MOST_CALLS):
        db.execute(IN_PHASE.format(1 + call % 8).replace("10", ("10", "30")[call % 2]))
    query = IN_PHASE.format(9)
    assert pages(db, query) < FEW_PAGES
    assert any("other values agreed" in note for note in explained(db, query, "note"))


def test_a_general_lesson_is_narrowed_when_a_value_is_unlike_the_others(db):
    phases = itertools.cycle(range(1, 9))
    common = IN_PHASE.format(0)
    for _ in range(MOST_CALLS):
        db.execute(IN_PHASE.format(next(phases)))
    assert "any values" in entry(db, common).learnt
    run_until(db, common, lambda: pages(db, common) < FEW_PAGES, 3)
    assert "sets of values" in entry(db, common).learnt


def test_a_lesson_is_dropped_when_it_stops_winning(db):
    query = IN_PHASE.format(2)
    learn(db, query)
    repeat(db, query, 10)
    db.execute("UPDATE games SET phase = 2 WHERE id < 60000")
    run_until(db, query, lambda: entry(db, query).learnt is None, 20)
    assert plan(db, query) == unlearnt_plan(db, query)


def test_a_count_expires(db):
    query = CHOSEN.format(3)
    learn(db, query)
    db.execute("SET quotsel.fact_lifetime = 1; SELECT pg_sleep(1.05)")
    assert estimate(db, query) > 1000


def test_a_join_list_past_the_collapse_limit(db):
    prepare(
        db,
        """CREATE TABLE labels AS SELECT i AS id FROM generate_series(0, 999) i;
        CREATE INDEX ON labels (id); CREATE TABLE wishes AS SELECT 997 * i AS id
        FROM generate_series(1, 3) i; SET join_collapse_limit = 3; SET from_collapse_limit = 3""",
        "labels",
        "wishes",
    )
    labels = " ".join(f"LEFT JOIN labels l{n} ON l{n}.id = p.parent + {n}" for n in range(4))
    query = f"SELECT * FROM places p {labels} JOIN wishes w ON w.id = p.id"
    assert "all its joins ordered at once" in learn(db, query).learnt
    assert pages(db, query) < FEW_PAGES
    assert value(db, "SHOW join_collapse_limit") == "3"


def test_a_prepared_statement(db):
    db.execute(f"PREPARE p(int) AS {CHOSEN.format('$1')}")
    run_until(db, "EXECUTE p(3)", lambda: entry(db).learnt, MOST_CALLS)
    repeat(db, "EXECUTE p(3)", 12)
    assert pages(db, "EXECUTE p(3)") < FEW_PAGES
    assert estimate(db, "EXECUTE p(14000)") > 1000


def test_a_write_is_learnt_and_never_repeated(db):
    db.execute("CREATE SEQUENCE writes")
    statement = """UPDATE places SET label = nextval('writes') FROM some_ids(3) AS chosen
        WHERE id = chosen"""
    calls = learn(db, statement).calls
    assert value(db, "SELECT last_value FROM writes") == 3 * calls
    assert nodes(plan(db, statement), "Seq Scan") == []


def test_a_foreign_table_is_learnt_with_no_trial(db, server):
    db.execute(f"""CREATE EXTENSION postgres_fdw; CREATE SEQUENCE reads;
        CREATE FUNCTION note() RETURNS int LANGUAGE sql RETURN 0 * nextval('public.reads');
        CREATE VIEW near AS SELECT 30000 * i AS id FROM note(), generate_series(1, 3) i;
        CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (
            host '{server.socket_folder}', port '{db.info.port}', dbname '{db.info.dbname}');
        CREATE USER MAPPING FOR CURRENT_USER SERVER here OPTIONS (user '{db.info.user}');
        CREATE FOREIGN TABLE far (id int) SERVER here OPTIONS (table_name 'near')""")
    query = "SELECT * FROM far JOIN places USING (id)"
    assert pages(db, query) > 4 * FEW_PAGES
    assert COUNTS in learn(db, query).learnt
    repeat(db, query, 10)
    assert value(db, "SELECT last_value FROM reads") == entry(db, query).calls + 1
    assert nodes(plan(db, query), "Foreign Scan")[0]["Plan Rows"] == 3
    assert pages(db, query) < FEW_PAGES
    db.execute("SELECT postgres_fdw_disconnect_all()")


def test_the_rows_of_parallel_workers_are_added_up(db):
    db.execute("""SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0;
        SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
        CREATE TABLE hidden AS SELECT i AS id FROM generate_series(1, 20000) i; ANALYZE hidden""")
    query = """SELECT count(*) FROM hidden h JOIN places p ON p.id = h.id
        WHERE (h.id + 0) % 4000 < 1 AND md5(repeat(p.label || p.id, 30)) <> ''"""
    assert nodes(plan(db, query), "Gather")
    assert COUNTS in learn(db, query).learnt
    assert "counted 5 rows" in explained(db, query, "note")[0]


def test_a_statement_that_always_times_out(db):
    db.execute("""CREATE FUNCTION many() RETURNS SETOF int STABLE ROWS 1 LANGUAGE plpgsql
        AS 'BEGIN RETURN QUERY SELECT generate_series(1, 20000); END'""")
    query = """SELECT count(*) FROM many() a JOIN many() b ON a + 0 = b + 0
        JOIN games ON id = 1 AND phase = 0"""
    for _ in range(MOST_CALLS):
        with contextlib.suppress(psycopg.errors.QueryCanceled), db.transaction():
            db.execute("SET LOCAL statement_timeout = 150")
            assert value(db, query) == 20000
            break
    row = entry(db, query)
    assert row.learnt
    assert row.cancelled == row.calls - 1


def test_a_quick_statement_is_never_watched(db):
    query = "SELECT count(*) FROM some_ids(2) AS chosen, games WHERE id = 7 AND phase < chosen"
    db.execute("ALTER FUNCTION some_ids ROWS 100; SET client_min_messages = debug2")
    messages = []
    db.add_notice_handler(lambda notice: messages.append(notice.message_primary))
    repeat(db, query, 1500)
    assert {text.split("purpose ")[1][0] for text in messages if "purpose" in text} == {"0"}


def test_undoing_it(db):
    query = CHOSEN.format(3)
    before = plan(db, query)
    learn(db, query)
    assert unlearnt_plan(db, query) == before != plan(db, query)
    choose(db, query, "quotsel")
    assert (plan(db, query), entry(db, query).learnt) == (before, None)
    choose(db, query, "auto")

    db.execute(f"PREPARE p AS {query}; EXECUTE p")
    db.execute("SELECT quotsel.unlearn(%s)", (queryid(db, query),))
    assert plan(db, "EXECUTE p") == before
    repeat(db, query, 30)
    assert plan(db, query) == before
    assert "unlearn" in entry(db, query).learnt

    db.execute("SELECT quotsel.reset_statements(); SET quotsel.auto_learn = off")
    repeat(db, query, 30)
    db.execute("RESET quotsel.auto_learn")
    assert entry(db, query).learnt is None
    learn(db, query)


def test_unlearn_refuses(db, stranger):
    with pytest.raises(psycopg.errors.UndefinedObject, match="queryid 42"):
        db.execute("SELECT quotsel.unlearn(42)")
    with pytest.raises(psycopg.errors.NullValueNotAllowed):
        db.execute("SELECT quotsel.unlearn(NULL)")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        stranger.execute("SELECT quotsel.unlearn(42)")


def test_a_count_under_a_policy_tells_no_other_role_or_tenant(db, stranger):
    one = stranger.info.user
    db.execute(f"""CREATE ROLE {one}_too; GRANT {one}_too TO {one};
        CREATE TABLE marks AS
        SELECT i AS id, CASE WHEN i < 4 THEN 'small' ELSE 'large' END AS tenant
        FROM generate_series(1, 40000) i; CREATE INDEX ON marks (tenant); ANALYZE marks;
        ALTER TABLE marks ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON marks USING (tenant = (SELECT current_setting('app.tenant')));
        GRANT SELECT ON marks, places TO PUBLIC""")
    query = "SELECT * FROM marks JOIN places USING (id)"
    stranger.execute("SET app.tenant = small")
    guess = estimate(stranger, query)
    learn(stranger, query)
    stranger.execute(f"PREPARE p AS {query}; EXECUTE p")
    assert estimate(stranger, "EXECUTE p") == 3 < guess

    stranger.execute("SET app.tenant = large")
    assert estimate(stranger, query) == estimate(stranger, "EXECUTE p") == guess
    stranger.execute(f"SET app.tenant = small; EXECUTE p; SET ROLE {one}_too")
    assert estimate(stranger, query) == estimate(stranger, "EXECUTE p") == guess
    assert "counted" not in str(explained(stranger, query, "note"))
    assert stranger.execute("SELECT learnt FROM quotsel.statements").fetchall() == [(None,)]


def test_a_count_tells_nothing_to_another_login_under_the_same_role(db, stranger, connect):
    one = stranger.info.user
    db.execute(f"""CREATE ROLE {one}_too LOGIN IN ROLE {one};
        CREATE TABLE marks AS SELECT i AS id, CASE i % 13000 WHEN 0 THEN '{one}' END AS owner
        FROM generate_series(1, 40000) i; ANALYZE marks; GRANT SELECT ON marks, places TO PUBLIC;
        ALTER TABLE marks ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON marks USING ((owner = session_user) IS TRUE OR id % 2 > id % 2)""")
    query = "SELECT * FROM marks JOIN places USING (id) WHERE md5(md5(label)) <> ''"
    other = connect(user=f"{one}_too")
    other.execute(f"SET ROLE {one}")
    guess = estimate(other, query)
    learn(stranger, query)
    assert estimate(stranger, query) < 4 < guess == estimate(other, query)


@pytest.mark.parametrize("fault", ["RAISE disk_full", SPIN], ids=["error", "timeout"])
def test_a_lesson_whose_calls_fail_is_given_up(db, fault):
    db.execute(f"""CREATE TABLE broken (); CREATE FUNCTION works() RETURNS bool STABLE
        LANGUAGE plpgsql AS $$ BEGIN IF EXISTS (TABLE broken) THEN {fault}; END IF;
        RETURN true; END $$""")
    query = f"{CHOSEN.format(3)} WHERE (SELECT works())"
    db.execute(f"PREPARE p AS {query}")
    learn(db, query, "EXECUTE p")
    db.execute("INSERT INTO broken DEFAULT VALUES; SET statement_timeout = 50")
    for _ in range(2):
        with pytest.raises((psycopg.errors.DiskFull, psycopg.errors.QueryCanceled)):
            db.execute("EXECUTE p")
    db.execute("RESET statement_timeout; DELETE FROM broken; EXECUTE p")
    assert entry(db, query).learnt is None


def test_a_lesson_for_values_that_have_gone_makes_way(db):
    learn(db, IN_PHASE.format(2))
    repeat(db, IN_PHASE.format(2), 6)
    run_until(db, IN_PHASE.format(0), lambda: not entry(db, IN_PHASE.format(0)).learnt, 300)


SHAPES = (
    "SELECT count(*) FROM ({0}) a FULL JOIN ({0}) b USING (id)",
    "SELECT id FROM ({0}) a UNION ALL SELECT id FROM games WHERE id < 3 ORDER BY 1",
    "SELECT id FROM ({0}) a INTERSECT SELECT id FROM games ORDER BY 1",
    "SELECT id FROM places WHERE id IN (SELECT some_ids(3)) ORDER BY 1 FOR UPDATE",
    "SELECT (SELECT count(*) FROM ({0}) a WHERE a.id > g.id) FROM games g WHERE id = 9",
    "SELECT count(*) FROM some_ids(3) AS id JOIN parts USING (id) JOIN places USING (id)",
    "SELECT count(*) FROM parts a JOIN places b USING (id) WHERE b.parent % 7 = 0",
    "SELECT min(id), max(id) FROM places WHERE label || '' = 'new' AND false IS NOT NULL",
    "SELECT count(*) FROM ({0}) a, (VALUES (1), (2)) v, part0 TABLESAMPLE SYSTEM (100)",
    "UPDATE games SET title = title WHERE id IN (SELECT id FROM ({0}) a) RETURNING 1",
    "SELECT fetched(3)",
)


@pytest.mark.parametrize("workers", [0, 2])
def test_no_shape_of_statement_changes_its_result(db, workers):
    db.execute(f"""SET max_parallel_workers_per_gather = {workers}; SET parallel_setup_cost = 0;
        SET min_parallel_table_scan_size = 0; SET enable_partitionwise_join = on;
        CREATE TABLE parts (id int) PARTITION BY HASH (id);
        CREATE TABLE part0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE part1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        INSERT INTO parts SELECT generate_series(1, 30000); ANALYZE parts;
        CREATE FUNCTION fetched(n int) RETURNS int LANGUAGE plpgsql AS $$ DECLARE r record; BEGIN
            FOR r IN {CHOSEN.format("n")} ORDER BY label, id LOOP RETURN r.id; END LOOP; END $$""")
    for shape in SHAPES:
        statement = shape.format(CHOSEN.format(3))
        results = [db.execute(statement).fetchall() for _ in range(14)]
        assert results == results[:1] * 14, statement
    assert value(db, "SELECT count(learnt) FROM quotsel.statements") > 3
