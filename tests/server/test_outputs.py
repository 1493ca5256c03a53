"""Filters and joins on the outputs of CTEs, subqueries and views."""

import pytest

from tests.server.plans import (
    assert_mended,
    count,
    estimate,
    explained,
    nodes,
    plan,
    prepare,
    uncorrected,
)
from tests.server.test_groups import PLACES, SALES, SHOP

ROWS = "WITH c AS MATERIALIZED (SELECT * FROM t WHERE paid < 5)"
RANKED = "(SELECT *, {} OVER (PARTITION BY country, city ORDER BY at) AS n FROM t) s"
YEARLY = f"""WITH totals AS (
    SELECT name, year, 'small' AS kind, sum(paid) AS paid FROM {SALES} WHERE paid < 5 GROUP BY 1, 2
    UNION ALL
    SELECT name, year, 'large', sum(paid) FROM {SALES} WHERE paid >= 5 GROUP BY 1, 2)"""


@pytest.mark.parametrize(
    "query",
    [
        f"{ROWS} SELECT * FROM c WHERE country = 7 AND city = 207",
        f"{ROWS} SELECT * FROM c WHERE paid = 1 AND at::date < '2024-01-05'",
        f"{ROWS} SELECT * FROM c a JOIN c b USING (country, street) WHERE a.id < 300",
        f"{ROWS} SELECT DISTINCT country, city FROM c",
        f"{ROWS}, d AS MATERIALIZED (TABLE c) SELECT * FROM d WHERE country = 7 AND city = 207",
        "SELECT * FROM (SELECT * FROM t LIMIT 30000) s WHERE country = 7 AND city = 207",
        "SELECT DISTINCT country, city FROM (TABLE t UNION ALL SELECT * FROM t WHERE paid = 1) s",
        """WITH c AS MATERIALIZED (SELECT country, city FROM t UNION SELECT country, city FROM t)
            SELECT * FROM c WHERE country = 7 AND city < 200""",
        """WITH c AS MATERIALIZED (SELECT city, count(*) AS n FROM t GROUP BY 1)
            SELECT * FROM c WHERE n > 100 AND city < 100""",
        f"SELECT * FROM {RANKED.format('row_number()')} WHERE n = 1",
        f"SELECT * FROM {RANKED.format('rank()')} WHERE n <= 3",
        f"SELECT * FROM {RANKED.format('row_number()')} WHERE n > 1",
        """SELECT * FROM t JOIN (SELECT country, city, max(id) AS id FROM t GROUP BY 1, 2) newest
            USING (country, city, id)""",
    ],
)
def test_what_lies_behind_an_output(db, query):
    prepare(db, PLACES)
    assert_mended(db, query, within=1.4)


def test_a_union_of_grouped_joins_is_joined_to_itself_by_hashing(db):
    prepare(db, SHOP, "day", "buyer", "sale")
    query = f"""{YEARLY} SELECT * FROM totals a JOIN totals b USING (name) JOIN totals c
        USING (name)
        WHERE (a.kind, a.year, b.kind, b.year, c.kind, c.year) = ('small', 50, 'small', 51,
        'large', 52)
        AND a.paid > 0"""
    assert_mended(db, query, within=2)
    assert uncorrected(db, plan, query)["Node Type"] == "Nested Loop"
    ours = plan(db, query)
    assert ours["Node Type"] != "Nested Loop"
    assert all(1500 < scan["Plan Rows"] < 3500 for scan in nodes(ours, "CTE Scan"))


def test_explain_and_inject_an_output(db):
    prepare(db, PLACES)
    query = f"{ROWS} SELECT * FROM c WHERE country = 7 AND city = 207"
    rows = explained(db, query, "(relation, postgres_rows, quotsel_rows)::text")
    assert rows[-1] == f"(c,{uncorrected(db, estimate, query)},{estimate(db, query)})"
    db.execute("SELECT quotsel.inject('{c}', 7)")
    assert estimate(db, query) == 7


def test_a_security_barrier_hides_what_is_behind_it(db, stranger):
    prepare(db, PLACES)
    db.execute(f"""CREATE VIEW v WITH (security_barrier) AS SELECT * FROM t LIMIT 30000;
        GRANT SELECT ON v TO {stranger.info.user}""")
    for query in (
        "SELECT * FROM v WHERE country = 7 AND city = 207",
        "SELECT DISTINCT city FROM v",
    ):
        assert estimate(stranger, query) == uncorrected(stranger, estimate, query)


@pytest.mark.parametrize(
    "query",
    [
        """WITH RECURSIVE r AS (SELECT id FROM t WHERE id = 1
            UNION SELECT id + 1 FROM r WHERE id < 5) SELECT DISTINCT id FROM r WHERE id > 2""",
        f"{ROWS} SELECT DISTINCT c FROM c WHERE c IS NOT NULL AND random() < 2 AND id < 9",
        """WITH c AS MATERIALIZED (SELECT 0 AS z, id FROM t WHERE id < 0)
            SELECT FROM c WHERE 1 / z = 1""",
        """SELECT DISTINCT x FROM (SELECT generate_series(1, paid) AS x FROM t OFFSET 0) s
            WHERE x > 1""",
        "SELECT city FROM t UNION SELECT 1.5 UNION SELECT id::int8 FROM t WHERE false",
        """SELECT DISTINCT n FROM t, LATERAL (SELECT count(*) AS n FROM t u WHERE u.id = t.id
            GROUP BY t.city HAVING count(*) > t.paid) s WHERE n > 0 AND id < 9""",
    ],
)
def test_odd_subqueries_run_as_before(db, query):
    prepare(db, PLACES)
    assert explained(db, query, "relation")
    assert count(db, query) == uncorrected(db, count, query)


def test_a_rank_in_an_outer_joins_condition_keeps_every_row(db):
    prepare(db, PLACES)
    query = f"SELECT FROM {RANKED.format('rank()')} LEFT JOIN t ON t.id = s.id AND n <= 1"
    assert estimate(db, query) == pytest.approx(60000, rel=0.05)


def test_an_expression_that_grows_with_each_level_is_given_up(db):
    prepare(db, PLACES)
    steps = [
        f"c{n + 1} AS MATERIALIZED (SELECT {'+'.join('x' * 60)} AS x FROM c{n})" for n in range(6)
    ]
    query = f"WITH c0 AS (SELECT paid AS x FROM t), {', '.join(steps)} SELECT FROM c6 WHERE x = 1"
    db.execute("SET statement_timeout = '20s'")
    assert estimate(db, query) == uncorrected(db, estimate, query)


def test_the_cte_of_a_set_operation_under_the_genetic_optimizer(db):
    prepare(db, f"{PLACES}; CREATE TABLE u AS TABLE t; SET geqo_threshold = 2")
    query = """WITH m AS MATERIALIZED (SELECT u.* FROM t JOIN u USING (id))
        SELECT a.id FROM m, u a, u b, u c WHERE (m.city, m.street, m.paid) = (a.id, b.id, c.id)
        GROUP BY a.id, m.city, m.street UNION SELECT 1"""
    assert estimate(db, query) >= 1
