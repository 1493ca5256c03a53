"""Filters that reach a key through a subquery, and what a raised estimate does to JIT."""

import pytest

from tests.server.plans import assert_mended, estimate, prepare, uncorrected, value

# Seller 1 has a third of the lines, and person 60 works there.
SELLERS = """
CREATE TABLE sellers AS SELECT generate_series(1, 60) AS id;
ALTER TABLE sellers ADD PRIMARY KEY (id);
CREATE TABLE people AS SELECT i AS id, 'p' || i AS name FROM generate_series(1, 500) i;
CREATE TABLE staff AS SELECT 1 + i % 60 AS seller, i AS person FROM generate_series(1, 500) i;
CREATE TABLE lines AS
SELECT i AS id, 1 + floor(60 * (i * 7919 % 10007 / 10007.0) ^ 4)::int AS seller
FROM generate_series(1, 30000) i"""
ITS_SELLER = "SELECT seller FROM staff WHERE person = 60"
CALENDAR = """
CREATE TABLE days AS SELECT i AS id, 1900 + i / 365 AS year, i / 7 AS week
FROM generate_series(0, 72999) i;
ALTER TABLE days ADD PRIMARY KEY (id);
CREATE TABLE shop AS SELECT day, k
FROM generate_series(98 * 365, 104 * 365 - 1) day, generate_series(1, 20) k;
CREATE TABLE web AS TABLE shop"""


def test_a_frequent_key_that_a_subquery_picks(db):
    prepare(db, SELLERS, "sellers", "people", "staff", "lines")
    for test in (
        "seller IN (SELECT s.id FROM sellers s JOIN staff ON seller = s.id WHERE person = 60)",
        "seller IN (SELECT seller FROM staff JOIN people ON id = person WHERE name = 'p60')",
        f"seller IN ({ITS_SELLER}) OR seller IN (SELECT id FROM sellers WHERE id > 55)",
        f"seller IN ({ITS_SELLER} UNION ALL SELECT id FROM sellers WHERE id = 2)",
        f"seller IN ({ITS_SELLER} UNION SELECT id FROM sellers WHERE id = 2)",
        "EXISTS (SELECT FROM staff WHERE seller = lines.seller AND person = 59) OR id < 10",
        "seller NOT IN (SELECT seller FROM staff WHERE person = 59)",
    ):
        assert_mended(db, f"SELECT * FROM lines WHERE {test}")


def test_a_subquery_under_a_policy_tells_nothing_of_its_keys(db, stranger):
    prepare(db, SELLERS, "staff", "lines")
    db.execute(f"""GRANT SELECT ON staff, lines TO {stranger.info.user};
        ALTER TABLE staff ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON staff USING (true)""")
    for test in (f"seller IN ({ITS_SELLER}) OR id < 0", f"seller IN ({ITS_SELLER} GROUP BY 1)"):
        frequent = f"SELECT * FROM lines WHERE {test}"
        assert estimate(stranger, frequent) == estimate(stranger, frequent.replace("60", "59"))
        assert estimate(db, frequent) > 10 * estimate(db, frequent.replace("60", "59"))


def test_a_long_calendar_of_which_few_days_are_used(db):
    prepare(db, CALENDAR, "days", "shop", "web")
    for rows in (
        "(TABLE shop UNION ALL TABLE web) u JOIN days ON id = day",
        """(SELECT day FROM shop WHERE k < 9 UNION ALL SELECT day FROM web WHERE k > 3) u
            JOIN days ON id = day""",
        "(SELECT day, count(*) FROM shop GROUP BY 1) u JOIN days ON id = day",
        "(SELECT week, k FROM shop JOIN days ON id = day GROUP BY 1, 2) u JOIN days USING (week)",
    ):
        assert_mended(db, f"SELECT * FROM {rows} WHERE year = 2001", within=2)


def test_one_periods_groups_joined_to_the_next(db):
    prepare(
        db,
        """CREATE TABLE t AS SELECT m AS member, m / 100 + k / 2 AS month
        FROM generate_series(0, 7999) m, generate_series(0, 9) k""",
    )
    query = """WITH s AS (SELECT member, month, count(*) FROM t GROUP BY 1, 2)
        SELECT * FROM s a JOIN s b USING (member) WHERE a.month = 40 AND b.month = 41"""
    assert_mended(db, query, within=2.5)


def test_sums_whose_values_go_with_their_groups(db):
    prepare(
        db,
        """CREATE TABLE t AS SELECT i % 2000 AS route,
            round(exp(i % 2000 * 7 % 1000 / 150.0)) AS miles
        FROM generate_series(1, 60000) i""",
    )
    assert_mended(db, "SELECT FROM t GROUP BY route HAVING sum(miles) > 18000", within=2)


def test_a_raised_estimate_does_not_turn_on_jit(db):
    if not value(db, "SELECT pg_jit_available()"):
        pytest.skip("this server has no JIT")
    prepare(db, SELLERS, "staff", "lines")
    query = """SELECT sum(a.id + b.id) FROM lines a JOIN lines b ON a.id % 9 < b.id % 5
        WHERE a.id < 900 AND a.id + 0 < 900 AND a.id * 1 < 900 AND a.id / 1 < 900 AND b.id < 900"""

    def explain(db, query):
        return value(db, f"EXPLAIN (FORMAT JSON) {query}")[0]

    ours, theirs = (
        run["Plan"]["Total Cost"] for run in (explain(db, query), uncorrected(db, explain, query))
    )
    assert ours > 3 * theirs
    db.execute(f"SET jit_above_cost = {ours / 2}")
    assert "JIT" not in explain(db, query)
    db.execute(f"SET jit_above_cost = {ours / 20}")
    assert "JIT" in explain(db, query)
