"""GROUP BY, HAVING, DISTINCT, set operations and window partitions."""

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

# A street lies in one city, and a city in one country. Each visitor has three rows, but a few many.
PLACES = """CREATE TABLE t AS SELECT i AS id, i % 50 AS country, i % 500 AS city,
    i % 2000 AS street, timestamp '2024-01-01' + i * interval '1 min' AS at, i % 7 AS paid,
    CASE WHEN i % 4 = 0 THEN -(i / 4 % 30) ELSE i / 4 END AS visitor
    FROM generate_series(1, 60000) i"""
SHOP = """
CREATE TABLE day AS SELECT i AS id, i / 365 AS year, i / 7 AS week FROM generate_series(0, 36499) i;
CREATE TABLE buyer AS SELECT i AS id, 'name ' || i AS name, i % 40 AS town, i % 4 AS region
    FROM generate_series(0, 4999) i;
CREATE TABLE sale AS SELECT 18250 + abs(hashint4(i / 10)) % 1095 AS day,
    abs(hashint4(-i / 10)) % 5000 AS buyer, i % 9 AS paid FROM generate_series(1, 90000) i;
ALTER TABLE day ADD PRIMARY KEY (id); ALTER TABLE buyer ADD PRIMARY KEY (id)"""
SALES = "sale JOIN day ON day = day.id JOIN buyer ON buyer = buyer.id"


@pytest.fixture
def places(db):
    prepare(db, PLACES)
    return db


@pytest.mark.parametrize(
    "query",
    [
        "SELECT count(*) FROM t GROUP BY country, city, street",
        "SELECT DISTINCT country, city FROM t",
        "SELECT DISTINCT ON (country, city) * FROM t",
        "SELECT DISTINCT city FROM t WHERE country = 7",
        "SELECT DISTINCT country FROM t WHERE country IN (1, 2, 3)",
        "SELECT DISTINCT city FROM t WHERE street < 100 AND paid = 1",
        "SELECT FROM t GROUP BY date_trunc('day', at)",
        "SELECT FROM t GROUP BY at::date, paid > 3, street / 1000",
        "SELECT FROM t GROUP BY street - city",
        "SELECT FROM t GROUP BY ROLLUP (country, city, street)",
        "SELECT DISTINCT country FROM t GROUP BY country, street",
        "SELECT country, city FROM t UNION SELECT country, city FROM t WHERE paid = 1",
        "SELECT country, city FROM t INTERSECT SELECT country, city FROM t WHERE paid = 1",
        "SELECT country, city FROM t EXCEPT SELECT country, city FROM t WHERE id < 0",
    ],
)
def test_groups_of_one_table(places, query):
    assert_mended(places, query)


@pytest.mark.parametrize(
    "having",
    [
        "GROUP BY street HAVING count(*) > 10",
        "GROUP BY street HAVING count(*) BETWEEN 20 AND 40",
        "GROUP BY street HAVING sum(paid) > 0",
        "GROUP BY city HAVING sum(paid) < 500",
        "GROUP BY visitor HAVING count(*) > 100",
    ],
)
def test_having(places, having):
    assert_mended(places, f"SELECT FROM t {having}", within=1.6)


def test_looking_for_duplicates_that_are_few(db):
    prepare(db, "CREATE TABLE t AS SELECT i % 58000 AS code FROM generate_series(1, 60000) i")
    assert_mended(db, "SELECT FROM t GROUP BY code HAVING count(*) > 1", within=2)


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT FROM {SALES} GROUP BY year",
        f"SELECT FROM {SALES} GROUP BY year, town, region",
        f"SELECT FROM {SALES} GROUP BY name, town, week",
        f"SELECT FROM {SALES} WHERE year = 51 GROUP BY sale.day, week, year",
        f"SELECT FROM {SALES} WHERE town = 3 GROUP BY name, year",
    ],
)
def test_groups_over_joins(db, query):
    prepare(db, SHOP, "day", "buyer", "sale")
    assert_mended(db, query, within=1.7)


@pytest.mark.parametrize("key", ["CASE WHEN i % 10 < 8 THEN i % 300 ELSE i END", "i / 20"])
def test_a_skewed_or_clustered_key_in_a_table_larger_than_the_scan(db, key):
    # Rows so wide that the scan reads only some of the pages.
    prepare(
        db,
        f"""CREATE TABLE t WITH (fillfactor = 10) AS SELECT {key} AS k
        FROM generate_series(1, 900000) i; CREATE TABLE u AS SELECT DISTINCT k FROM t; ANALYZE u""",
    )
    assert_mended(db, "SELECT DISTINCT k FROM t", within=1.15)
    # PostgreSQL's own formulas use the count, here for a table that is not enabled.
    semi = "SELECT * FROM u WHERE k IN (SELECT k FROM t)"
    assert estimate(db, semi) == pytest.approx(estimate(db, "SELECT DISTINCT k FROM t"), rel=0.25)

    db.execute("ALTER TABLE t ALTER k SET (n_distinct = 77); ANALYZE t")
    assert estimate(db, semi) == 77


def test_the_method_and_its_cost_follow(places):
    query = "SELECT FROM t GROUP BY date_trunc('day', at)"
    places.execute("SET work_mem = 64")
    ours = plan(places, query)
    assert (ours["Strategy"], ours["Planned Partitions"]) == ("Hashed", 0)
    assert uncorrected(places, plan, query).get("Planned Partitions") != 0


def test_workers_and_partitions(db):
    setup = """CREATE TABLE t (id int, a int, b int) PARTITION BY HASH (id);
        CREATE TABLE p0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE p1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        INSERT INTO t SELECT i, i % 50, i % 500 FROM generate_series(1, 60000) i;
        SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0"""
    prepare(db, setup)
    query = "SELECT count(*) FROM t GROUP BY a, b"
    assert nodes(plan(db, query), "Gather")
    assert_mended(db, query)
    db.execute("SET enable_partitionwise_aggregate = on")
    assert_mended(db, query)
    assert value(db, "SELECT rows FROM quotsel.learn(%s) WHERE conjunct ~ 'GROUP BY'", query) == 500


def test_distinct_counts_that_contradict_each_other_are_repaired(db):
    setup = """CREATE TABLE t AS SELECT CASE WHEN i % 10 < 8 THEN i % 300 ELSE i END AS a,
        i % 2 AS b
        FROM generate_series(1, 400000) i; CREATE STATISTICS s (ndistinct) ON a, b FROM t"""
    prepare(db, setup)
    query = "SELECT DISTINCT a, b FROM t"
    assert_mended(db, query)
    facts = {fact["source"]: fact for fact in explained(db, query, "facts")[-1]}
    assert facts["ndistinct"]["quotient"] > 2
    assert facts["sample"]["quotient"] < 1.3
    assert explained(db, query, "algorithm")[-1] == "pdhgmp"


def test_explain_inject_learn_and_feedback(places, connect):
    db, query = places, "SELECT count(*) FROM t WHERE paid = 1 GROUP BY id / 3, country % 2"
    columns = "relation, aliases, postgres_rows, quotsel_rows, count_query"
    *_, row = db.execute(f"SELECT {columns} FROM quotsel.explain(%s)", (query,))
    theirs = uncorrected(db, estimate, query)
    assert row[:4] == ("t (group by)", ["t", "(group by)"], theirs, estimate(db, query))
    assert value(db, row[4]) == count(db, query)

    db.execute("SELECT quotsel.inject(%s, 77)", (row[1],))
    assert estimate(db, query) == 77
    db.execute("SELECT quotsel.clear_injections()")
    db.execute("SELECT quotsel.learn(%s)", (query,))
    assert error(db, query) == 1
    assert explained(db, query, "method")[-1] == "learnt"

    db.execute("ALTER TABLE t ADD late int; UPDATE t SET late = id % 9")
    other = connect()
    other.execute("SET quotsel.feedback_rate = 1")
    with db.transaction():
        # The worker stores counts, and cannot rebuild the synopsis meanwhile.
        db.execute("LOCK quotsel._synopses IN EXCLUSIVE MODE")
        other.execute("SELECT DISTINCT late FROM t")
        eventually(lambda: estimate(other, "SELECT DISTINCT late FROM t") == 9)


def test_groups_keep_to_the_rules_of_privacy_and_time(places, stranger):
    db, query = places, "SELECT DISTINCT country, city FROM t"
    theirs = uncorrected(db, estimate, query)
    db.execute(f"""GRANT SELECT ON t TO {stranger.info.user}; ALTER TABLE t ENABLE ROW
        LEVEL SECURITY;
        CREATE POLICY p ON t USING (true)""")
    assert estimate(stranger, query) == theirs
    db.execute("SET quotsel.max_planning_time = 0")
    assert estimate(db, query) == theirs
    db.execute("RESET quotsel.max_planning_time; SELECT quotsel.enable('t', '{country}')")
    assert estimate(db, query) > 5000


def test_an_expression_that_fails_or_hangs_counts_as_its_columns(places):
    places.execute("""CREATE FUNCTION stuck(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN LOOP END LOOP; END'""")
    assert estimate(places, "SELECT FROM t GROUP BY stuck(city), country") == 500
    assert estimate(places, "SELECT FROM t WHERE id < 0 OR city > 0 GROUP BY 9 / city") <= 500
