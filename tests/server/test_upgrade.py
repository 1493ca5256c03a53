"""pg_upgrade, from the oldest supported version to the one under test."""

import sysconfig
from pathlib import Path

from pg_quotsel.deploy.account import server_account
from pg_quotsel.deploy.programs import run_program
from pg_quotsel.deploy.sandbox import Sandbox
from tests.server.plans import CORRELATED, PAIR, assert_mended, estimate, explained, prepare, value

FETCH = Path(__file__).parents[2] / "scripts" / "postgresql.sh"
DECLARED = "SELECT * FROM t WHERE c IN (1, 2) AND lower(a::text) LIKE '1%'"
LEARNT = "SELECT * FROM t x JOIN t y ON x.id = y.id + 1 WHERE x.a = 3 AND y.b = 2"
STORED = """SELECT (SELECT array_agg(md5(data)) FROM quotsel._synopses),
    (SELECT array_agg((conjunct, source, rows)::text ORDER BY 1) FROM quotsel.stored_facts)"""


def run_as_server(box, program, *arguments):
    options = {"cwd": box.socket_folder, **server_account().process_options()}
    environment = {"PATH": f"{box.prefix.bindir}:/usr/bin:/bin", "LANG": "C.UTF-8"}
    run_program(box.prefix.bindir / program, *arguments, env=environment, **options)


def test_synopses_and_facts_survive_pg_upgrade():
    oldest = run_program("bash", FETCH, "15", sysconfig.get_python_version()).strip()
    with Sandbox(pg_config=oldest) as old, Sandbox() as new:
        with old.connect() as db:
            db.execute("CREATE EXTENSION pg_quotsel CASCADE")
            prepare(db, CORRELATED)
            db.execute("SELECT quotsel.set_rows('t', %s, 77)", [DECLARED.partition("WHERE")[2]])
            db.execute("SELECT quotsel.learn(%s)", [LEARNT])
            stored = db.execute(STORED).fetchone()
        with new.connect() as db:
            wants_checksums = value(db, "SHOW data_checksums") == "on"
        old.stop()
        new.stop()
        if wants_checksums:
            run_as_server(old, "pg_checksums", "--enable", "--no-sync", old.data_folder)
        preload = "-c shared_preload_libraries=pg_quotsel"
        run_as_server(
            new, "pg_upgrade", "--username=postgres", "--no-sync",
            f"--old-bindir={old.prefix.bindir}", f"--old-datadir={old.data_folder}",
            f"--new-bindir={new.prefix.bindir}", f"--new-datadir={new.data_folder}",
            f"--old-options={preload}", f"--new-options={preload}",
        )  # fmt: skip

        new.start()
        with new.connect() as db:
            assert db.execute(STORED).fetchone() == stored
            assert_mended(db, PAIR)
            # The count is a share of the table, whose size is a guess until it is analyzed.
            assert 70 < estimate(db, DECLARED) < 90
            assert explained(db, LEARNT, "method")[-1] == "learnt"
            db.execute("ANALYZE t")
            assert db.execute("SELECT * FROM quotsel.doctor() WHERE NOT ok").fetchall() == []
