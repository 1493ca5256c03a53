"""Reading plans, and comparing their estimates with the truth."""

import time

from pg_quotsel.experiment.workload import q_error

# a and b are equal, c is independent of them, and d follows a more coarsely.
CORRELATED = """
CREATE TABLE t AS
SELECT i AS id, i % 40 AS a, i % 40 AS b, i % 7 AS c, i % 40 / 10 AS d
FROM generate_series(1, 20000) i;
ANALYZE t"""
PAIR = "SELECT * FROM t WHERE a = 3 AND b = 3"
BUILT_AT = "SELECT built_at FROM quotsel.enabled_tables"
STALENESS = "SELECT staleness FROM quotsel.enabled_tables"
# The synopses that the planner uses, whether logged or not.
SYNOPSES = "(SELECT * FROM quotsel._freshness WHERE built_at IS NOT NULL) AS synopses"
# Of its 500 rows, PostgreSQL expects 20000 / 40 / 40.
UNCORRECTED = 13


def value(db, query, *parameters):
    return db.execute(query, parameters or None).fetchone()[0]


def plan(db, query, options=""):
    return value(db, f"EXPLAIN (FORMAT JSON {options and ', ' + options}) {query}")[0]["Plan"]


def nodes(node, kind=""):
    """Return the nodes of a plan whose type contains `kind`, parents first."""
    below = [found for child in node.get("Plans", ()) for found in nodes(child, kind)]
    return [node, *below] if kind in node["Node Type"] else below


def estimate(db, query):
    return plan(db, query)["Plan Rows"]


def pages(db, query):
    top = plan(db, query, "ANALYZE, BUFFERS")
    return top["Shared Hit Blocks"] + top["Shared Read Blocks"]


def count(db, query):
    return value(db, f"SELECT count(*) FROM ({query}) AS counted")


def error(db, query):
    return q_error(estimate(db, query), count(db, query))


def uncorrected(db, measure, query):
    db.execute("SET quotsel.enabled = off")
    try:
        return measure(db, query)
    finally:
        db.execute("RESET quotsel.enabled")


def assert_mended(db, query, within=1.3):
    """PostgreSQL must be wrong, or the test would prove nothing."""
    ours, theirs, rows = estimate(db, query), uncorrected(db, estimate, query), count(db, query)
    assert q_error(ours, rows) <= within < q_error(theirs, rows), query


def prepare(db, setup, *tables, build=True):
    db.execute(setup)
    for table in tables or ("t",):
        db.execute(f"ANALYZE {table}")
        db.execute("SELECT quotsel.enable(%s, build => %s)", (table, build))


def explained(db, query, column):
    return [row[0] for row in db.execute(f"SELECT {column} FROM quotsel.explain(%s)", (query,))]


def counter(db, name):
    return value(db, "SELECT count FROM quotsel.activity WHERE name = %s", name)


def eventually(condition):
    """Wait for the background worker. The limit is only there to end a failing test."""
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def assert_fewer_pages(db, query, times=4):
    assert times * pages(db, query) < uncorrected(db, pages, query), query


def assert_no_more_pages(db, query):
    assert pages(db, query) <= 1.2 * uncorrected(db, pages, query), query
