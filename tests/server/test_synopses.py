"""Pair histograms and the row sample."""

import pytest

from tests.server.plans import (
    CORRELATED,
    assert_mended,
    count,
    counter,
    error,
    estimate,
    explained,
    prepare,
    value,
)

# Each makes a value from a number.
TYPES = {
    "smallint": "{}::smallint",
    "numeric": "{} / 8.0",
    "real": "{}::real",
    "varchar": "('v' || {})::varchar(9)",
    "char": "{}::char(5)",
    "icu": """(chr(65 + {0} % 2 * 32) || {0}) COLLATE linguistic """,
    "timestamptz": "timestamptz '2021-01-01' + {} * interval '1 day'",
    "interval": "{} * interval '1 hour'",
    "uuid": "md5({}::text)::uuid",
    "inet": "inet '10.0.0.0' + {}",
    "bytea": "int4send({})",
    "name": "{}::text::name",
    "array": "ARRAY[{}, 1]",
    "jsonb": "jsonb_build_object('k', {})",
    "range": "int4range({}, 99)",
    "enum": "(enum_range(NULL::grade))[{} + 1]",
    "domain": "{}::quantity",
    "composite": "ROW({}, 'x')::couple",
}


@pytest.fixture
def linguistic(db):
    """A collation in which "a" comes before "B", if the server has any."""
    candidates = (
        "SELECT oid::regcollation::text FROM pg_collation WHERE collname ~ '^en.(x-icu|US.utf)'"
    )
    for (name,) in db.execute(f"{candidates} LIMIT 1"):
        return db.execute(f"CREATE COLLATION linguistic FROM {name}")
    # Another order than the database's is still another collation.
    return db.execute('CREATE COLLATION linguistic FROM "C"')


def series(columns, rows=30000):
    return f"CREATE TABLE t AS SELECT {columns} FROM generate_series(0, {rows - 1}) i"


def test_constants_that_belong_together_and_that_exclude_each_other(db):
    prepare(
        db,
        series("i / 4000 AS country, i / 80 AS city", 160000)
        + "; CREATE STATISTICS s (dependencies) ON country, city FROM t",
    )
    db.execute("SET quotsel.enabled = off")
    assert estimate(db, "SELECT * FROM t WHERE country = 3 AND city = 1500") > 50
    db.execute("RESET quotsel.enabled")
    assert estimate(db, "SELECT * FROM t WHERE country = 3 AND city = 1500") <= 2
    db.execute("DROP STATISTICS s")
    # Some of these are in a bin that straddles two countries.
    for city in (500, 549, 550, 599, 1234):
        assert_mended(
            db, f"SELECT * FROM t WHERE country = {city // 50} AND city = {city}", within=2
        )


def test_a_code_and_its_hash(db):
    prepare(db, series("i % 1500 AS code, md5((i % 1500)::text) AS digest", 60000))
    assert_mended(db, "SELECT * FROM t WHERE code = 77 AND digest = md5('77')", within=2)


def test_a_point_between_two_columns(db):
    prepare(db, series("i * 16 AS low, i * 16 + 15 AS high"))
    assert_mended(db, "SELECT * FROM t WHERE 200000 BETWEEN low AND high", within=100)


def test_ranges_that_move_together(db):
    prepare(
        db, series("date '2001-01-01' + i / 20 AS sent, date '2001-01-01' + i / 20 + i % 4 AS paid")
    )
    period = "BETWEEN '2002-02-01' AND '2002-04-15'"
    assert_mended(db, f"SELECT * FROM t WHERE sent {period} AND paid {period}")


def test_any_immutable_clause(db):
    prepare(
        db,
        series(
            "i % 12 AS shop, 'S' || i % 12 || '/' || i AS code, "
            "i % 12 + i % 5 AS shelf, nullif(i % 12, 3) AS n"
        ),
    )
    for predicate in (
        "shop = 7 AND code LIKE 'S7/%'",
        "code ~ '^S1.?/.*0$'",
        "shop IN (1, 2) AND shelf NOT IN (7, 8, 9) AND n <= 2",
        "(shop = 1 OR shelf = 15) AND n IN (1, 11)",
        "shop = shelf",
        "shop < shelf - 3 AND shelf > 13",
        "shop % 4 = 3 AND n IS NULL",
        "shop > 8 AND shop % 2 = 1",
        "n IS DISTINCT FROM shop AND shop < 6",
    ):
        assert_mended(db, f"SELECT * FROM t WHERE {predicate}")


def test_any_sortable_type(db, linguistic):
    grades = ", ".join(f"'g{n}'" for n in range(20))
    db.execute(f"""CREATE TYPE grade AS ENUM ({grades}); CREATE TYPE couple AS (n int, s text);
        CREATE DOMAIN quantity AS int CHECK (VALUE >= 0)""")
    columns = ", ".join(f'{form.format("(i % 20)")} AS "{name}"' for name, form in TYPES.items())
    prepare(db, series(f"i % 20 AS k, '{{}}'::json AS unsortable, {columns}", 8000))
    for name, form in TYPES.items():
        constant = value(
            db,
            f"""SELECT format('%L::%s', "{name}", pg_typeof("{name}")) FROM t
                WHERE k = 11 LIMIT 1""",
        )
        assert_mended(db, f'SELECT * FROM t WHERE k = 11 AND "{name}" = {constant}')
        assert (
            error(db, f'SELECT * FROM t WHERE k IN (3, 10, 11) AND "{name}" <= {constant}') < 1.2
        ), form


def test_a_comparison_in_another_collation_or_type(db, linguistic):
    prepare(
        db,
        series(
            """i % 4 AS k, (ARRAY['a', 'B', 'c', 'D'])[i % 4 + 1] COLLATE linguistic AS letter"""
        ),
    )
    assert_mended(db, "SELECT * FROM t WHERE k IN (1, 3) AND letter < 'a' COLLATE \"C\"")
    assert_mended(db, "SELECT * FROM t WHERE 2::bigint > k AND letter < 'c'")


def test_the_sample_sees_what_pairs_cannot(db):
    prepare(db, series("i % 2 AS x, i / 2 % 2 AS y, (i + i / 2) % 2 AS parity"))
    assert value(db, "SELECT pairs FROM quotsel.enabled_tables") == 0
    assert_mended(db, "SELECT * FROM t WHERE x = 1 AND y = 1 AND parity = 0", within=1.1)
    assert estimate(db, "SELECT * FROM t WHERE x = 1 AND y = 1 AND parity = 1") < 5


def test_a_table_larger_than_the_scan(db):
    db.execute("CREATE TABLE t (a int, b int, id int) WITH (fillfactor = 10)")
    prepare(db, "INSERT INTO t SELECT i % 50, i % 50, i FROM generate_series(1, 300000) i")
    assert value(db, "SELECT pg_relation_size('t') / 8192") > 10000
    assert value(db, "SELECT table_rows FROM quotsel._synopses") == pytest.approx(300000, rel=0.03)
    assert_mended(db, "SELECT * FROM t WHERE a = 3 AND b = 3")
    assert (
        max(estimate(db, f"SELECT * FROM t WHERE id = {n} AND a = {n % 50}") for n in range(30))
        <= 2
    )


def test_sizes_keep_to_the_budget(db):
    prepare(
        db,
        series(
            (
                "i, md5(i::text) AS h, i / 3 AS a, i / 5 AS b, repeat(md5(i::text), "
                "20) AS long, repeat('x', 5000) AS wide"
            ),
            20000,
        ),
    )
    sizes = "SELECT synopsis_bytes, sample_rows FROM quotsel.enabled_tables"
    size, rows = db.execute(sizes).fetchone()
    assert size <= 2_000_000
    assert rows <= 4000
    db.execute("SELECT quotsel.enable('t', budget_kb => 100, sample_rows => 300); ANALYZE t")
    size, rows = db.execute(sizes).fetchone()
    assert size <= 100 * 1024
    assert rows <= 300
    assert_mended(db, "SELECT * FROM t WHERE a < 1000 AND b < 600")


def test_a_wide_table_gets_its_dependent_pairs(db):
    columns = [f"abs(hashint8(i * 200 + {n})) % 50 AS c{n}" for n in range(198)]
    prepare(
        db,
        series(
            ", ".join(
                [
                    *columns,
                    "abs(hashint8(i * 200 + 7)) % 50 AS twin",
                    "abs(hashint8(i * 200 + 150)) % 50 / 5 AS tenth",
                ]
            ),
            5000,
        ),
    )
    size, pairs = db.execute("SELECT synopsis_bytes, pairs FROM quotsel.enabled_tables").fetchone()
    assert size <= 2_000_000
    assert 2 <= pairs <= 4
    assert_mended(db, "SELECT * FROM t WHERE c7 = 9 AND twin = 9 AND c150 < 25 AND tenth < 5")


def test_tiny_and_empty_tables(db):
    prepare(db, "CREATE TABLE t (a int, b text, nothing int)")
    assert explained(db, "SELECT * FROM t WHERE a = 1 AND b = 'x'", "method") == [None]
    db.execute("INSERT INTO t SELECT i % 3, i % 3, NULL FROM generate_series(1, 30) i; ANALYZE t")
    assert estimate(db, "SELECT * FROM t WHERE a = 1 AND b = '1' AND nothing IS NULL") == 10
    assert estimate(db, "SELECT * FROM t WHERE a = 1 AND nothing = 1") == 1


def test_a_clause_that_fails_on_a_sampled_value_costs_only_its_own_facts(db):
    prepare(db, CORRELATED)
    query = "SELECT * FROM t WHERE a = 3 AND b = 3 AND 120 / b + 1 > 0"
    before = counter(db, "predicate_error")
    assert estimate(db, query) == pytest.approx(500 / 3, rel=0.05)
    assert counter(db, "predicate_error") == before + 1
    assert count(db, query) == 500
