"""Connections share the synopses."""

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

# The cache is the only shared mapping of a gigabyte.
COPIES = """CREATE FUNCTION copies(marker text) RETURNS int LANGUAGE plpython3u AS $$
import ctypes, mmap
for line in open("/proc/self/maps"):
    start, end = (int(address, 16) for address in line.split()[0].split("-"))
    if " rw-s " in line and end - start >= 2**30:
        present = ctypes.create_string_buffer((end - start) // mmap.PAGESIZE)
        ctypes.CDLL(None).mincore(ctypes.c_void_p(start), ctypes.c_size_t(end - start), present)
        pages = (start + n * mmap.PAGESIZE for n, flag in enumerate(present.raw) if flag & 1)
        return sum(ctypes.string_at(page, mmap.PAGESIZE).count(marker.encode()) for page in pages)
$$"""

# A copy of int4, whose operator classes a user may drop.
OWN_TYPE = """CREATE TYPE code;
CREATE FUNCTION code_in(cstring) RETURNS code STRICT IMMUTABLE LANGUAGE internal AS 'int4in';
CREATE FUNCTION code_out(code) RETURNS cstring STRICT IMMUTABLE LANGUAGE internal AS 'int4out';
CREATE TYPE code (INPUT = code_in, OUTPUT = code_out, LIKE = int4);
CREATE CAST (int4 AS code) WITHOUT FUNCTION;
CREATE FUNCTION lt(code, code) RETURNS bool STRICT IMMUTABLE LANGUAGE internal AS 'int4lt';
CREATE FUNCTION eq(code, code) RETURNS bool STRICT IMMUTABLE LANGUAGE internal AS 'int4eq';
CREATE FUNCTION cmp(code, code) RETURNS int STRICT IMMUTABLE LANGUAGE internal AS 'btint4cmp';
CREATE FUNCTION hash(code) RETURNS int STRICT IMMUTABLE LANGUAGE internal AS 'hashint4';
CREATE OPERATOR < (FUNCTION = lt, LEFTARG = code, RIGHTARG = code);
CREATE OPERATOR = (FUNCTION = eq, LEFTARG = code, RIGHTARG = code, COMMUTATOR = =,
    RESTRICT = eqsel, JOIN = eqjoinsel, HASHES, MERGES);
CREATE OPERATOR CLASS hashed DEFAULT FOR TYPE code USING hash
AS OPERATOR 1 =, FUNCTION 1 hash(code)"""
OWN_ORDER = """CREATE OPERATOR CLASS ordered DEFAULT FOR TYPE code USING btree
AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 cmp(code, code)"""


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


@pytest.fixture
def secret(server, db, connect):
    """Make a table t whose values no other has, and return how to count their shared copies."""
    marker = f"secret of {db.info.dbname}."
    db.execute(f"{CORRELATED}; ALTER TABLE t ADD note text DEFAULT '{marker}'")
    with server.connect() as outside:
        outside.execute(f"BEGIN; CREATE EXTENSION IF NOT EXISTS plpython3u; {COPIES}")
        yield lambda: value(outside, "SELECT copies(%s)", marker)
        outside.execute("ROLLBACK")


@pytest.mark.parametrize(
    "purge",
    [
        "SELECT quotsel.disable('t')",
        "SELECT quotsel.enable('t', columns => '{a, b}')",
        "TRUNCATE quotsel._synopses",
        "DROP TABLE t",
        "DROP EXTENSION pg_quotsel",
    ],
)
def test_purged_values_leave_shared_memory(db, connect, secret, purge):
    db.execute("SELECT quotsel.enable('t')")
    assert_mended(db, PAIR)
    assert secret() > 0
    with db.transaction():
        db.execute(purge)
        if "DROP TABLE" not in purge:
            estimate(connect(), PAIR)
    assert secret() == 0


def test_values_that_were_rolled_back_leave_shared_memory(db, secret):
    with db.transaction(force_rollback=True):
        db.execute("SELECT quotsel.enable('t')")
        assert_mended(db, PAIR)
        assert secret() > 0
    assert secret() == 0


def test_a_dropped_database_leaves_shared_memory(server, db, secret):
    name = db.info.dbname
    db.execute("SELECT quotsel.enable('t')")
    db.close()
    with server.connect() as admin:
        admin.execute(f"CREATE DATABASE doomed TEMPLATE {name}")
        assert loads(server, "t", "doomed")
        assert secret() > 0
        admin.execute("DROP DATABASE doomed WITH (FORCE)")
    assert secret() == 0


def test_rewriting_our_table_costs_no_plan_its_correction(correlated, connect):
    db, other = correlated, connect()
    db.execute("SELECT quotsel.enable('t')")
    estimate(other, "SELECT FROM t")
    db.execute("VACUUM FULL quotsel._synopses")
    assert_mended(other, PAIR)


def test_a_shared_synopsis_outlives_a_users_operator_family(db, connect):
    db.execute(f"{OWN_TYPE}; {OWN_ORDER}")
    setup = """CREATE TABLE t AS SELECT (i % 40)::code AS key, i % 40 AS a
        FROM generate_series(1, 2000) i; CREATE TABLE u AS TABLE t"""
    prepare(db, setup, "t", "u")
    join = "SELECT 1 FROM t JOIN u USING (key) WHERE t.a < 4 AND u.a < 4"
    assert_mended(db, join)
    db.execute(f"DROP OPERATOR FAMILY ordered USING btree; {OWN_ORDER}")
    assert_mended(connect(), join)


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
        with db.transaction():
            read = value(db, CHUNKS_READ)
            assert "quotsel.shared_cache_size" in explained(db, query, "reason")[0]
            assert value(db, CHUNKS_READ) == read
