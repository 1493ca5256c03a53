"""Replicas, dumps, damage, other extensions, and the doctor."""

import re
import shutil
import subprocess

import pytest

from pg_quotsel import __version__
from pg_quotsel.deploy.sandbox import Sandbox
from tests.server.plans import (
    CORRELATED,
    PAIR,
    UNCORRECTED,
    assert_mended,
    count,
    counter,
    estimate,
    eventually,
    explained,
    nodes,
    plan,
    prepare,
    value,
)

ABOUT_500 = pytest.approx(500, rel=0.05)


@pytest.fixture(scope="module")
def crowded():
    """A server of this module's own, with other extensions' hooks on both sides of ours."""
    preload = ["pg_stat_statements", "pg_quotsel", "auto_explain"]
    with Sandbox({"autovacuum": False, "fsync": False}, preload=preload) as box:
        with box.connect() as db:
            db.execute("CREATE EXTENSION pg_quotsel CASCADE; CREATE EXTENSION pg_stat_statements")
            prepare(db, CORRELATED)
        yield box


def faults(db):
    return dict(db.execute("SELECT subject, detail FROM quotsel.doctor() WHERE NOT ok").fetchall())


def test_a_standby_corrects_and_follows_the_primary(crowded):
    with crowded.connect() as primary, crowded.standby().connect() as standby:
        assert_mended(standby, PAIR)
        primary.execute("SELECT quotsel.set_rows('t', 'c = 1 AND d = 1', 77)")
        standby.execute("SET quotsel.feedback_rate = 1")
        eventually(lambda: estimate(standby, "SELECT * FROM t WHERE c = 1 AND d = 1") == 77)
        assert faults(standby) == {}


def test_beside_other_extensions_and_jit(crowded):
    with crowded.connect() as db:
        logged = []
        db.add_notice_handler(lambda notice: logged.append(notice.message_primary))
        db.execute("""SET auto_explain.log_min_duration = 0; SET auto_explain.log_analyze = on;
            SET auto_explain.log_level = notice; SET jit_above_cost = 0;
                SET quotsel.feedback_rate = 1""")
        assert count(db, f"{PAIR} AND id % 2 = 1") == 500
        assert "(actual time" in logged[-1]
        assert re.search(r"rows=500(.00)? loops=1", logged[-1])
        assert (
            value(
                db,
                (
                    "SELECT calls FROM pg_stat_statements WHERE query LIKE '%AS counted' "
                    "AND query LIKE '%id %'"
                ),
            )
            == 1
        )
        assert estimate(db, PAIR) == ABOUT_500


def test_a_hypothetical_index(correlated):
    db = correlated
    if not count(db, "SELECT FROM pg_available_extensions WHERE name = 'hypopg'"):
        pytest.skip("HypoPG is not installed")
    db.execute("CREATE EXTENSION hypopg; SELECT hypopg_create_index('CREATE INDEX ON t (a, b)')")
    db.execute("SET enable_seqscan = off; SET enable_indexscan = off")
    [index] = nodes(plan(db, PAIR), "Bitmap Index Scan")
    assert "btree_t_a_b" in index["Index Name"]
    assert index["Plan Rows"] == ABOUT_500


def test_planning_takes_no_predicate_lock_and_waits_for_no_lock(correlated, connect):
    reader = connect()
    reader.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
    assert estimate(reader, PAIR) == ABOUT_500
    held = (
        "SELECT FROM pg_locks JOIN pg_class c ON c.oid = relation "
        "WHERE relnamespace = 'quotsel'::regnamespace"
    )
    assert count(correlated, held) == 0
    reader.execute("COMMIT")

    late = connect()
    late.execute("SET statement_timeout = '20s'; SET default_transaction_read_only = on")
    with correlated.transaction():
        correlated.execute("LOCK quotsel._synopses")
        assert estimate(late, PAIR) == UNCORRECTED
    assert estimate(late, PAIR) == ABOUT_500


@pytest.mark.parametrize("options", [["--format=custom"], ["--inserts"]])
def test_dump_and_restore_by_an_ordinary_owner(server, db, stranger, plain_db, options):
    stranger.execute(
        "CREATE TABLE t (gone int, a int, b int, at date, note text); ALTER TABLE t DROP gone"
    )
    stranger.execute(
        "INSERT INTO t SELECT i % 40, i % 40, date '2020-01-01' + i % 9, 'é' "
        "FROM generate_series(1, 20000) i"
    )
    predicate = r"at = '02/01/2020' AND note <> 'it''s \ $2'"
    stranger.execute(
        "SET datestyle = 'SQL, DMY'; SELECT quotsel.enable('t', '{a, b}', budget_kb => 99)"
    )
    stranger.execute("SELECT quotsel.set_rows('t', %s, 1234)", (predicate,))

    environment = server.environment()
    command = ["pg_dump", "-U", stranger.info.user, *options, db.info.dbname]
    dump = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    restore = ["psql", "-v", "ON_ERROR_STOP=1"] if "--inserts" in options else ["pg_restore"]
    done = subprocess.run(
        [*restore, "-d", plain_db.info.dbname], input=dump, env=environment, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")

    assert plain_db.execute("SELECT columns, budget_kb FROM quotsel.enabled_tables").fetchall() == [
        (["a", "b"], 99)
    ]
    assert list(faults(plain_db)) == ["table public.t"]
    plain_db.execute("ANALYZE")
    assert_mended(plain_db, PAIR)
    assert (
        value(
            plain_db,
            "SELECT quotsel.estimate('t', %s)",
            predicate.replace("02/01/2020", "2020-01-02"),
        )
        == 1234
    )


def test_a_partial_restore_keeps_the_tables_that_exist(db, notices):
    db.execute(
        CORRELATED
        + "; INSERT INTO quotsel._dump VALUES (1, 'missing', NULL, true), (1, 'public.t', "
        "NULL, true)"
    )
    assert db.execute("SELECT relation::text FROM quotsel.enabled_tables").fetchall() == [("t",)]
    assert "did not restore an entry for missing" in notices[-1]


def test_drop_extension_leaves_a_working_database(correlated, connect, notices):
    db, other = correlated, connect()
    assert estimate(other, PAIR) == ABOUT_500
    db.execute("DROP EXTENSION pg_quotsel")
    assert estimate(other, PAIR) == UNCORRECTED
    other.execute("ANALYZE t; ALTER TABLE t DROP c")
    db.execute("CREATE EXTENSION pg_quotsel; SELECT quotsel.enable('t')")
    assert estimate(other, PAIR) == ABOUT_500
    assert [notice.partition(":")[0] for notice in notices] == ["enabled t"]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ("set_byte(data, 5000, get_byte(data, 5000) # 1)", "checksum"),
        ("set_byte(data, 4, 9)", "version 9"),
        ("substr(data, 1, 999)", "length"),
        ("''", "not a synopsis"),
    ],
)
def test_a_damaged_synopsis_is_ignored_and_reported(server, correlated, damage, words):
    db = correlated
    assert estimate(db, PAIR) == ABOUT_500
    before = counter(db, "synopsis_unusable")
    db.execute(f"UPDATE quotsel._synopses SET data = {damage}")
    assert estimate(db, PAIR) == UNCORRECTED
    assert estimate(db, "SELECT * FROM t x JOIN t y USING (id)") == 20000
    assert counter(db, "synopsis_unusable") == before + 1
    assert "damaged" in explained(db, PAIR, "reason")[0]
    assert words in faults(db)["table public.t"]
    assert words in server.log_path.read_text()
    db.execute(value(db, "SELECT remedy FROM quotsel.doctor() WHERE NOT ok"))
    assert estimate(db, PAIR) == ABOUT_500


def test_activity_counts_corrections_and_repeats_are_remembered(correlated):
    db = correlated
    db.execute("SELECT quotsel.reset_activity()")
    for _ in range(3):
        estimate(db, PAIR)
    estimate(db, "SELECT * FROM t WHERE a = 1")
    counts = [
        counter(db, name) for name in ("scans", "python_calls", "cache_hits", "nothing_to_add")
    ]
    assert counts == [3, 1, 2, 1]
    assert counter(db, "microseconds") > 0


def test_a_connection_with_no_cache_still_corrects(correlated):
    correlated.execute("SET quotsel.cache_size = 0")
    assert [estimate(correlated, PAIR.replace("3", str(n))) for n in range(3)] == [ABOUT_500] * 3


def test_the_doctor_finds_a_broken_installation():
    with Sandbox({"fsync": False}, preload=[]) as box:
        with box.connect() as db:
            warnings = []
            db.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
            db.execute("CREATE EXTENSION pg_quotsel CASCADE")
            prepare(db, CORRELATED)
            assert "not preloaded" in warnings[-1]
            assert list(faults(db)) == ["library"]

        shutil.rmtree(box.prefix.python_folder / "pg_quotsel/native/_built")
        with box.connect() as db:
            db.execute("SET quotsel.max_planning_time = '1h'")
            assert "JIT, because" in faults(db)["kernels"]
            assert value(db, "SELECT quotsel.combine('{1, 2}', '{0.5, 0.2}', 3)") == pytest.approx(
                0.1
            )

        dependencies = box.prefix.python_folder / "dependencies"
        dependencies.rename(box.folder / "moved")
        (dependencies / "numpy/_core").mkdir(parents=True)
        (dependencies / "numpy/_core/_multiarray_umath.cpython-39-x86_64-linux-gnu.so").touch()
        with box.connect() as db:
            assert "installed for Python 3.9" in faults(db)["python"]


def test_the_doctor_names_the_step_when_versions_differ(crowded):
    def remedies():
        with crowded.connect() as db:
            return dict(db.execute("SELECT subject, remedy FROM quotsel.doctor() WHERE NOT ok"))

    source = crowded.prefix.python_folder / "pg_quotsel/__init__.py"
    original = source.read_text()
    claim = "UPDATE pg_extension SET extversion = %s WHERE extname = 'pg_quotsel'"
    with crowded.connect() as db:
        assert value(db, "SHOW quotsel.version") == __version__
        assert __version__ in value(
            db, "SELECT detail FROM quotsel.doctor() WHERE subject = 'version'"
        )
        current = value(db, "SELECT extversion FROM pg_extension WHERE extname = 'pg_quotsel'")
        assert __version__.startswith(f"{current}.")
        try:
            db.execute(claim, ["1.1"])
            assert remedies()["extension"] == "ALTER EXTENSION pg_quotsel UPDATE;"
            db.execute(claim, ["99.0"])
            assert remedies()["extension"].startswith("Install pg_quotsel 99.0 or later")
            db.execute(claim, [current])
            source.write_text(original.replace(__version__, "99.0.0"))
            assert remedies()["version"] == "Restart the server."
            assert remedies()["extension"].startswith("Restart the server, and then run: ALTER")
        finally:
            db.execute(claim, [current])
            source.write_text(original)


def test_planning_leaves_the_statistics_snapshot_alone(correlated, connect):
    db = connect()
    db.execute(
        "BEGIN; SET LOCAL stats_fetch_consistency = snapshot; "
        "SELECT pg_stat_get_numscans('t'::regclass)"
    )
    taken = value(db, "SELECT pg_stat_get_snapshot_timestamp()")
    db.execute(PAIR)
    assert value(db, "SELECT pg_stat_get_snapshot_timestamp()") == taken


def test_a_restore_with_triggers_disabled_is_refused(db):
    db.execute("ALTER TABLE quotsel._dump DISABLE TRIGGER ALL")
    with pytest.raises(Exception, match="without --disable-triggers"):
        db.execute("INSERT INTO quotsel._dump VALUES (1, 'public.t')")
