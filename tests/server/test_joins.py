"""Joins."""

import itertools

import pytest

from tests.server.plans import (
    assert_mended,
    count,
    error,
    estimate,
    eventually,
    explained,
    nodes,
    plan,
    prepare,
    uncorrected,
    value,
)

# A few people write most posts and earn most badges, and their karma shows it.
FORUM = """
CREATE TABLE people AS SELECT i AS id, 20000 / i AS karma, i % 5 AS team
    FROM generate_series(1, 20000) i;
ALTER TABLE people ADD PRIMARY KEY (id);
CREATE TABLE posts AS SELECT id AS author, n % 10 AS topic
    FROM people, generate_series(1, karma / 10) n;
CREATE TABLE badges AS SELECT id AS holder FROM people, generate_series(1,
    (sqrt(karma) - 1)::int) n;
CREATE INDEX ON posts (author); CREATE INDEX ON badges (holder)"""
THREE = "SELECT * FROM people, posts, badges WHERE id = author AND id = holder AND karma > 500"
SHOP = """
CREATE TABLE brand AS SELECT i AS id, 'brand ' || i AS name FROM generate_series(0, 149) i;
CREATE TABLE store AS SELECT i AS id, i / 10 AS region FROM generate_series(0, 49) i;
ALTER TABLE brand ADD PRIMARY KEY (id); ALTER TABLE store ADD PRIMARY KEY (id);
CREATE TABLE sale AS SELECT CASE WHEN i % 3 = 0 THEN 5 ELSE i % 149 END AS brand_id,
    CASE WHEN i % 3 = 0 THEN i % 10 ELSE 10 + i % 40 END AS store_id, i % 3 = 0 AS online
FROM generate_series(1, 30000) i"""


@pytest.fixture
def forum(db):
    prepare(db, FORUM, "people", "posts", "badges")
    return db


def test_several_clauses_between_two_tables(db):
    setup = """CREATE TABLE l AS SELECT i AS x, i * 3 AS y FROM generate_series(1, 6000) i;
        CREATE TABLE r AS SELECT * FROM l; CREATE TABLE m AS SELECT l.*
            FROM l, generate_series(1, 3)"""
    prepare(db, setup, "l", "r", "m")
    for tables in (
        "l JOIN r USING (x, y)",
        "l JOIN l again USING (x, y)",
        "m JOIN l USING (x, y) JOIN r USING (x, y)",
    ):
        assert_mended(db, f"SELECT * FROM {tables}", within=1.5)


def test_two_filters_that_pick_the_same_keys(db):
    setup = """CREATE TABLE l AS SELECT i AS k, i % 20 AS x FROM generate_series(1, 30000) i;
        CREATE TABLE r AS TABLE l"""
    prepare(db, setup, "l", "r")
    assert_mended(
        db, "SELECT * FROM l JOIN r USING (k) WHERE l.x = 3 AND r.x IN (2, 3)", within=1.4
    )
    assert error(db, "SELECT * FROM l JOIN r USING (k) WHERE l.x < 8 AND r.k < 12000") < 1.2


def test_a_foreign_key_is_not_counted_twice(db):
    setup = """CREATE TABLE l AS SELECT i AS x, i * 3 AS y FROM generate_series(1, 4000) i;
        CREATE TABLE r AS SELECT l.* FROM l, generate_series(1, 4);
        ALTER TABLE l ADD PRIMARY KEY (x, y); ALTER TABLE r ADD FOREIGN KEY (x, y) REFERENCES l"""
    prepare(db, setup, "l", "r")
    query = "SELECT * FROM l JOIN r USING (x, y)"
    assert explained(db, query, "method")[-1] == "join keys"
    assert error(db, query) < 1.05


def test_filters_on_unique_sides_are_predicates_on_the_other(db):
    prepare(db, SHOP, "brand", "store", "sale")
    sales = "SELECT * FROM sale JOIN brand ON brand.id = brand_id"
    assert_mended(db, f"{sales} WHERE name = 'brand 5'", within=1.1)
    assert_mended(db, f"{sales} WHERE name = 'brand 5' AND online", within=1.1)
    assert_mended(
        db,
        f"{sales} JOIN store ON store.id = store_id WHERE name = 'brand 5' AND region = 0",
        within=1.1,
    )


@pytest.mark.parametrize("order", [("people", "posts", "badges"), ("badges", "posts", "people")])
def test_a_filter_that_picks_the_frequent_keys(db, order):
    prepare(db, FORUM, *order)
    assert_mended(db, THREE, within=1.2)
    assert_mended(db, THREE.replace(">", "<"), within=1.5)


def test_a_self_join_of_a_table_larger_than_the_scan(db):
    prepare(
        db, "CREATE TABLE t AS SELECT i AS id, i / 3 AS family FROM generate_series(1, 400000) i"
    )
    for key in ("id", "family"):
        assert error(db, f"SELECT * FROM t x JOIN t y USING ({key})") < 1.25


def test_one_count_whatever_the_order_and_the_search(forum):
    forum.execute("SET join_collapse_limit = 1")
    keys = {"people": "id", "posts": "author", "badges": "holder"}
    query = (
        "SELECT * FROM {0} JOIN {1} ON {3} = {4} JOIN {2} ON {5} = {3} WHERE karma > 500 "
        "AND topic < 3"
    )
    estimates = [
        estimate(forum, query.format(*order, *map(keys.get, order)))
        for order in itertools.permutations(keys)
    ]
    forum.execute("RESET join_collapse_limit; SET geqo_threshold = 2")
    estimates.append(estimate(forum, THREE + " AND topic < 3"))
    assert estimates == pytest.approx([estimates[0]] * 7, rel=0.01)


def test_left_semi_and_anti_joins(forum):
    for query in (
        "SELECT * FROM people LEFT JOIN posts ON author = id WHERE karma > 500",
        "SELECT * FROM posts RIGHT JOIN people ON author = id WHERE karma > 500",
        "SELECT * FROM people WHERE karma >= 10 AND id IN (SELECT author FROM posts)",
        "SELECT * FROM posts WHERE EXISTS (SELECT FROM people WHERE id = author AND karma > 500)",
        (
            "SELECT * FROM posts WHERE NOT EXISTS (SELECT FROM people WHERE id = author "
            "AND karma > 500)"
        ),
    ):
        assert_mended(forum, query)
    assert error(forum, "SELECT * FROM people LEFT JOIN posts ON author = id") < 1.1


def test_the_join_method_and_its_inner_scan_follow(forum):
    query = "SELECT * FROM people JOIN posts ON author = id WHERE karma > 500"
    assert uncorrected(forum, plan, THREE)["Node Type"] != plan(forum, THREE)["Node Type"]
    forum.execute(
        "SET enable_hashjoin = off; SET enable_mergejoin = off; "
        "SET enable_memoize = off; SET enable_material = off"
    )
    loop = plan(forum, query)
    outer, inner = loop["Plans"]
    assert inner["Relation Name"] == "posts"
    assert outer["Plan Rows"] * inner["Plan Rows"] == pytest.approx(loop["Plan Rows"], rel=0.02)


def test_parallel_joins(forum):
    serial = estimate(forum, THREE)
    forum.execute(
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; "
        "SET min_parallel_table_scan_size = 0"
    )
    gather = nodes(plan(forum, THREE), "Gather")[0]
    assert [gather["Plan Rows"], gather["Plans"][0]["Plan Rows"] * 2.4] == pytest.approx(
        [serial] * 2, rel=0.01
    )


def test_the_setting_and_explain(forum):
    relation, theirs, ours, count_query = forum.execute(
        "SELECT relation, postgres_rows, quotsel_rows, count_query FROM quotsel.explain(%s)",
        (THREE,),
    ).fetchall()[-1]
    assert (relation, theirs, ours) == (
        "people, posts, badges",
        uncorrected(forum, estimate, THREE),
        estimate(forum, THREE),
    )
    assert value(forum, count_query) == count(forum, THREE)
    assert value(forum, "SELECT count(*) FROM quotsel.explain(%s, all_joins => true)", THREE) == 7
    forum.execute("SET quotsel.joins = off")
    assert estimate(forum, THREE) == theirs
    assert "is off" in explained(forum, THREE, "reason")[-1]


def test_learnt_counts_apply_whatever_the_aliases_and_order(db):
    prepare(db, FORUM, "people", "posts", "badges", build=False)
    db.execute("SELECT quotsel.learn(%s)", (THREE,))
    respelt = (
        "SELECT * FROM badges b JOIN posts p ON b.holder = p.author JOIN people u "
        "ON p.author = u.id WHERE 500 < u.karma"
    )
    assert_mended(db, respelt, within=1.001)
    assert explained(db, THREE.replace("500", "501"), "method")[-1] is None
    # A larger join gains from what is known of its part.
    # A count scales a larger join only once its own has been built, which GEQO may never do.
    db.execute("SET geqo = off")
    assert error(db, respelt.replace("WHERE", "JOIN people again ON again.id = u.id WHERE")) < 1.5

    left = "SELECT * FROM people LEFT JOIN posts ON author = id WHERE karma < 100"
    db.execute("SELECT quotsel.learn(%s)", (left,))
    assert error(db, left) == 1
    assert estimate(db, left.replace("LEFT", "")) != estimate(db, left)
    db.execute("DROP TABLE badges")
    assert count(db, "SELECT FROM quotsel._facts WHERE cardinality(joined) = 3") == 0


def test_sampled_feedback_keeps_join_counts(db):
    prepare(db, FORUM, "people", "posts", "badges", build=False)
    db.execute("SET quotsel.feedback_rate = 1")
    count(db, THREE)
    eventually(lambda: explained(db, THREE, "method")[-1] == "learnt")
    assert error(db, THREE) < 1.01


def test_skew_does_not_inflate_a_probe_by_keys_that_repeat(forum):
    query = "SELECT * FROM badges JOIN posts ON author = holder"
    forum.execute("SET enable_hashjoin = off; SET enable_mergejoin = off")
    ours, theirs = plan(forum, query), uncorrected(forum, plan, query)
    assert ours["Plan Rows"] == pytest.approx(count(forum, query), rel=0.1)
    assert ours["Plans"][1] == theirs["Plans"][1]


def test_joining_a_unique_side_adds_no_rows(db):
    prepare(db, SHOP, "brand", "store", "sale")
    sales = (
        "SELECT * FROM sale JOIN brand ON brand.id = brand_id {} WHERE online AND name LIKE '%5'"
    )
    for region in range(5):
        store = f"JOIN store ON store.id = store_id AND region <= {region}"
        assert estimate(db, sales.format(store)) <= 1.001 * estimate(db, sales.format(""))


def test_a_semi_join_on_a_few_rows_of_the_same_table(db):
    prepare(db, "CREATE TABLE t AS SELECT i AS day, i / 7 AS week FROM generate_series(0, 72999) i")
    for week in ("(SELECT week FROM t WHERE day = 500)", "71"):
        inner = f"SELECT day FROM t WHERE week = {week}"
        assert error(db, f"SELECT * FROM t WHERE day IN ({inner})") < 1.5


def test_filters_that_meet_or_miss_in_the_order_of_the_key(db):
    setup = """CREATE TABLE l AS SELECT i AS id, i / 5000 AS era FROM generate_series(0, 199999) i;
        CREATE TABLE r AS SELECT id AS ref, era, abs(hashint4(id)) % 10 AS kind FROM l"""
    prepare(db, setup, "l", "r")
    query = "SELECT * FROM l JOIN r ON ref = id WHERE l.era = 7 AND kind = 1 AND r.era = {}"
    assert_mended(db, query.format(7), within=2.5)
    assert estimate(db, query.format(30)) < uncorrected(db, estimate, query.format(30)) / 3


def test_two_predicates_that_exclude_each_other_through_the_key(db):
    setup = """CREATE TABLE l AS SELECT i AS id, abs(hashint4(i)) % 60 AS joined
            FROM generate_series(1, 90000) i;
        CREATE TABLE r AS SELECT id AS ref, joined + n AS year,
            abs(hashint4(id * 7 + n)) % 100 AS shelf FROM l, generate_series(0, 5) n"""
    prepare(db, setup, "l", "r")
    query = "SELECT * FROM l JOIN r ON ref = id WHERE joined <= 25 AND year >= 29 AND shelf < 5"
    assert_mended(db, query, within=3)


def test_a_foreign_key_with_a_column_left_out_is_left_to_postgresql(db):
    db.execute("""CREATE TABLE l AS SELECT i AS a, i * 3 AS b FROM generate_series(1, 3000) i;
        ALTER TABLE l ADD PRIMARY KEY (a, b);
        CREATE TABLE r AS SELECT l.* FROM l, generate_series(1, 4);
        ALTER TABLE r ADD FOREIGN KEY (a, b) REFERENCES l; ANALYZE l, r;
        SELECT quotsel.enable('l'), quotsel.enable('r', '{a}')""")
    assert error(db, "SELECT * FROM l JOIN r USING (a, b)") < 1.1


def test_a_skew_that_only_postgresql_knows_of_is_kept(db):
    db.execute(FORUM + "; ANALYZE; SELECT quotsel.enable('people'), quotsel.enable('badges')")
    query = "SELECT * FROM people JOIN posts ON author = id JOIN badges ON holder = id"
    for joins in (query, query.replace("author = id", "id = author")):
        assert error(db, joins) <= 1.2 * uncorrected(db, error, joins)


def test_tables_of_one_name_are_sampled_independently(db):
    rows = "SELECT i / 2 AS k FROM generate_series(0, 199999) i"
    setup = f"CREATE SCHEMA other; CREATE TABLE t AS {rows}; CREATE TABLE other.t AS {rows}"
    prepare(db, setup, "t", "other.t")
    assert error(db, "SELECT * FROM t JOIN other.t AS twin USING (k)") < 1.3


def test_a_filter_on_a_unique_side_that_is_mostly_not_sampled(db):
    """Each firm has vans of one model, and nothing in a van's number shows which."""
    setup = """CREATE TABLE van AS SELECT i AS id, abs(hashint4(i)) % 20 AS model, md5(i::text)
        FROM generate_series(1, 3000) i; ALTER TABLE van ADD PRIMARY KEY (id);
    CREATE TABLE trip AS SELECT id AS van_id, model + 100 AS firm
        FROM van, generate_series(1, 30)"""
    prepare(db, setup, "van", "trip")
    for model in range(0, 20, 4):
        where = f"model = {model} AND firm = {model + 100}"
        assert_mended(db, f"SELECT * FROM trip JOIN van ON id = van_id WHERE {where}", within=1.6)


@pytest.mark.parametrize("enabled", [("kinds", "items"), ("kinds",)])
def test_index_probes_are_given_up_only_if_they_lose_when_cached_too(db, enabled):
    setup = """CREATE TABLE kinds AS
            SELECT i AS id, i % 90 AS a, i % 90 AS b, i % 2 AS c, i % 2 AS d
            FROM generate_series(1, 9000) i;
        CREATE TABLE items AS SELECT i % 9000 AS kind, repeat('x', 200) AS pad
            FROM generate_series(1, 63000) i;
        CREATE INDEX ON items (kind); ANALYZE; SET max_parallel_workers_per_gather = 0"""
    prepare(db, setup, *enabled)

    def probes(db, where):
        return bool(
            nodes(plan(db, f"SELECT * FROM kinds JOIN items ON kind = id WHERE {where}"), "Index")
        )

    few, many = "a IN (1, 2) AND b IN (1, 2)", "c = 1 AND d = 1"
    assert uncorrected(db, probes, few)
    assert (probes(db, few), probes(db, many)) == (True, False)
    db.execute("SET quotsel.probe_page_cost = 4")
    assert not probes(db, few)
