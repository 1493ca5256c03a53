"""A database with the guard on, statements whose verdicts are known, and reading the ledger.

The statements lose or win by declared counts, so no change to the estimator moves them.
"""

import json
import re
from contextlib import contextmanager

import pytest
from psycopg.rows import namedtuple_row

from tests.fixtures.database import fresh_database, make_template
from tests.server.plans import nodes, plan, value

ROWS = 200000
# k is id shuffled. x equals y but in the last three rows, and a equals b. ANALYZE reads every row.
TABLE = f"""
CREATE TABLE t AS
SELECT i AS id, (i * 7919 % {ROWS} + 1) AS k, i % 40 AS a, i % 40 AS b, 0 AS n,
    CASE WHEN i > {ROWS} - 3 THEN 1 ELSE i % 10 END AS x,
    CASE WHEN i > {ROWS} - 3 THEN 2 ELSE i % 10 END AS y
FROM generate_series(1, {ROWS}) i;
ALTER TABLE t ADD PRIMARY KEY (id), ALTER n SET STATISTICS 700;
CREATE INDEX t_k ON t (k); CREATE INDEX t_x_y ON t (x, y)"""
COUNTS = f"""SELECT quotsel.enable('t', build => false), quotsel.set_rows('t', 'k <= 5', {ROWS}),
    quotsel.set_rows('t', 'x = 1 AND y = 2', 3)"""

# The false count has us read the whole table for five rows.
LOSER = "SELECT id, n FROM t WHERE k <= 5"
# PostgreSQL expects a row in each hundred, and so reads the whole primary key.
WINNER = "SELECT id FROM t WHERE x = 1 AND y = 2 ORDER BY id LIMIT 1"
SEQUENTIAL = "Seq Scan"
FALSE_COUNT = pytest.approx(ROWS, rel=0.01)

# Any loser must fall back within so many calls, and a large one "much sooner".
MOST_CALLS = 20
FEW_CALLS = 10


def fill(db):
    for statement in ("CREATE EXTENSION pg_quotsel CASCADE", TABLE, "VACUUM ANALYZE t", COUNTS):
        db.execute(statement)


@contextmanager
def _copy(server):
    with fresh_database(server, make_template(server, "guarded_template", fill)) as connection:
        connection.execute(f"ALTER DATABASE {connection.info.dbname} SET quotsel.guard = on")
        connection.execute("SET quotsel.guard = on")
        yield connection


@pytest.fixture
def own_db(server):
    """A copy of the database, for a test that changes t or the extension."""
    with _copy(server) as connection:
        yield connection


@pytest.fixture(scope="module")
def module_db(server):
    with _copy(server) as connection:
        connection.execute(
            f"ALTER DATABASE {connection.info.dbname} SET search_path = scratch, public"
        )
        yield connection


@pytest.fixture
def db(server, module_db):
    """A new connection to the module's copy, with no ledger, no choice, and nothing but t."""
    module_db.execute("""DROP SCHEMA IF EXISTS scratch CASCADE; CREATE SCHEMA scratch;
        GRANT USAGE ON SCHEMA scratch TO PUBLIC;
        SELECT quotsel.set_statement(queryid, 'auto') FROM quotsel._choices;
        SELECT quotsel.reset_statements()""")
    with server.connect(module_db.info.dbname) as connection:
        yield connection


def queryid(db, query):
    return value(db, f"EXPLAIN (VERBOSE, FORMAT JSON) {query}")[0]["Query Identifier"]


def ledger(db, condition="true", *parameters):
    with db.cursor(row_factory=namedtuple_row) as cursor:
        query = f"SELECT * FROM quotsel.statements WHERE {condition}"
        return cursor.execute(query, parameters or None).fetchall()


def entry(db, query=None):
    """Return a query's row of the ledger, or else the only row."""
    [row] = ledger(db, "queryid = %s", queryid(db, query)) if query else ledger(db)
    return row


def choose(db, query, choice):
    db.execute("SELECT quotsel.set_statement(%s, %s)", (queryid(db, query), choice))


def _access(top):
    """Return the index by which a plan first reads t, or SEQUENTIAL, or None."""
    for node in nodes(top, "Scan"):
        if node["Node Type"] == SEQUENTIAL and node["Relation Name"] == "t":
            return SEQUENTIAL
        if node.get("Index Name", "").startswith("t_"):
            return node["Index Name"]
    return None


def access(db, query):
    return _access(plan(db, query))


def watch(db):
    """Return a list that gains the access to t of each real call on `db`, nested ones too."""
    ran = []

    def note(notice):
        _, found, text = notice.message_primary.partition(" ms  plan:\n")
        if found and (used := _access(json.loads(text)["Plan"])):
            ran.append(used)

    db.add_notice_handler(note)
    db.execute("""LOAD 'auto_explain'; SET auto_explain.log_format = json;
        SET auto_explain.log_level = notice; SET auto_explain.log_nested_statements = on;
        SET auto_explain.log_min_duration = 0""")
    return ran


def repeat(db, statement, times):
    for _ in range(times):
        db.execute(statement)


def run_until(db, statement, condition, most):
    """Run a statement until the condition holds, and return how many calls that took."""
    for calls in range(1, most + 1):
        db.execute(statement)
        if condition():
            return calls
    raise AssertionError(f"not after {most} calls: {ledger(db)}")


def lose(db, query=LOSER, most=MOST_CALLS):
    """Run a loser until it has fallen back."""
    assert access(db, query) == SEQUENTIAL
    return run_until(db, query, lambda: access(db, query) != SEQUENTIAL, most)


def was_raced(row):
    """Has the last trial run the other plan?"""
    return re.search(r"(took|cut off after) \S+ ms in a trial", row.reason) is not None


def trap(db, action, rows, volatility="STABLE"):
    """Return a condition that holds, but first runs PL/pgSQL for some of t's rows.

    It is so cheap that a scan applies it first. Only an index can keep a row from it.
    """
    db.execute(f"""CREATE FUNCTION trap(id int, k int) RETURNS int {volatility} COST 0.0001
        LANGUAGE plpgsql AS $$ BEGIN IF {rows} THEN {action}; END IF; RETURN 0; END $$""")
    return "trap(id, k) IS NOT NULL"


# The limit is only there to end a failing test.
SPIN = "WHILE clock_timestamp() < statement_timestamp() + '20 s' LOOP END LOOP"


def log_from_now(server):
    """Return a function that reads what the server has logged since this call."""
    start = server.log_path.stat().st_size

    def read():
        with server.log_path.open("rb") as log:
            log.seek(start)
            return log.read().decode(errors="replace")

    return read
