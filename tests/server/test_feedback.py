"""Declared counts, quotsel.learn(), and sampled feedback."""

import psycopg
import pytest

from tests.server.plans import (
    CORRELATED,
    assert_mended,
    count,
    counter,
    error,
    estimate,
    eventually,
    nodes,
    plan,
    prepare,
    value,
)

ARRIVAL = "INSERT INTO t SELECT i, 99, 0, i % 7, 0 FROM generate_series(1, 2800) i"
NEWCOMER = "SELECT * FROM t WHERE a = 99 AND b = 0"
PARALLEL = (
    "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0"
)


def learn(db, query):
    return dict(db.execute("SELECT conjunct, rows FROM quotsel.learn(%s)", (query,)).fetchall())


def stored(db):
    return dict(db.execute("SELECT conjunct, rows FROM quotsel.stored_facts").fetchall())


def test_rows_that_arrived_after_analyze(unsampled):
    db = unsampled
    db.execute(ARRIVAL)
    assert error(db, NEWCOMER) > 100
    assert learn(db, NEWCOMER) == {"(a = 99) AND (b = 0)": 2800}
    assert error(db, NEWCOMER) < 1.01
    assert_mended(db, "SELECT * FROM t x WHERE x.c = 2 AND 0 = x.b AND 99::bigint = a")


def test_a_count_is_a_floor_for_the_predicates_that_it_shares(unsampled):
    db = unsampled
    db.execute(ARRIVAL)
    learn(db, NEWCOMER)
    assert_mended(db, "SELECT * FROM t WHERE a = 99", within=1.01)
    assert_mended(db, "SELECT * FROM t WHERE a = 99 AND c < 3")


def test_a_later_count_refutes_an_earlier_zero(correlated):
    db = correlated
    assert learn(db, "SELECT * FROM t WHERE a = 99") == {"(a = 99)": 0}
    db.execute(ARRIVAL)
    learn(db, NEWCOMER)
    for query in (NEWCOMER, "SELECT * FROM t WHERE a = 99"):
        assert_mended(db, query, within=1.05)


def test_keys_of_a_document(db):
    prepare(
        db,
        (
            "CREATE TABLE t AS SELECT jsonb_build_object('n', i, 'tier', i % 5, 'quota', "
            "i % 5 * 3) AS doc FROM generate_series(1, 9000) i"
        ),
        build=False,
    )
    learn(db, "SELECT * FROM t WHERE doc->>'tier' = '2' AND doc->>'quota' = '6'")
    assert_mended(
        db, "SELECT * FROM t x WHERE '6' = x.doc->>'quota' AND x.doc->>'tier' = '2'", within=1.01
    )


def test_a_declared_count_matches_any_spelling_and_no_other_conjunct(correlated):
    db = correlated
    db.execute(
        "SELECT quotsel.set_rows('t', 'a IN (1, 2, 3) AND (c = 1 OR d > 2) AND id > 10.50', 4321)"
    )
    assert (
        estimate(
            db, "SELECT * FROM t x WHERE 10.5 < id AND (2 < d OR c = 1) AND x.a = ANY ('{3,1,2}')"
        )
        == 4321
    )
    for other in (
        "a IN (1, 2) AND (c = 1 OR d > 2) AND id > 10.5",
        "a IN (1, 2, 3) AND (c = 1 OR d < 2) AND id > 10.5",
        "b IN (1, 2, 3) AND (c = 1 OR d > 2) AND id > 10.5",
    ):
        assert value(db, "SELECT bool_and(source <> 'declared') FROM quotsel.facts('t', %s)", other)


def test_a_count_keeps_what_is_known_of_its_rows(correlated):
    db = correlated
    db.execute("SELECT quotsel.set_rows('t', 'a = 3', 7000)")
    assert estimate(db, "SELECT * FROM t WHERE a = 3") == pytest.approx(7000, rel=0.001)
    assert estimate(db, "SELECT * FROM t WHERE a = 3 AND b = 3 AND c = 1") == pytest.approx(
        1000, rel=0.1
    )
    db.execute("SELECT quotsel.set_rows('t', 'id > 10000', 100), quotsel.set_rows('t', 'c = 0', 0)")
    assert estimate(db, "SELECT * FROM t WHERE id > 10000 AND id <= 15000") == pytest.approx(
        50, rel=0.1
    )
    assert estimate(db, "SELECT * FROM t WHERE c = 0") == 1


def test_contradictory_counts_are_repaired(correlated):
    db = correlated
    db.execute(
        "SELECT quotsel.set_rows('t', 'c = 1', 100), quotsel.set_rows('t', 'c = 1 AND d = 1', 400)"
    )
    facts = db.execute(
        "SELECT repaired * 20000 FROM quotsel.facts('t', 'c = 1 AND d = 1') "
        "WHERE source = 'declared'"
    )
    assert [row[0] for row in facts] == pytest.approx([200, 200], rel=0.1)


def test_forget_and_precedence(correlated):
    db = correlated
    db.execute(
        "SELECT quotsel.set_rows('t', 'a = 1 AND c = 2', 5), quotsel.set_rows('t', "
        "'c = 2 AND a = 1', 6)"
    )
    assert learn(db, "SELECT * FROM t WHERE a = 1 AND c = 2") == {}
    learn(db, "SELECT * FROM t WHERE a = 2")
    assert sorted(stored(db).values()) == [6, 500]
    assert value(db, "SELECT quotsel.forget('t', 'a = 7')") == 0
    assert value(db, "SELECT quotsel.forget('t', '2 = c AND a = 1')") == 1
    assert error(db, "SELECT * FROM t WHERE a = 1 AND c = 2") < 1.2
    assert value(db, "SELECT quotsel.forget('t')") == 1


def test_only_complete_counts_are_learnt(db):
    prepare(
        db,
        CORRELATED + "; CREATE INDEX ON t (id); CREATE TABLE few AS "
        "SELECT generate_series(1, 9) AS id; ANALYZE few",
    )
    assert learn(db, "SELECT * FROM t WHERE c = 1 LIMIT 5") == {}
    assert learn(db, "SELECT EXISTS (SELECT FROM t WHERE c = 1)") == {}
    assert learn(db, "SELECT * FROM t WHERE c = 1 ORDER BY b LIMIT 5") == {"(c = 1)": 2858}

    join = "SELECT * FROM few JOIN t USING (id) WHERE c < 5"
    semi = "SELECT * FROM few WHERE EXISTS (SELECT FROM t WHERE t.a + 0 > few.id AND c < 5)"
    db.execute("SET enable_hashjoin = off; SET enable_nestloop = off")
    assert nodes(plan(db, join), "Merge Join")
    assert learn(db, join) == {}
    db.execute("RESET enable_nestloop; SET enable_mergejoin = off; SET enable_material = off")
    assert nodes(plan(db, join), "Index Scan")
    assert learn(db, join) == learn(db, semi) == {}

    # The scan is cut short for 1 and 2, and runs to its end for 50.
    rescanned = (
        "SELECT * FROM (VALUES (1), (2), (50)) v (n) WHERE EXISTS (SELECT FROM t "
        "WHERE a + 0 > n AND c < 5)"
    )
    assert learn(db, rescanned) == {"(c < 5)": count(db, "SELECT * FROM t WHERE c < 5")}


def test_counts_inside_subqueries_and_ctes(correlated):
    query = """WITH m AS MATERIALIZED (SELECT * FROM t WHERE a = 1)
        SELECT * FROM m, (SELECT count(*) FROM t WHERE a < 2) s UNION ALL SELECT *, 0 FROM t
            WHERE a < 3"""
    assert learn(correlated, query) == {"(a = 1)": 500, "(a < 2)": 1000, "(a < 3)": 1500}


def test_learnt_facts_are_bounded_and_expire(unsampled):
    db = unsampled
    db.execute(ARRIVAL + "; SET quotsel.max_facts = 3")
    for n in (1, 2, 3, 4, 99):
        learn(db, f"SELECT * FROM t WHERE a = {n}")
    assert set(stored(db)) == {"(a = 3)", "(a = 4)", "(a = 99)"}
    assert estimate(db, "SELECT * FROM t WHERE a = 99") == pytest.approx(2800, rel=0.01)
    db.execute("UPDATE quotsel._facts SET recorded_at = now() - interval '8 days'")
    assert estimate(db, "SELECT * FROM t WHERE a = 99") == 1

    db.execute("SET quotsel.max_facts = 1; SELECT quotsel.set_rows('t', 'c = 1', 1)")
    with pytest.raises(psycopg.errors.ProgramLimitExceeded):
        db.execute("SELECT quotsel.set_rows('t', 'c = 2', 1)")


def test_newer_statistics_outweigh_an_old_count(correlated):
    db = correlated
    learn(db, "SELECT * FROM t WHERE a = 3 AND b = 3")
    db.execute("UPDATE t SET a = 3, b = 3 WHERE c < 5; ANALYZE t")
    assert error(db, "SELECT * FROM t WHERE a = 3 AND b = 3") < 2.5


def test_a_misestimate_comes_with_its_remedy(unsampled):
    db = unsampled
    db.execute(ARRIVAL)
    learn(db, NEWCOMER)
    learn(db, "SELECT * FROM t WHERE a = 1")
    [(rows, q_error, remedy)] = db.execute("SELECT rows, q_error, remedy FROM quotsel.misestimates")
    assert rows == q_error == 2800
    db.execute("SELECT quotsel.forget('t')")
    db.execute(remedy)
    assert error(db, NEWCOMER) < 1.01


def test_sampled_feedback_is_off_until_asked_for_and_never_writes(unsampled, connect):
    db = unsampled
    db.execute(ARRIVAL)
    queued = counter(db, "queued")
    db.execute(NEWCOMER)
    assert counter(db, "queued") == queued

    db.execute("SET quotsel.feedback_rate = 1")
    blocker = connect()
    with blocker.transaction():
        # The worker cannot store anything now, and the query must not notice.
        blocker.execute("LOCK quotsel._facts IN EXCLUSIVE MODE")
        db.execute("SELECT * FROM t WHERE a = 99 AND c = 0")
    with db.transaction():
        db.execute("SET TRANSACTION READ ONLY")
        db.execute("SELECT count(*) FROM t WHERE a = %s AND b = %s", (99, 0))
        assert value(db, "SELECT pg_current_xact_id_if_assigned()") is None
    eventually(lambda: stored(db).get("(a = '99'::smallint) AND (b = '0'::smallint)") == 2800)
    assert error(connect(), NEWCOMER) < 1.01


def test_sampled_feedback_skips_what_is_not_a_true_count(unsampled):
    db = unsampled
    db.execute(f"{ARRIVAL}; {PARALLEL}; SET quotsel.feedback_rate = 1")
    shares = "SELECT count(*) FROM t WHERE a > 20"
    assert plan(db, shares)["Partial Mode"] == "Finalize"
    db.execute(shares)
    with db.transaction(force_rollback=True):
        db.execute("UPDATE t SET a = 98 WHERE a = 99")
        db.execute("SELECT * FROM t WHERE a = 98")
    with db.transaction():
        db.execute("DECLARE c SCROLL CURSOR FOR SELECT * FROM t WHERE a = 99 AND c = 1")
        db.execute("FETCH 9 c; FETCH BACKWARD 5 c; FETCH ALL c")

    assert nodes(plan(db, NEWCOMER), "Gather")
    db.execute(NEWCOMER)
    assert eventually(lambda: stored(db)) == {"(a = 99) AND (b = 0)": 2800}
