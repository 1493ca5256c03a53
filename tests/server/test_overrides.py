"""Row counts from outside. An estimator needs only the library, and not the extension."""

import contextlib

import psycopg
import pytest

from tests.server.plans import (
    CORRELATED,
    PAIR,
    UNCORRECTED,
    count,
    error,
    estimate,
    nodes,
    plan,
    uncorrected,
)

ORACLE = """
CREATE FUNCTION oracle(aliases text[], count_query text, planner_rows float8) RETURNS float8
STRICT LANGUAGE plpgsql AS 'DECLARE n float8; BEGIN EXECUTE count_query INTO n; RETURN n; END'"""
JOIN = (
    "SELECT * FROM t x JOIN t y ON x.id = y.id AND x.a = y.b JOIN t z ON z.id = y.c "
    "WHERE x.d = 0 AND y.a = 3"
)


@pytest.fixture
def with_oracle(plain_db):
    plain_db.execute(f"{CORRELATED}; CREATE INDEX ON t (a, b); CREATE INDEX ON t (id); {ORACLE}")
    plain_db.execute("SET quotsel.estimator = 'public.oracle'")
    return plain_db


def test_an_estimator_steers_scans_and_indexes(with_oracle):
    db = with_oracle
    db.execute("SET enable_seqscan = off; SET enable_indexscan = off")
    assert [node["Plan Rows"] for node in nodes(plan(db, PAIR))] == [500, 500]
    assert uncorrected(db, estimate, PAIR) == UNCORRECTED


@pytest.mark.parametrize("geqo_threshold", [2, 12])
def test_an_estimator_steers_joins(with_oracle, geqo_threshold):
    db = with_oracle
    db.execute(f"SET geqo_threshold = {geqo_threshold}")
    assert error(db, JOIN) == 1 < uncorrected(db, error, JOIN)
    outer = (
        "SELECT * FROM t x LEFT JOIN t y ON x.id = y.id AND y.a = 3 AND y.b = 3 FULL "
        "JOIN t z ON z.id = y.id"
    )
    assert count(db, outer) == uncorrected(db, count, outer)


def test_an_estimator_steers_partitions(with_oracle):
    db = with_oracle
    db.execute("""CREATE TABLE p (LIKE t) PARTITION BY LIST (d);
        CREATE TABLE p0 PARTITION OF p FOR VALUES IN (0);
        CREATE TABLE rest PARTITION OF p DEFAULT; INSERT INTO p TABLE t; ANALYZE p""")
    assert error(db, "SELECT * FROM p WHERE a = 3 AND b = 3") < 1.01


@pytest.mark.parametrize("body", ["SELECT 1 / 0", "SELECT -1", "SELECT 'NaN'::float8"])
def test_a_failing_estimator_is_a_warning(with_oracle, body):
    db, warnings = with_oracle, []

    def collect(notice):
        warnings.append(notice.message_primary)

    db.execute(
        f"CREATE FUNCTION bad(text[], text, float8) RETURNS float8 LANGUAGE sql AS $${body}$$"
    )
    db.execute("SET quotsel.estimator = 'public.bad'")
    with contextlib.ExitStack() as stack:
        db.add_notice_handler(collect)
        stack.callback(db.remove_notice_handler, collect)
        assert estimate(db, PAIR) == UNCORRECTED
    assert "estimator failed" in warnings[0]


def test_an_estimator_needs_a_schema(plain_db):
    with pytest.raises(psycopg.errors.InvalidParameterValue):
        plain_db.execute("SET quotsel.estimator = 'oracle'")


def test_injected_counts_hold_in_one_connection(db, connect):
    db.execute(CORRELATED + f"; PREPARE p AS {JOIN}")
    before = estimate(db, "EXECUTE p")
    db.execute("SELECT quotsel.inject('{t}', 77), quotsel.inject('{z, x, y}', 123456)")
    assert [estimate(db, PAIR), estimate(db, "EXECUTE p")] == [77, 123456]
    assert estimate(connect(), JOIN) == before
    db.execute("SELECT quotsel.clear_injections()")
    assert estimate(db, "EXECUTE p") == before
