"""What a release stored or dumped still opens."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.fixtures.database import fresh_database
from tests.server.plans import CORRELATED, PAIR, assert_mended, estimate, explained, prepare, value

RELEASED = Path(__file__).with_name("released")
DECLARED = "SELECT * FROM t WHERE c IN (0.5, 1.5) AND (lower(b) LIKE 'v%' OR a IS NULL) AND id > 9"


@pytest.mark.skipif(sys.byteorder != "little", reason="a synopsis has its machine's byte order")
@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.sql")), ids=lambda path: path.stem)
def test_it_opens_whole(plain_db, path):
    db, (kind, version) = plain_db, path.stem.split("-")
    wanted = f"VERSION '{version}'" if kind == "stored" else ""
    db.execute(f"CREATE EXTENSION pg_quotsel {wanted} CASCADE")
    db.execute(path.read_text())
    db.execute("ALTER EXTENSION pg_quotsel UPDATE")

    assert estimate(db, "SELECT * FROM t WHERE a = 2 AND b = 'v2'") == 20
    assert estimate(db, "SELECT * FROM t x JOIN t y USING (id) WHERE x.a = 1 AND y.a = 2") == 1
    assert estimate(db, DECLARED) == 77
    chosen = db.execute("SELECT queryid, choice FROM quotsel.statements WHERE choice <> 'auto'")
    assert chosen.fetchall() == [(-42, "postgres")] * (path.stem == "stored-1.2")


def test_an_update_keeps_views_and_privileges_on_the_functions_that_it_replaces(server, plain_db):
    db = plain_db
    db.execute("""CREATE EXTENSION pg_quotsel VERSION '1.0' CASCADE;
        CREATE VIEW v AS SELECT * FROM quotsel.repair('{1, 3}', '{0.1, 0.4}');
        REVOKE ALL ON FUNCTION quotsel.explain FROM PUBLIC;
        GRANT ALL ON FUNCTION quotsel.explain TO pg_monitor WITH GRANT OPTION""")
    privileges = "SELECT proacl::text FROM pg_proc WHERE oid = 'quotsel.explain'::regproc"
    before = db.execute("TABLE v").fetchall(), value(db, privileges)
    db.execute("ALTER EXTENSION pg_quotsel UPDATE")
    assert (db.execute("TABLE v").fetchall(), value(db, privileges)) == before

    dump = subprocess.check_output(["pg_dump", db.info.dbname], env=server.environment())
    with fresh_database(server, "template0") as copy:
        restore = ["psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", copy.info.dbname]
        subprocess.run(restore, input=dump, env=server.environment(), check=True)
        assert (copy.execute("TABLE v").fetchall(), value(copy, privileges)) == before


@pytest.mark.parametrize(
    "defaults",
    ["", "GRANT ALL ON TABLES TO pg_monitor", "REVOKE ALL ON FUNCTIONS FROM PUBLIC"],
    ids=["plain", "granted", "revoked"],
)
def test_a_new_install_equals_the_chain_of_updates(server, defaults):
    def schema_after(creation):
        with fresh_database(server, "template0") as db:
            db.execute(f"ALTER DEFAULT PRIVILEGES {defaults}" if defaults else "SELECT")
            db.execute(creation)
            # Only a dump for pg_upgrade shows what is inside an extension.
            command = ["pg_dump", "--binary-upgrade", "--schema-only", db.info.dbname]
            dump = subprocess.check_output(command, env=server.environment(), text=True)
        # What pg_upgrade preserves, such as OIDs, differs between any two databases.
        varying = r"binary_upgrade_set_next_.*|'\{?\d{3,}\}?'|\\(un)?restrict \w+"
        return re.sub(varying, "", dump).splitlines()

    new = schema_after("CREATE EXTENSION pg_quotsel CASCADE")
    assert any("CREATE FUNCTION quotsel.record(" in line.replace('"', "") for line in new)
    assert new == schema_after(
        "CREATE EXTENSION pg_quotsel VERSION '1.0' CASCADE; ALTER EXTENSION pg_quotsel UPDATE"
    )


def test_a_database_that_is_not_yet_updated_works(plain_db):
    db = plain_db
    db.execute("CREATE EXTENSION pg_quotsel VERSION '1.0' CASCADE")
    prepare(db, CORRELATED)
    assert_mended(db, PAIR)
    assert explained(db, PAIR, "method") == ["q1"]
    assert value(db, "SELECT quotsel.combine('{1, 2}', '{0.5, 0.2}', 3)") == pytest.approx(0.1)
    assert value(db, "SELECT problem FROM quotsel.repair_batch('{7}', '{1}', '{0.5}')") == 7


@pytest.mark.skipif(sys.byteorder != "little", reason="a key has its machine's byte order")
def test_a_fact_about_nullif_keeps_its_meaning_and_loses_its_mirror_image(plain_db):
    db = plain_db
    db.execute("CREATE EXTENSION pg_quotsel VERSION '1.0' CASCADE")
    db.execute((RELEASED / "nullif" / "stored-1.0.sql").read_text())
    db.execute("ALTER EXTENSION pg_quotsel UPDATE")
    assert estimate(db, "SELECT * FROM t WHERE nullif(a, b) = 8") == 77
    assert estimate(db, "SELECT * FROM t WHERE nullif(b, a) = 8") != 77
