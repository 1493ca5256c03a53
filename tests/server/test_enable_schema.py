"""Enabling a schema, and what enabling says."""

import psycopg
import pytest

from tests.server.plans import CORRELATED, PAIR, assert_mended, value

ENABLE = "SELECT relation::text, was_enabled, built FROM quotsel.enable_schema(%s)"
READ = """SELECT sum(seq_tup_read + idx_tup_fetch)::int FROM pg_stat_xact_all_tables
    WHERE schemaname = 'quotsel'"""


def test_enable_says_in_one_notice_what_it_built(db, notices):
    db.execute(f"{CORRELATED}; CREATE TABLE empty (a int)")
    db.execute("SELECT quotsel.enable('t', '{a, b}', sample_rows => 500), quotsel.enable('empty')")
    size = value(db, "SELECT pg_size_pretty(max(synopsis_bytes)) FROM quotsel.enabled_tables")
    db.execute("SELECT quotsel.enable('t', build => false)")
    assert notices == [
        f"enabled t: a synopsis of {size}, with 500 sampled rows and 1 dependent pair of columns",
        "enabled empty: no synopsis, until it has rows and is analyzed",
        "enabled t: no synopsis, as asked",
    ]


def test_each_own_table_is_enabled_once(db, notices):
    db.execute(f"""CREATE ROLE schema_owner; CREATE SCHEMA "A; b" AUTHORIZATION schema_owner;
        CREATE TABLE "A; b".foreign_owned (a int); SET ROLE schema_owner; SET search_path = "A; b";
        {CORRELATED}; CREATE VIEW v AS TABLE t; CREATE SEQUENCE s;
        CREATE MATERIALIZED VIEW m AS TABLE t WITH NO DATA;
        CREATE TABLE p (a int) PARTITION BY LIST (a); CREATE TABLE part PARTITION OF p DEFAULT;
        CREATE TABLE private AS TABLE t; SELECT quotsel.enable('private', build => false)""")
    notices.clear()
    rows = db.execute(ENABLE, ['"A; b"']).fetchall()
    assert [row[:2] for row in rows] == [
        ("m", False),
        ("p", False),
        ("private", True),
        ("t", False),
    ]
    assert rows[2][2] == "no synopsis, as asked"
    assert rows[3][2].startswith("a synopsis of")
    assert notices == []
    assert_mended(db, PAIR)
    assert [row[1] for row in db.execute(ENABLE, ['"A; b"'])] == [True] * 4


def test_a_partition_is_enabled_only_if_its_parent_is_not(db):
    db.execute("""CREATE SCHEMA parts; CREATE TABLE p (a int) PARTITION BY LIST (a);
        CREATE TABLE parts.one PARTITION OF p DEFAULT""")
    with db.transaction(force_rollback=True):
        assert [row[0] for row in db.execute(ENABLE, ["parts"])] == ["parts.one"]
    db.execute("SELECT quotsel.enable('p')")
    assert db.execute(ENABLE, ["parts"]).fetchall() == []


@pytest.mark.parametrize(
    ("schema", "sqlstate"),
    [
        (None, "22004"),
        ("absent", "3F000"),
        ("pg_catalog", "42809"),
        ("quotsel", "42809"),
        ("7", "3F000"),
    ],
)
def test_a_schema_without_users_tables_is_refused(db, schema, sqlstate):
    with pytest.raises(psycopg.Error) as raised:
        db.execute(ENABLE, [schema])
    assert raised.value.sqlstate == sqlstate


def test_many_tables_report_progress_and_each_reads_as_little_as_the_first(db, notices):
    def rows_read(schema):
        db.execute(f"CREATE SCHEMA {schema}")
        db.execute("".join(f"CREATE TABLE {schema}.t{n} AS SELECT 1 AS a;" for n in range(150)))
        with db.transaction():
            before = value(db, READ)
            db.execute(ENABLE, [schema])
            return value(db, READ) - before

    rows_read("first")
    assert "enabled 100 of 150 tables" in notices
    assert rows_read("second") * 1.2 > rows_read("third")
