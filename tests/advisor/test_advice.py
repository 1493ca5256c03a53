"""The advice is judged by PostgreSQL's own estimates once it has been taken."""

import re

import pytest

PAIR = "SELECT * FROM orders WHERE a = 1 AND b = 1"


@pytest.fixture
def mends(advise, take, error):
    """Checks that the advice mends each query, and that no more is advised afterwards."""

    def check(*queries, options=()):
        assert min(map(error, queries)) > 3
        outcome = advise(";\n".join(queries), *options)
        assert outcome.status == 0, outcome
        take(outcome)
        assert max(map(error, queries)) < 2, outcome.out
        assert advise(";\n".join(queries), *options).statements == []
        return outcome

    return check


def test_three_dependent_columns_get_one_object(mends):
    outcome = mends(
        f"{PAIR} AND x < 5",
        "SELECT * FROM orders WHERE b = 2 AND c = '2'",
        "SELECT * FROM orders WHERE a IN (3, 4) AND c IN ('3', '4') AND y > 2",
    )
    assert outcome.created == ["(dependencies, mcv) ON a, b, c FROM public.orders"]
    assert outcome.statements[-1] == "ANALYZE public.orders;"
    assert "Helps 3 statements" in outcome.comments
    assert "line 2: error 50 before, 1 after." in outcome.comments


def test_independent_columns_get_nothing(advise, db):
    # PostgreSQL is ten times off on these groups, and the skew makes its filters off too.
    db.execute("""CREATE TABLE loose AS SELECT (random() * 500)::int AS p,
        (random() * 500)::int AS q, (1 / (random() + 0.001))::int AS r
        FROM generate_series(1, 20000); ANALYZE loose""")
    queries = [f"SELECT * FROM orders WHERE a = {n} AND x = {n} AND y = {n}" for n in range(9)]
    queries += [f"SELECT * FROM loose WHERE p < 200 AND r = {n}" for n in range(1, 400, 20)]
    outcome = advise(";".join([*queries, "SELECT p, q FROM loose GROUP BY 1, 2", "SELECT 1"]))
    assert (outcome.status, outcome.statements) == (0, [])
    assert outcome.comments.startswith("Nothing to advise")


@pytest.mark.parametrize(
    ("columns", "query", "expected"),
    [
        ("n % 5000 AS p, n % 5000 / 10 AS q", "* FROM t WHERE p = 70 AND q = 7", "(dependencies)"),
        ("n % 25 AS p, n % 25 + n / 25 % 8 AS q", "* FROM t WHERE p > 18 AND q < 21", "(mcv)"),
        ("n % 50 AS p, n % 50 AS q, n % 3 AS r", "p, q, r FROM t GROUP BY 1, 2, 3", "ON p, q FROM"),
        ("n % 50 AS p, n % 50 AS q", "DISTINCT p, q FROM t", "(ndistinct)"),
        ("'U' || n % 9 AS p", "* FROM t WHERE lower(p) = 'u7'", "ON (lower(p))"),
        ("n AS p", "p / 1000 FROM t GROUP BY 1", "ON (p / 1000)"),
        ("n % 40 = 0 AS p, nullif(n % 40, 0) AS q", "* FROM t WHERE p AND q IS NULL", "mcv"),
        ("n % 9 p, n / 9 % 9 q, (n + n / 9) % 9 r", "* FROM t WHERE (p,q,r) = (1,2,3)", "p, q, r"),
        (
            "jsonb_build_object('k', n % 20) AS p, n % 20 AS q",
            "* FROM t WHERE p ->> 'k' = '3' AND q = 3",
            "ON q, (p ->> 'k'::text)",
        ),
    ],
)
def test_the_kind_fits_the_use(db, mends, columns, query, expected):
    db.execute(f"CREATE TABLE t AS SELECT {columns} FROM generate_series(1, 60000) n; ANALYZE t")
    (created,) = mends(f"SELECT {query}").created
    assert expected in created


def test_an_object_whose_list_is_too_short_gets_a_higher_target(db, mends):
    db.execute("""CREATE TABLE t AS SELECT n % 300 AS p, n % 300 + n / 300 % 2 AS q
        FROM generate_series(1, 30000) n;
        CREATE STATISTICS short (mcv) ON p, q FROM t; ANALYZE t""")
    outcome = mends(*(f"SELECT * FROM t WHERE p = {n} AND q = {n}" for n in (170, 230, 290)))
    assert outcome.statements[0] == "ALTER STATISTICS public.short SET STATISTICS 1000;"
    assert outcome.created == []


def test_an_object_that_was_never_built_needs_only_analyze(db, mends):
    db.execute("CREATE STATISTICS unbuilt ON a, b FROM orders")
    assert mends(PAIR).statements == ["ANALYZE public.orders;"]


def test_an_object_of_another_kind_is_not_enough(db, mends):
    db.execute("CREATE STATISTICS orders_a_b_stat (ndistinct) ON a, b FROM orders; ANALYZE orders")
    assert len(mends(PAIR).created) == 1


def test_filters_go_to_the_partitions_and_groups_to_their_parent(db, mends):
    db.execute("""
        CREATE TABLE t (m int, p int, q int) PARTITION BY LIST (m);
        ALTER DEFAULT PRIVILEGES REVOKE SELECT ON TABLES FROM viewer;
        CREATE TABLE t0 PARTITION OF t FOR VALUES IN (0);
        CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1);
        CREATE TABLE t2 PARTITION OF t FOR VALUES IN (2);
        CREATE TABLE empty PARTITION OF t FOR VALUES IN (3);
        INSERT INTO t SELECT n % 3, n % 40, CASE n % 3 WHEN 2 THEN n / 120 % 4 ELSE n % 40 END
        FROM generate_series(1, 30000) n; ANALYZE t""")
    outcome = mends(
        "SELECT * FROM t WHERE m = 0 AND p = 9 AND q = 9", "SELECT DISTINCT p, q FROM t"
    )
    kinds = {each.split(".")[-1]: each.split(" ON")[0] for each in outcome.created}
    for_filters = dict.fromkeys(["t0", "t1", "empty"], "(dependencies, mcv)")
    assert kinds == {**for_filters, "t": "(ndistinct)"}
    assert [each for each in outcome.statements if "ANALYZE" in each] == ["ANALYZE public.t;"]


def test_n_distinct_is_set_where_analyze_misses_the_rare_values(db, mends):
    db.execute("""CREATE TABLE t AS SELECT CASE WHEN n % 10 > 0 THEN n % 300 ELSE n END AS p
        FROM generate_series(1, 400000) n; ANALYZE t""")
    assert "SET (n_distinct = -0.1);" in mends("SELECT DISTINCT p FROM t").statements[0]


def test_the_sample_keeps_to_its_budget(db, advise):
    db.execute("""CREATE TABLE t AS SELECT n % 20 AS p, n % 20 AS q, repeat('x', 200) AS pad
        FROM generate_series(1, 60000) n; ANALYZE t""")
    outcome = advise("SELECT * FROM t WHERE p = 1 AND q = 1", "--sample-rows=2000")
    rows, pages = re.search(r"Sampled (\S+) rows from about (\d+) pages", outcome.out).groups()
    assert (int(rows.replace(",", "")), pages) == (pytest.approx(2000, rel=0.1), "200")
    assert len(outcome.created) == 1


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE orders SET x = 0 WHERE a = 1 AND b = 1",
        "WITH d AS (DELETE FROM orders WHERE a = 1 AND b = 1 RETURNING *) TABLE d",
        f"MERGE INTO orders o USING ({PAIR}) s ON o.id = s.id WHEN MATCHED THEN DELETE",
        f"INSERT INTO orders {PAIR}",
        f"{PAIR} FOR UPDATE",
        "SELECT * FROM firsts WHERE b = 1",
        "SELECT * FROM orders o JOIN orders p USING (a) WHERE p.a = 1 AND o.b = 1",
        "SELECT * FROM orders WHERE a = $1 AND b = ANY ($2) AND x < $3",
        "PREPARE p AS SELECT * FROM orders WHERE a = $1 AND b = $2; EXECUTE p (1, 1)",
        "SELECT (SELECT count(*) FROM orders WHERE a = n AND b = n) FROM generate_series(1, 9) n",
    ],
)
def test_a_reader_finds_the_filter_in(db, advise, statement):
    db.execute("CREATE VIEW firsts AS SELECT * FROM orders WHERE a = 1; CREATE INDEX ON orders (a)")
    outcome = advise(statement)
    assert outcome.status == 0
    assert [each.split(" ON ")[1] for each in outcome.created] == ["a, b FROM public.orders"]


def test_an_export_with_no_values_gets_advice_for_generic_plans_too(db, advise, take):
    take(advise('query,calls\n"SELECT * FROM orders WHERE a = $1 AND c = $2",9\n', name="top.csv"))
    db.execute("SET plan_cache_mode = force_generic_plan")
    db.execute("PREPARE p AS SELECT * FROM orders WHERE a = $1 AND c = $2")
    [([explained],)] = db.execute("EXPLAIN (FORMAT JSON) EXECUTE p (1, '1')")
    assert explained["Plan"]["Plan Rows"] == 200


def test_names_stay_text(db, mends):
    table, columns = '"t""\n; DROP TABLE orders; --"', ['"é %s :x"', '"\x1b[2J\\"', '"order"']
    db.execute(f"""CREATE TABLE {table} ({", ".join(columns)}) AS SELECT a, b, a FROM orders;
        ANALYZE {table}""")
    outcome = mends(f"SELECT * FROM {table} WHERE {' AND '.join(f'{c} = 1' for c in columns)}")
    assert outcome.out.replace("\n", "").isprintable() and "\x1b" not in outcome.err
    assert db.execute("SELECT count(*) FROM orders").fetchone() == (10000,)


def test_an_expression_keeps_its_meaning_under_any_search_path(db, mends):
    db.execute("""CREATE FUNCTION parity(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN n % 2; END'""")
    assert mends("SELECT * FROM orders WHERE parity(id) = 1").created


def test_an_expression_that_fails_on_some_rows_is_not_advised(db, advise, take):
    db.execute("UPDATE orders SET c = 'none' WHERE id = 77; ANALYZE orders")
    outcome = advise(f"{PAIR} AND c::int = 1 AND random() < 2 AND now() - interval '1 day' < now()")
    assert [each.split(" ON ")[1] for each in outcome.created] == ["a, b FROM public.orders"]
    take(outcome)


def test_it_says_what_only_the_extension_would_mend(advise):
    queries = [
        "SELECT * FROM orders WHERE a < b",
        "SELECT * FROM orders o JOIN orders p USING (a, b)",
        "SELECT * FROM orders WHERE x = 1 ORDER BY id LIMIT 1",
        "SELECT a FROM orders GROUP BY a HAVING sum(x) > 9",
        "WITH c AS MATERIALIZED (TABLE orders) SELECT * FROM c WHERE a = 1",
    ]
    outcome = advise(";\n".join(queries))
    assert outcome.statements == [] and "only the extension" in outcome.comments
    for line, kind in enumerate(["A filter that", "A join", "A LIMIT", "HAVING", "CTE"], start=1):
        assert re.search(rf"{kind}[^:]*: 1 statement\. +\S+, line {line} ", outcome.comments)


def test_what_cannot_be_read_is_named_and_the_rest_goes_on(db, advise):
    db.execute("""CREATE TABLE fenced AS TABLE orders; ALTER TABLE fenced ENABLE ROW LEVEL SECURITY;
        CREATE POLICY few ON fenced USING (id < 900);
        CREATE TABLE secret AS TABLE orders; REVOKE ALL ON secret FROM viewer""")
    others = [PAIR.replace("orders", name) for name in ("fenced", "secret", "missing")]
    outcome = advise(";\n".join([PAIR, *others]))
    assert (outcome.status, len(outcome.created)) == (3, 1)
    for reason in ("a policy hides", "line 3: permission denied", "line 4: relation"):
        assert reason in outcome.comments
    outcome = advise(others[-1])
    assert (outcome.status, outcome.out) == (1, "") and '"missing" does not exist' in outcome.err
