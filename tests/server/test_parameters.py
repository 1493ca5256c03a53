"""Values that are not known while planning, and prepared statements on skewed columns."""

import psycopg
import pytest

from tests.server.plans import (
    assert_mended,
    count,
    estimate,
    explained,
    pages,
    prepare,
    uncorrected,
    value,
)
from tests.server.test_groups import PLACES

TENANTS = """CREATE TABLE t AS SELECT i AS id, i % 1000 AS even, i % 3 AS kind,
        CASE WHEN i % 20 = 0 THEN 1 ELSE 2 + i % 30011 END AS tenant, repeat('x', 100) AS filler
    FROM generate_series(1, 120000) i;
    ALTER TABLE t ADD PRIMARY KEY (id); CREATE INDEX ON t (tenant); CREATE INDEX ON t (even);
    SET max_parallel_workers_per_gather = 0"""
LATEST = "SELECT * FROM t WHERE tenant = $1 ORDER BY id DESC LIMIT 10"


@pytest.fixture
def tenants(db):
    prepare(db, TENANTS)
    return db


def generic_plans(db, query, argument="{}"):
    """Run a new prepared statement with ordinary values, and count its generic plans."""
    db.execute(f"DEALLOCATE ALL; PREPARE q AS {query}")
    for n in range(3, 13):
        db.execute(f"EXECUTE q({argument.format(n)})")
    return value(db, "SELECT generic_plans FROM pg_prepared_statements WHERE name = 'q'")


def test_dependent_columns_are_dependent_whatever_their_values(db):
    prepare(db, PLACES)
    pair = "SELECT * FROM t WHERE country = {} AND city = {}"
    assert_mended(db, pair.format("(SELECT 7)", "(SELECT 207)"))
    assert_mended(db, pair.format("(SELECT 7)", "(SELECT 207) AND street = (SELECT 707)"))
    assert_mended(db, pair.format("(SELECT 7)", "(SELECT 207) AND paid < 3"))

    db.execute(f"SET plan_cache_mode = force_generic_plan; PREPARE q AS {pair.format('$1', '$2')}")
    assert estimate(db, "EXECUTE q(7, 207)") == pytest.approx(120, rel=0.05)
    assert explained(db, pair.format("$1", "$2"), "quotsel_rows") == [pytest.approx(120, rel=0.05)]


def test_independent_columns_stay_so(db):
    prepare(db, PLACES)
    query = "SELECT * FROM t WHERE paid = (SELECT 1) AND city = (SELECT 207)"
    assert estimate(db, query) == pytest.approx(count(db, query), rel=0.2)


@pytest.mark.parametrize(
    ("query", "argument"),
    [
        (LATEST, "{}"),
        ("SELECT * FROM t a JOIN t b ON b.id = a.even WHERE a.tenant = $1", "{}"),
        (
            "SELECT count(filler) FROM t WHERE even = ANY ($1)",
            "'{{{0}, 1, 2, 3, 4, 5, 6, 7, 8, 9}}'",
        ),
        ("SELECT * FROM t WHERE kind = 1 AND id % 9999 = ANY ($1) AND even = ANY ($1)", "'{{{}}}'"),
    ],
)
def test_custom_plans_are_kept_where_values_change_the_plan(tenants, query, argument):
    assert generic_plans(tenants, query, argument) == 0
    assert "custom plans are kept" in str(explained(tenants, query, "note"))


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM t WHERE id = $1",
        "SELECT * FROM t WHERE id = $1 AND tenant = $1",
        "SELECT * FROM t WHERE even = $1",
        "SELECT * FROM t WHERE even = $1 ORDER BY filler LIMIT 5",
        "UPDATE t SET kind = 0 WHERE id = $1",
    ],
)
def test_others_still_go_generic(tenants, query):
    assert generic_plans(tenants, query) == 5


def test_the_huge_tenant_gets_its_own_plan(tenants):
    def huge(db, query):
        generic_plans(db, query)
        return pages(db, "EXECUTE q(1)")

    assert huge(tenants, LATEST) < 20 < 1000 < uncorrected(tenants, huge, LATEST)


def test_a_rare_value_after_common_ones(db):
    setup = """CREATE TABLE t AS SELECT i AS id, CASE WHEN i % 5000 = 0 THEN 99 ELSE i % 2
        END AS state
        FROM generate_series(1, 120000) i; CREATE INDEX ON t (state); CREATE INDEX ON t (id);
        ALTER TABLE t ALTER state SET STATISTICS 400"""
    prepare(db, setup)
    query = "SELECT * FROM t WHERE state = $1 ORDER BY id LIMIT 20"
    assert generic_plans(db, query, "{} % 2") == 0
    db.execute("SET quotsel.keep_custom_plans = off")
    assert generic_plans(db, query, "{} % 2") == 5


def test_plan_cache_mode_keeps_its_meaning(tenants):
    tenants.execute("SET plan_cache_mode = force_generic_plan")
    assert generic_plans(tenants, LATEST) == 10
    assert value(tenants, "EXPLAIN (FORMAT JSON) EXECUTE q(1)")[0]["Plan"]["Total Cost"] < 1000
    tenants.execute("SET plan_cache_mode = force_custom_plan")
    assert generic_plans(tenants, "SELECT * FROM t WHERE id = $1") == 0


def test_psycopgs_automatic_prepared_statements(tenants, connect):
    client = connect()
    client.prepare_threshold = 2
    for n in range(3, 23):
        client.execute(LATEST.replace("$1", "%s"), (n,))
        client.execute("SELECT * FROM t WHERE id = %s", (n,))
    listing = "SELECT generic_plans > 0 FROM pg_prepared_statements ORDER BY statement ~ 'tenant'"
    assert client.execute(listing, prepare=False).fetchall() == [(True,), (False,)]


def test_plpgsql(tenants):
    def huge(db, _):
        db.execute(f"""CREATE OR REPLACE FUNCTION latest(who int) RETURNS SETOF t LANGUAGE plpgsql
            AS 'BEGIN RETURN QUERY {LATEST.replace("$1", "who")}; END'""")
        db.execute("SELECT latest(n) FROM generate_series(3, 12) n; SELECT latest(1)")
        return pages(db, "SELECT * FROM latest(1)")

    assert huge(tenants, None) < 20 < 1000 < uncorrected(tenants, huge, None)


def test_a_users_function_never_sees_a_value_that_was_not_given(tenants, notices):
    tenants.execute("""CREATE FUNCTION loud(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '%', n; RETURN n; END $$""")
    generic_plans(tenants, "SELECT loud($1) FROM t WHERE tenant = $1 ORDER BY id DESC LIMIT 10")
    assert set(notices) == set(map(str, range(3, 13)))


def test_explain_takes_execute(tenants):
    db = tenants
    db.execute(f"PREPARE q AS {LATEST}")
    assert explained(db, "EXECUTE q(0 + 1)", "quotsel_rows") == [pytest.approx(6000, rel=0.1)]
    assert explained(db, "EXECUTE q(1)", "note") == [
        "custom plans are kept, since the most common value for tenant gets another plan"
    ]
    for statement, fault in (
        ("EXECUTE missing", psycopg.errors.InvalidSqlStatementName),
        ("EXECUTE q", psycopg.errors.SyntaxError),
        ("EXECUTE q(now())", psycopg.errors.DatatypeMismatch),
    ):
        with pytest.raises(fault):
            explained(db, statement, "note")
