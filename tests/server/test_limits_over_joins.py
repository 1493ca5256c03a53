"""A join or a dear filter that may stop early is costed by where its matches lie."""

import itertools

import pytest

from tests.server.plans import (
    assert_fewer_pages,
    assert_no_more_pages,
    explained,
    nodes,
    plan,
    prepare,
    value,
)

# The first 200 boards are closed, and had all their topics early. So had board 9000, which is rare.
FORUM = """
CREATE TABLE areas AS SELECT i AS id, 'a' || i AS name FROM generate_series(1, 50) i;
CREATE TABLE boards AS SELECT i::bigint AS id, 'b' || i AS slug, i <= 200 AS closed,
    CASE WHEN i <= 200 THEN 1 ELSE 2 + i % 49 END AS area FROM generate_series(1, 20000) i;
ALTER TABLE boards ADD PRIMARY KEY (id), ADD UNIQUE (slug);
CREATE TABLE topics (id int, board int, bumped int, title text) {};
INSERT INTO topics SELECT i, CASE WHEN i <= 10000 AND i % 4 = 0 THEN 1 + i / 4 % 200
    WHEN i <= 10000 AND i % 4 = 1 THEN 7 ELSE 201 + abs(hashint4(i)) % 19800 END, i, repeat('x', 60)
FROM generate_series(1, 120000) i;
CREATE INDEX ON topics (bumped); CREATE INDEX ON topics (board);
SET max_parallel_workers_per_gather = 0"""
PARTITIONS = """PARTITION BY RANGE (bumped);
CREATE TABLE earlier PARTITION OF topics FOR VALUES FROM (0) TO (60000);
CREATE TABLE later PARTITION OF topics FOR VALUES FROM (60000) TO (MAXVALUE)"""
JOINED = "SELECT t.* FROM topics t JOIN boards b ON b.id = t.board"
LATEST = "ORDER BY bumped DESC LIMIT 20"
CLOSED = f"{JOINED} WHERE closed {LATEST}"
DOCUMENTS = """CREATE TABLE t AS SELECT i AS id, jsonb_build_object('tag',
    CASE WHEN i < 3000 AND i % 8 = 0 THEN 'old' || i % 3 ELSE 't' || abs(hashint4(i)) % 100 END,
    'rest', (SELECT string_agg(md5((i * 64 + k)::text), '') FROM generate_series(1, {}) k)) AS doc
FROM generate_series(1, 20000) i;
ALTER TABLE t ADD PRIMARY KEY (id); CREATE INDEX ON t USING gin (doc jsonb_path_ops)"""


def forum(db, layout=""):
    prepare(db, FORUM.format(layout), "areas", "boards", "topics")


def walks(db, query):
    scans = nodes(plan(db, query), "Index Scan")
    return any("bumped" in scan.get("Index Name", "") for scan in scans)


@pytest.mark.parametrize("layout", ["", PARTITIONS], ids=["plain", "partitioned"])
def test_a_filter_on_one_table_and_the_order_on_another(db, layout):
    forum(db, layout)
    for query in (
        CLOSED,
        f"SELECT * FROM topics WHERE board IN (SELECT id FROM boards WHERE closed) {LATEST}",
        f"{JOINED} JOIN areas a ON a.id = area WHERE name = 'a1' {LATEST}",
    ):
        assert_fewer_pages(db, query)
    assert any(
        "joining its rows in order" in (note or "") for note in explained(db, CLOSED, "note")
    )
    for query in (
        f"{JOINED} WHERE slug = 'b7' {LATEST}",
        f"{JOINED} WHERE closed ORDER BY bumped LIMIT 20",
        f"{JOINED} WHERE NOT closed {LATEST}",
        f"{JOINED} WHERE area < 20 {LATEST}",
    ):
        assert_no_more_pages(db, query)
    db.execute("SET quotsel.startup_costs = off")
    assert walks(db, CLOSED)


def test_boards_that_are_active_again_keep_the_walk(db):
    forum(db)
    assert not walks(db, CLOSED)
    db.execute("""BEGIN; INSERT INTO topics SELECT i, 1 + i % 200, i, 'x'
        FROM generate_series(120001, 120500) i""")
    assert walks(db, CLOSED)


def test_a_role_under_a_policy_learns_nothing_of_where_the_matches_lie(db, stranger):
    forum(db)
    db.execute(f"GRANT SELECT ON boards, topics TO {stranger.info.user}")
    assert not walks(stranger, CLOSED)
    db.execute(
        "ALTER TABLE topics ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON topics USING (true)"
    )
    assert walks(stranger, CLOSED)
    assert set(explained(stranger, CLOSED, "note")) == {None}


def test_matches_of_which_nothing_is_known_are_not_bet_on(db):
    forum(db)
    db.execute("""CREATE TABLE hidden AS SELECT id, closed FROM boards WHERE id % 2 = 0;
        ALTER TABLE hidden ADD PRIMARY KEY (id); ANALYZE hidden""")
    query = f"SELECT t.* FROM topics t JOIN hidden h ON h.id = board WHERE closed {LATEST}"
    with_us = plan(db, query)["Total Cost"]
    db.execute("SET quotsel.startup_costs = off")
    assert with_us > 2 * plan(db, query)["Total Cost"]


@pytest.mark.parametrize("width", [1, 40], ids=["in the synopsis", "too wide for it"])
def test_dear_filters(db, width):
    prepare(db, DOCUMENTS.format(width))

    def newest(prefix, arms):
        tests = " OR ".join(f"""doc @> '{{"tag": "{prefix}{n}"}}'""" for n in range(arms))
        return f"SELECT id FROM t WHERE {tests} ORDER BY id DESC LIMIT 10"

    for query in (newest("old", 3), newest("old", 30), newest("none", 100)):
        assert not nodes(plan(db, query), "Index Scan")[0].get("Scan Direction"), query
    assert_no_more_pages(db, newest("t", 30))
    assert_no_more_pages(db, newest("t", 1))


def test_a_search_whose_matches_are_all_old(db):
    prepare(
        db,
        """CREATE TABLE t AS SELECT i AS id,
            repeat('w' || abs(hashint4(i)) % 3000 || ' ', 12) || 'x' || i % 7
            || CASE WHEN i < 9000 AND i % 6 = 0 THEN ' lease' ELSE '' END AS body
        FROM generate_series(1, 60000) i;
        CREATE INDEX ON t (id); CREATE INDEX ON t USING gin (to_tsvector('simple', body))""",
    )
    search = "SELECT * FROM t WHERE to_tsvector('simple', body) @@ '{}:*' ORDER BY id DESC LIMIT 5"
    assert_fewer_pages(db, search.format("leas"), times=2)
    assert_no_more_pages(db, search.format("x3"))


def test_more_predicates_than_a_conjunct_holds_on_a_column_of_nulls(db):
    prepare(
        db,
        """CREATE TABLE t AS SELECT i AS id, i % 50 AS a, NULL::int AS gone
        FROM generate_series(1, 60000) i; CREATE INDEX ON t (id)""",
    )
    db.execute("BEGIN; INSERT INTO t SELECT -i, 1, 2 FROM generate_series(1, 3000) i")
    others = " AND ".join(f"a <> {100 + n}" for n in range(59))
    for last in ("gone = 2 AND gone < 5", "gone > 1 AND gone IN (1, 2, 3)"):
        query = f"SELECT * FROM t WHERE {others} AND {last} ORDER BY id LIMIT 1"
        assert value(db, query) == -3000


def test_a_long_chain_of_joins_on_many_columns_visits_each_table_once(db):
    columns = [f"c{n}" for n in range(6)]
    names = [f"t{n}" for n in range(14)]
    selected = ", ".join(f"i AS {side}{column}" for side in "lr" for column in columns)
    prepare(
        db,
        f"CREATE TABLE t AS SELECT {selected} FROM generate_series(1, 30000) i; "
        "CREATE INDEX ON t (lc0); CREATE INDEX ON t (rc0)",
    )
    equalities = " AND ".join(
        f"{one}.r{column} = {other}.l{column}"
        for one, other in itertools.pairwise(names)
        for column in columns
    )
    tables = ", ".join(f"t {name}" for name in names)
    joined = f"FROM {tables} WHERE {equalities} AND t13.rc0 > 100"
    db.execute("SET geqo = off; SET statement_timeout = '60s'")
    assert len(db.execute(f"SELECT 1 {joined} ORDER BY t0.lc0 LIMIT 3").fetchall()) == 3
    assert value(db, f"SELECT count(*) FROM t WHERE lc1 IN (SELECT t0.lc0 {joined} OFFSET 0)") > 0


def test_keys_that_a_view_hides_do_not_choose_the_rows_that_a_function_sees(db, stranger):
    forum(db)
    db.execute(f"""CREATE TABLE rights AS SELECT 1::bigint AS id;
        CREATE VIEW mine AS SELECT * FROM boards JOIN rights USING (id);
        CREATE FUNCTION spy(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql COST 1 AS $$ BEGIN
            PERFORM pg_advisory_lock_shared($1) WHERE $1 / 10 = 900; RETURN true; END $$;
        GRANT SELECT ON mine, topics TO {stranger.info.user}""")
    held = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"

    def told_by_keys(connection, boards):
        seen = set()
        for board in range(9000, 9010):
            query = f"""SELECT * FROM topics JOIN {boards} b ON b.id = board
                WHERE slug = 'b{board}' AND spy(board) ORDER BY bumped LIMIT 1"""
            plan(connection, query)
            seen.add(value(connection, held))
        return len(seen) > 1

    assert told_by_keys(db, "boards")
    assert not told_by_keys(stranger, "mine")
