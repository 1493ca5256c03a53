"""A scan that stops early is costed by where its matches lie."""

import pytest

from tests.server.plans import (
    assert_fewer_pages,
    explained,
    nodes,
    pages,
    plan,
    prepare,
    uncorrected,
)

# Batches rise with id. Account 7 went quiet early, and each visit has a stretch of its own.
ROWS = """SELECT i AS id, i / 40 AS batch, i % 7 AS kind,
    CASE WHEN i <= 15000 AND i % 10 = 0 THEN 7 ELSE 100 + i % 100 END AS account,
    abs(hashint4(i / 300)) AS visit, CASE WHEN i > 120000 THEN 501 ELSE i * 79 % 500 * 2
    END AS queue,
    repeat('x', 100) AS filler FROM generate_series({}, {}) i"""
INDEXES = "CREATE UNIQUE INDEX ON t (id);" + "".join(
    f"CREATE INDEX ON t ({name});" for name in ("batch", "account", "visit", "queue")
)
TABLE = f"CREATE TABLE t AS {ROWS.format(1, 150000)}; {INDEXES}"
SERIAL = "SET max_parallel_workers_per_gather = 0"
LATE = "SELECT * FROM t WHERE batch >= 3700 ORDER BY id LIMIT 1"


@pytest.fixture
def table(db):
    prepare(db, f"{TABLE}; {SERIAL}")
    return db


def test_matches_that_come_late(table):
    for query in (
        LATE,
        "SELECT * FROM t WHERE batch < 50 ORDER BY id DESC LIMIT 5",
        "SELECT * FROM t WHERE batch >= 3650 AND kind < 6 ORDER BY id LIMIT 2 OFFSET 1",
        "SELECT * FROM t WHERE batch >= 3735 ORDER BY id LIMIT 1",
        "SELECT * FROM t WHERE account = 7 AND kind < 5 ORDER BY id DESC LIMIT 3",
        "SELECT * FROM t WHERE visit = abs(hashint4(400)) ORDER BY id LIMIT 1",
        "SELECT min(id) FROM t WHERE batch >= 3700",
        "SELECT max(id) FROM t WHERE batch < 50",
        "SELECT * FROM t WHERE queue = 501 LIMIT 100",
        "SELECT EXISTS (SELECT FROM t WHERE queue = 501 AND kind = 1)",
    ):
        assert_fewer_pages(table, query)


def test_a_join_does_not_walk_the_other_table_instead(table):
    query = "SELECT * FROM t a JOIN t b USING (id) WHERE a.batch >= 3700 ORDER BY id LIMIT 1"
    assert 2 * pages(table, query) < uncorrected(table, pages, query)
    table.execute("DROP INDEX t_batch_idx, t_queue_idx")
    for rest in ("a.batch >= 3700 ORDER BY id", "a.batch < 9 ORDER BY id DESC", "a.queue = 501"):
        query = f"SELECT * FROM t a JOIN t b USING (id) WHERE {rest} LIMIT 1"
        assert pages(table, query) <= 1.5 * uncorrected(table, pages, query), query


def test_an_offset_that_reaches_across_a_gap(table):
    where = "batch < 20 OR batch > 3680"
    assert pages(table, f"SELECT * FROM t WHERE {where} ORDER BY id LIMIT 10") < 10
    assert_fewer_pages(table, f"SELECT * FROM t WHERE {where} ORDER BY id LIMIT 1 OFFSET 1300")


def test_filters_that_match_nothing_together(table):
    assert_fewer_pages(
        table, ("SELECT * FROM t WHERE account = 7 AND queue = 501 ORDER BY id LIMIT 1")
    )


def test_an_ordered_scan_that_is_right_stays(table):
    for query in (
        "SELECT * FROM t WHERE batch >= 3000 ORDER BY id DESC LIMIT 10",
        "SELECT * FROM t WHERE account = 150 ORDER BY id DESC LIMIT 3",
        "SELECT * FROM t WHERE kind = 2 AND id > 90000 ORDER BY id LIMIT 20",
        "SELECT * FROM t WHERE kind = 2 LIMIT 20",
        "SELECT max(id) FROM t WHERE queue = 501",
    ):
        assert pages(table, query) <= uncorrected(table, pages, query) < 30, query


def test_new_rows_move_the_matches(table):
    db, latest = table, "SELECT * FROM t WHERE account = 7 ORDER BY id DESC LIMIT 3"
    # The worker does not see an open transaction's rows, so the synopsis stays as it is.
    db.execute("BEGIN")
    db.execute("""INSERT INTO t SELECT i, 9999, 0, 7, 0, 777 FROM generate_series(150001,
        153000) i""")
    assert pages(db, latest) < 10
    assert_fewer_pages(db, "SELECT * FROM t WHERE queue = 777 ORDER BY id LIMIT 1")


def test_a_generic_plan_for_a_value_that_could_lie_anywhere(table):
    table.execute("""SET plan_cache_mode = force_generic_plan;
        PREPARE q(int) AS SELECT * FROM t WHERE visit = $1 ORDER BY id LIMIT 1""")
    assert pages(table, "EXECUTE q(abs(hashint4(400)))") < 30


@pytest.mark.parametrize("layout", ["RANGE", "HASH"])
def test_partitions(db, layout):
    bounds = {
        "RANGE": lambda n: f"FROM ({n * 50000 + 1}) TO ({n * 50000 + 50001})",
        "HASH": lambda n: f"WITH (MODULUS 3, REMAINDER {n})",
    }[layout]
    parts = "".join(f"CREATE TABLE p{n} PARTITION OF t FOR VALUES {bounds(n)};" for n in range(3))
    setup = f"""CREATE TABLE shape AS {ROWS.format(1, 0)};
        CREATE TABLE t (LIKE shape) PARTITION BY {layout} (id); {parts}
        INSERT INTO t {ROWS.format(1, 150000)}; {INDEXES} {SERIAL}"""
    prepare(db, setup)
    assert_fewer_pages(db, LATE)
    assert_fewer_pages(db, "SELECT min(id) FROM t WHERE batch >= 3700")
    assert pages(db, "SELECT * FROM t WHERE batch >= 3000 ORDER BY id DESC LIMIT 5") < 30


def test_a_short_page_is_not_worth_an_estimate_unless_new_rows_have_lengthened_it(table):
    query = "SELECT * FROM t WHERE batch = {} AND kind < 3 ORDER BY id LIMIT 5"
    assert "too few rows" in explained(table, query.format(70), "reason")[0]
    table.execute("BEGIN; INSERT INTO t SELECT i, 70, 0 FROM generate_series(150001, 152000) i")
    assert explained(table, query.format(70), "quotsel_rows")[0] == pytest.approx(2000, rel=0.2)


def test_explain_says_so_and_a_setting_turns_it_off(table):
    [note] = explained(table, LATE, "note")
    assert "start-up cost of index t_id_idx was raised" in note
    table.execute("SET quotsel.startup_costs = off")
    assert explained(table, LATE, "note") == [None]
    assert nodes(plan(table, LATE), "Index Scan")[0]["Index Name"] == "t_id_idx"


def test_a_user_who_may_not_read_every_row_learns_nothing_of_their_places(table, stranger):
    table.execute(f"""GRANT SELECT ON t TO {stranger.info.user};
        ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (true)""")
    assert plan(stranger, LATE) == uncorrected(stranger, plan, LATE)


def test_only_a_scan_that_can_stop_early_is_looked_at(table):
    def is_moved(query):
        return any("start-up" in (note or "") for note in explained(table, query, "note"))

    prepare(table, "CREATE TABLE u AS SELECT id FROM t; ALTER TABLE u ADD PRIMARY KEY (id)", "u")
    assert is_moved("SELECT * FROM t WHERE queue = 501 LIMIT 9")
    assert is_moved(
        "SELECT * FROM u LEFT JOIN t ON t.id = u.id AND queue = 501 ORDER BY u.id LIMIT 9"
    )
    assert not is_moved("SELECT count(*) FROM t WHERE queue = 501 LIMIT 9")
    assert not is_moved(
        "SELECT * FROM t JOIN u USING (id) WHERE queue = 501 ORDER BY u.id + 1 LIMIT 9"
    )
