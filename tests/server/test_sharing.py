"""Connections share the synopses, and inherit the interpreter."""

import sys

import pytest

from pg_quotsel.deploy.sandbox import Sandbox
from tests.server.plans import (
    CORRELATED,
    PAIR,
    UNCORRECTED,
    assert_mended,
    estimate,
    explained,
    prepare,
    value,
)

CHUNKS_READ = """SELECT pg_stat_get_xact_blocks_fetched(reltoastrelid) FROM pg_class
    WHERE oid = 'quotsel._synopses'::regclass"""
IS_IMPORTED = """CREATE FUNCTION is_imported() RETURNS bool LANGUAGE plpython3u AS $$
import sys
return "pg_quotsel" in sys.modules and plpy.execute("SELECT true AS ok")[0]["ok"]
$$"""


def loads(server, table, database="postgres"):
    """Does a new connection read the stored synopsis to correct a plan on this table?"""
    with server.connect(database) as db, db.transaction():
        assert_mended(db, f"SELECT * FROM {table} WHERE a = 3 AND b = 3")
        return value(db, CHUNKS_READ) > 0


def test_only_the_first_connection_loads_a_synopsis(server, correlated):
    db, name = correlated, correlated.info.dbname
    assert [loads(server, "t", name) for _ in range(2)] == [True, False]
    db.execute("UPDATE t SET b = 4 WHERE a = 3 AND id > 10000; ANALYZE t")
    assert [loads(server, "t", name) for _ in range(2)] == [True, False]
    assert estimate(db, PAIR) == pytest.approx(250, rel=0.1)


def test_a_synopsis_that_is_rolled_back_is_seen_by_nobody(correlated, connect):
    db, other = correlated, connect()
    with db.transaction(force_rollback=True):
        db.execute("UPDATE t SET b = 4 WHERE a = 3; SELECT quotsel.enable('t')")
        assert estimate(db, PAIR) < 5
        assert_mended(other, PAIR)
    assert_mended(db, PAIR)


def test_copies_of_a_database_have_their_own_synopses(server):
    with server.connect() as admin:
        admin.execute("CREATE DATABASE original")
        with server.connect("original") as db:
            db.execute("CREATE EXTENSION pg_quotsel CASCADE")
            prepare(db, CORRELATED)
            assert_mended(db, PAIR)
        admin.execute("CREATE DATABASE twin TEMPLATE original")
    assert loads(server, "t", "twin")


@pytest.fixture(scope="module")
def cramped():
    """A server with room for a few small synopses, and no inherited interpreter."""
    settings = {"quotsel.shared_cache_size": "1MB", "quotsel.preload_python": False}
    settings |= {"autovacuum": False, "quotsel.auto_refresh": False, "fsync": False}
    with Sandbox(settings | {"quotsel.max_planning_time": "1min"}) as box:
        with box.connect() as db:
            db.execute(f"CREATE EXTENSION pg_quotsel CASCADE; {CORRELATED}")
        yield box


def test_the_synopsis_that_was_used_longest_ago_gives_way(cramped):
    with cramped.connect() as db:
        for n in range(12):
            db.execute(f"CREATE TABLE t{n} AS TABLE t; ANALYZE t{n}")
            db.execute(f"SELECT quotsel.enable('t{n}', budget_kb => 200)")
    assert loads(cramped, "t0")
    for n in range(1, 12):
        assert (loads(cramped, f"t{n}"), loads(cramped, "t0")) == (True, False)
    assert (loads(cramped, "t11"), loads(cramped, "t1")) == (False, True)

    cramped.kill()
    cramped.start()
    assert [loads(cramped, "t0") for _ in range(2)] == [True, False]


def test_a_synopsis_that_cannot_fit_leaves_postgresqls_estimate(cramped):
    with cramped.connect() as db:
        prepare(db, "CREATE TABLE big AS SELECT *, repeat(md5(id::text), 9) FROM t", "big")
        query = "SELECT * FROM big WHERE a = 3 AND b = 3"
        assert estimate(db, query) == pytest.approx(UNCORRECTED, abs=1)
        assert "quotsel.shared_cache_size" in explained(db, query, "reason")[0]


def test_users_functions_run_whether_or_not_the_interpreter_is_inherited(cramped, db):
    db.execute(IS_IMPORTED)
    with cramped.connect() as alone:
        alone.execute(IS_IMPORTED)
    with cramped.connect() as alone:
        assert not value(alone, "SELECT is_imported()")
    assert value(db, "SELECT is_imported()") == (sys.version_info[:2] == (3, 11))
