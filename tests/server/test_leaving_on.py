"""What a DBA meets with the extension left on: publications, excluded columns and encodings."""

import pytest

from tests.server.plans import (
    CORRELATED,
    PAIR,
    assert_mended,
    count,
    estimate,
    eventually,
    explained,
    prepare,
    value,
)


def stored(db):
    return {conjunct for (conjunct,) in db.execute("SELECT conjunct FROM quotsel.stored_facts")}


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


@pytest.mark.parametrize("encoding, client", [("LATIN1", "LATIN1"), ("SQL_ASCII", "UTF8")])
def test_names_in_other_encodings(server, encoding, client):
    name = f"names_in_{encoding.lower()}"
    with server.connect() as admin:
        admin.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    with server.connect(name, client_encoding=client) as db:
        db.execute("""CREATE EXTENSION pg_quotsel CASCADE; CREATE SCHEMA "sé";
            CREATE TYPE "sé"."é" AS ENUM ('à', 'ü');
            CREATE TABLE "sé"."tâble" AS SELECT 'é' || i % 40 AS "clé", i % 40 AS "numéro",
                ('{à,ü}'::"sé"."é"[])[i % 2 + 1] AS e FROM generate_series(1, 20000) i""")
        table, predicate = '"sé"."tâble"', """"clé" = 'é3' AND "numéro" = 3 AND e = 'ü'"""
        query = f"SELECT * FROM {table} WHERE {predicate}"
        join = f'{query} AND EXISTS (SELECT FROM {table} "ü" WHERE "ü"."clé" = "tâble"."clé")'
        db.execute("SELECT quotsel.enable(%s, %s)", (table, ["clé", "numéro", "e"]))
        assert_mended(db, query)
        assert estimate(db, f'SELECT DISTINCT "clé", "numéro" FROM {table}') == 40
        assert len(explained(db, join, "facts, count_query")) >= 3

        db.execute("SELECT quotsel.enable(%s, build => false)", (table,))
        db.execute("SET quotsel.feedback_rate = 1")
        db.execute(query)
        eventually(lambda: estimate(db, query) == 500)
        assert count(db, f"SELECT quotsel.learn($${join}$$)") > 0
        db.execute("SELECT quotsel.set_rows(%s, %s, 77)", (table, predicate))
        assert estimate(db, query) == 77
        assert value(db, "SELECT quotsel.estimate(%s, %s)", table, predicate) == 77
