"""Statements that no estimate can get right in advance, in a database with the guard on."""

import pytest

from tests.fixtures.database import fresh_database, make_template
from tests.server.guarded import entry, run_until
from tests.server.plans import plan, prepare

# Node 500 has 200 children, and each of the hundred from 99,001 on has three.
# Only the last 200 games are in a phase other than 0.
TABLES = """
CREATE TABLE places (id int PRIMARY KEY, parent int, label text);
INSERT INTO places SELECT i, CASE WHEN i <= 1000 THEN nullif(i / 6, 0) ELSE 500 + i % 500 END,
    repeat('x', 60) FROM generate_series(1, 100000) i;
INSERT INTO places SELECT 100000 + i, 99001 + i % 100, 'new' FROM generate_series(1, 300) i;
CREATE INDEX ON places (parent);
CREATE TABLE games (id int PRIMARY KEY, phase int, title text);
INSERT INTO games SELECT i, CASE WHEN i > 99800 THEN 1 + i % 8 ELSE 0 END, repeat('x', 30)
FROM generate_series(1, 100000) i;
CREATE INDEX ON games (phase);
CREATE FUNCTION some_ids(n int) RETURNS SETOF int STABLE ROWS 90000 LANGUAGE plpgsql
    AS 'BEGIN RETURN QUERY SELECT 7 * i FROM generate_series(1, n) i; END'"""
BELOW = """WITH RECURSIVE below AS (SELECT id FROM places WHERE id = {}
    UNION ALL SELECT p.id FROM places p JOIN below b ON p.parent = b.id)
SELECT p.* FROM places p JOIN below USING (id)"""
IN_PHASE = """SELECT g.* FROM unnest(ARRAY['{}']) s(phase),
    LATERAL (SELECT * FROM games WHERE phase = s.phase::int ORDER BY id LIMIT 10) g"""
CHOSEN = "SELECT * FROM some_ids({}) AS id JOIN places USING (id)"
MOST_CALLS = 100
FEW_PAGES = 150


def fill(db):
    db.execute("CREATE EXTENSION pg_quotsel CASCADE")
    prepare(db, TABLES, "places", "games")
    db.execute("VACUUM")
    db.execute("SELECT pg_stat_force_next_flush()")


def switch_on(db):
    for setting in ("quotsel.guard = on", "max_parallel_workers_per_gather = 0", "jit = off"):
        db.execute(f"ALTER DATABASE {db.info.dbname} SET {setting}; SET {setting}")


@pytest.fixture
def db(server):
    with fresh_database(server, make_template(server, "learning_template", fill)) as connection:
        switch_on(connection)
        yield connection


def learn(db, query, statement=None):
    """Run a query, or a statement that stands for it, until it has a lesson. Return its entry."""
    run_until(db, statement or query, lambda: entry(db, query).learnt, MOST_CALLS)
    return entry(db, query)


def unlearnt_plan(db, query):
    db.execute("SET quotsel.auto_learn = off")
    try:
        return plan(db, query)
    finally:
        db.execute("RESET quotsel.auto_learn")
