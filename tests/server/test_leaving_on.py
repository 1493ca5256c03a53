"""What a DBA meets with the extension left on: restores, ANALYZE, publications and encodings."""

import subprocess

import pytest

from tests.server.plans import (
    CORRELATED,
    PAIR,
    assert_mended,
    count,
    estimate,
    eventually,
    prepare,
    value,
)

BUILT_AT = "SELECT built_at FROM quotsel.enabled_tables"


def stored(db):
    return {conjunct for (conjunct,) in db.execute("SELECT conjunct FROM quotsel.stored_facts")}


@pytest.mark.parametrize("options", [["--jobs=4"], ["--single-transaction"]])
def test_a_restore_keeps_every_declared_count(server, db, plain_db, tmp_path, options):
    rows = "SELECT i % 40 AS a FROM generate_series(1, 3000) i"
    # Several jobs take the largest data first, which is ours.
    names = [f"{schema}.t{n}" for schema in ("public", "zoo") for n in range(50)]
    db.execute("CREATE SCHEMA zoo;" + "".join(f"CREATE TABLE {name} AS {rows};" for name in names))
    db.execute(f"""CREATE TABLE zoo.parted (a int) PARTITION BY LIST (a);
        CREATE TABLE zoo.part PARTITION OF zoo.parted DEFAULT; INSERT INTO zoo.parted {rows};
        CREATE MATERIALIZED VIEW zoo.view AS {rows}; ANALYZE""")
    names += ["zoo.parted", "zoo.view"]
    for name in names:
        db.execute("SELECT quotsel.enable(%s, build => false)", (name,))
        db.execute("SELECT quotsel.set_rows(%s, 'a = 5', 777)", (name,))

    run = {"env": server.environment(), "check": True}
    subprocess.run(["pg_dump", "-Fc", "-f", tmp_path / "dump", db.info.dbname], **run)
    subprocess.run(["pg_restore", *options, "-d", plain_db.info.dbname, tmp_path / "dump"], **run)
    plain_db.execute("ANALYZE")
    estimates = {name: estimate(plain_db, f"SELECT * FROM {name} WHERE a = 5") for name in names}
    assert estimates == dict.fromkeys(names, 777)


def test_analyze_rebuilds_only_what_has_changed(correlated):
    db = correlated
    built = value(db, BUILT_AT)
    db.execute("ANALYZE t")
    assert value(db, BUILT_AT) == built
    assert_mended(db, PAIR)
    for change in ("DELETE FROM t WHERE id = 1", "ALTER TABLE t ADD e int", "VACUUM FULL t"):
        db.execute(change)
        db.execute("ANALYZE t")
        assert value(db, BUILT_AT) > built, change
        built = value(db, BUILT_AT)


def test_a_publication_of_all_tables_is_warned_of(db, notices):
    db.execute(f"{CORRELATED}; CREATE PUBLICATION everything FOR ALL TABLES")
    db.execute("SELECT quotsel.enable('t')")
    assert "publication everything includes" in notices[-1]
    assert value(db, "SELECT subject FROM quotsel.doctor() WHERE NOT ok") == "publications"
    db.execute("DROP PUBLICATION everything; CREATE PUBLICATION own FOR TABLE t")
    assert count(db, "SELECT FROM quotsel.doctor() WHERE NOT ok") == 0


def test_a_column_that_was_left_out_stays_out(correlated):
    db, columns = correlated, "SELECT columns FROM quotsel.enabled_tables"
    secret = [
        "SELECT * FROM t WHERE id = 4242 AND a = 2",
        "SELECT * FROM t x JOIN t y ON x.a = y.b AND x.id + y.id = 4242 WHERE x.a = 1",
        "SELECT DISTINCT id / 4242 FROM t",
    ]
    for query in (*secret, PAIR):
        db.execute("SELECT quotsel.learn(%s)", (query,))
    assert sum("4242" in conjunct for conjunct in stored(db)) == 3

    db.execute("SELECT quotsel.enable('t', '{a, b}'); SELECT quotsel.enable('t')")
    assert value(db, columns) == ["a", "b"]
    for query in secret:
        db.execute("SELECT quotsel.learn(%s)", (query,))
    assert "(a = 3) AND (b = 3)" in stored(db)
    assert "4242" not in str(stored(db))


def test_no_constant_stays_in_the_statistics_of_our_tables(correlated):
    db = correlated
    db.execute(
        "SELECT quotsel.set_rows('t', 'id = ' || n, 5) FROM generate_series(424200, 424209) n"
    )
    db.execute("ANALYZE quotsel._facts, quotsel._synopses; SELECT quotsel.disable('t')")
    listed = "SELECT string_agg(s::text, '') FROM pg_stats s WHERE schemaname = 'quotsel'"
    assert "declared" in value(db, listed)
    assert "42420" not in value(db, listed)


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_other_encodings(server, encoding):
    name = f"in_{encoding.lower()}"
    with server.connect() as admin:
        admin.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    with server.connect(name, client_encoding="LATIN1") as db:
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        prepare(
            db,
            """CREATE TABLE t AS SELECT 'é' || i % 40 AS a, 'ü' || i % 40 AS b
            FROM generate_series(1, 20000) i""",
        )
        query = "SELECT * FROM t WHERE a = 'é3' AND b = 'ü3'"
        assert_mended(db, query)
        db.execute("SELECT quotsel.enable('t', build => false); SET quotsel.feedback_rate = 1")
        db.execute(query)
        eventually(lambda: estimate(db, query) == 500)
        [conjunct] = stored(db)
        assert count(db, f"SELECT FROM t WHERE {conjunct}") == 500
