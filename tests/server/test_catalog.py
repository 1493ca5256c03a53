"""Facts from pg_statistic and statistics objects alone."""

import pytest

from pg_quotsel.solvers.methods import METHODS
from tests.server.plans import (
    CORRELATED,
    PAIR,
    assert_mended,
    error,
    estimate,
    explained,
    prepare,
    uncorrected,
    value,
)

CHAIN = """
CREATE TABLE t AS SELECT i % 30 AS a, i % 30 AS b, i % 30 AS c FROM generate_series(1, 30000) i;
CREATE STATISTICS ab (mcv) ON a, b FROM t; CREATE STATISTICS bc (mcv) ON b, c FROM t"""
CODES = "CREATE TABLE t AS SELECT i % 900 AS x, i % 900 * 7 AS y FROM generate_series(1, 27000) i;"


def sources(db, predicate):
    return {row[0] for row in db.execute("SELECT source FROM quotsel.facts('t', %s)", (predicate,))}


def test_overlapping_objects_are_all_used(db):
    prepare(db, CHAIN, build=False)
    assert_mended(db, "SELECT * FROM t WHERE a = 4 AND b = 4 AND c = 4", within=1.05)
    assert value(db, "SELECT count(*) FROM quotsel._synopses") == 0


def test_a_dependency_outweighs_a_list_that_lacks_the_values(db):
    prepare(db, CODES + "CREATE STATISTICS xy ON x, y FROM t", build=False)
    assert_mended(db, "SELECT * FROM t WHERE x = 801 AND y = 5607")
    assert sources(db, "x = 801 AND y = 5607") == {
        "pg_statistic",
        "mcv",
        "dependencies",
        "ndistinct",
    }


def test_distinct_counts_alone_show_a_dependency(db):
    prepare(db, CODES + "CREATE STATISTICS xy (ndistinct) ON x, y FROM t", build=False)
    assert_mended(db, "SELECT * FROM t WHERE x = 801 AND y = 5607", within=1.5)


def test_a_complete_list_outweighs_a_dependency(db):
    prepare(db, CORRELATED + "; CREATE STATISTICS ab ON a, b FROM t", build=False)
    assert estimate(db, "SELECT * FROM t WHERE a = 3 AND b = 4") == 1
    rows = db.execute("SELECT * FROM quotsel.facts('t', 'a = 3 AND b = 4')").fetchall()
    given, repaired = next(row[2:4] for row in rows if row[1] == "dependencies")
    assert given == pytest.approx(1 / 40, rel=0.01)
    assert repaired < 1 / 20000


def test_statistics_on_expressions(db):
    setup = """CREATE TABLE t AS SELECT i FROM generate_series(1, 30000) i;
        CREATE STATISTICS one (mcv) ON (i % 20), (i % 10) FROM t;
        CREATE STATISTICS two (mcv) ON (i % 10), (i % 5) FROM t"""
    prepare(db, setup, build=False)
    assert_mended(db, "SELECT * FROM t WHERE i % 20 = 13 AND i % 10 = 3 AND i % 5 = 3", within=1.05)
    assert sources(db, "i % 20 = 13 AND i % 10 = 3") == {"expression statistics", "mcv"}


@pytest.mark.parametrize(
    "predicate",
    [
        "a BETWEEN 2 AND 5 AND b > 1 AND b < 6 AND c IN (2, 3, 4, 5)",
        "(a = 1 OR a = 2) AND b IN (1, 2) AND c <> 29 AND c < 3",
    ],
)
def test_ranges_lists_and_alternatives(db, predicate):
    prepare(db, CHAIN, build=False)
    assert_mended(db, f"SELECT * FROM t WHERE {predicate}", within=1.1)


def test_null_in_one_column_decides_another(db):
    prepare(
        db,
        (
            "CREATE TABLE t AS SELECT nullif(i % 8, 0) AS owner, i % 8 = 0 AS free "
            "FROM generate_series(1, 16000) i"
        ),
    )
    assert_mended(db, "SELECT * FROM t WHERE owner IS NULL AND free", within=1.05)


@pytest.mark.parametrize("build", [False, True])
def test_independent_columns_stay_well_estimated(db, build):
    setup = """SELECT setseed(0.1);
        CREATE TABLE t AS SELECT (random() * 20)::int AS a, (random() * 9)::int AS b, random() AS c
        FROM generate_series(1, 30000); CREATE STATISTICS abc ON a, b, c FROM t"""
    prepare(db, setup, build=build)
    queries = [
        f"SELECT * FROM t WHERE a = {n} AND b > {n % 7} AND c < {n / 20}" for n in range(4, 20)
    ]
    ours = sum(error(db, query) for query in queries)
    assert ours <= 1.02 * sum(uncorrected(db, error, query) for query in queries)


def test_a_long_conjunction_is_split(db):
    names = [f"c{i}" for i in range(14)]
    setup = (
        f"CREATE TABLE t AS SELECT {', '.join(f'i % 5 AS {n}' for n in names)} "
        "FROM generate_series(1, 5000) i;"
    )
    setup += "".join(f"CREATE STATISTICS s{i} (mcv) ON c{i}, c{i + 1} FROM t;" for i in range(13))
    prepare(db, setup, build=False)
    query = f"SELECT * FROM t WHERE {' AND '.join(f'{name} = 2' for name in names)}"
    for limit in (2, 10):
        db.execute(f"SET quotsel.max_predicates = {limit}")
        assert_mended(db, query, within=1.1)


def test_more_clauses_than_a_mask_has_bits(correlated):
    many = " AND ".join(f"id % {1000 + n} <> 999" for n in range(80))
    assert_mended(correlated, f"{PAIR} AND {many}", within=1.5)


def test_every_method_plans(db):
    prepare(db, CHAIN + "; CREATE STATISTICS dep (dependencies) ON a, b FROM t", build=False)
    query = "SELECT * FROM t WHERE a = 4 AND b = 5 AND c = 5"
    methods = value(db, "SELECT enumvals FROM pg_settings WHERE name = 'quotsel.method'")
    assert set(methods) == {*METHODS, "none"}
    for method in methods:
        db.execute(f"SET quotsel.method = {method}")
        assert explained(db, query, "method") == [method]
        assert estimate(db, query) < 500


def test_only_the_chosen_columns_are_corrected(db):
    db.execute(CHAIN + "; ANALYZE t")
    db.execute("SELECT quotsel.enable('t', '{a, b}')")
    assert sources(db, "a = 1 AND b = 1") >= {"mcv", "histogram"}
    assert sources(db, "b = 1 AND c = 1") == {"pg_statistic", "histogram"}
    assert value(db, "SELECT columns FROM quotsel.enabled_tables") == ["a", "b"]


@pytest.mark.parametrize("bound", ["a < ALL ('{20, 21, 22}')", "a > ANY ('{20, 21, 22}')"])
def test_a_list_of_bounds_is_no_worse_without_a_synopsis(db, bound):
    prepare(db, f"{CORRELATED}; CREATE STATISTICS s (mcv) ON a, b FROM t", build=False)
    for other in ("b = 3", "b = 33", "b < 30", "c = 1"):
        query = f"SELECT * FROM t WHERE {bound} AND {other}"
        assert error(db, query) <= 1.05 * uncorrected(db, error, query), query


def test_a_few_sampled_rows_do_not_outvote_exact_lists(db):
    setup = """CREATE TABLE t AS SELECT i % 60 AS a, i / 60 % 10 AS b, i % 60 AS c
        FROM generate_series(0, 29999) i; CREATE STATISTICS s (mcv) ON a, b, c FROM t;
        ALTER STATISTICS s SET STATISTICS 1000"""
    prepare(db, setup)
    db.execute("SELECT quotsel.enable('t', sample_rows => 2000)")
    queries = (f"SELECT * FROM t WHERE a = {n} AND b = {n % 10} AND c = {n}" for n in range(60))
    assert max(error(db, query) for query in queries) < 1.2


def test_an_expression_index_outweighs_a_sparse_dictionary(db):
    setup = """CREATE TABLE t AS SELECT i % 4000 || '/' || i AS path
        FROM generate_series(1, 200000) i;
        CREATE INDEX ON t (split_part(path, '/', 1))"""
    prepare(db, setup)
    queries = (f"SELECT * FROM t WHERE split_part(path, '/', 1) = '{n}'" for n in range(20))
    for query in queries:
        assert error(db, query) < max(2, 1.1 * uncorrected(db, error, query))
