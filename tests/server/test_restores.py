"""Dumps, restores and renames lose neither the enabling nor a declared count."""

import subprocess

import pytest

from tests.server.plans import CORRELATED, PAIR, assert_mended, count, estimate, eventually, value

ROWS = "SELECT i % 40 AS a FROM generate_series(1, 3000) i"


@pytest.fixture
def run(server):
    def run(*command, check=True):
        done = subprocess.run(command, env=server.environment(), capture_output=True, text=True)
        assert not check or (done.returncode, "pg_quotsel did not" in done.stderr) == (0, False)
        return done.stderr

    return run


@pytest.mark.parametrize("as_owner", [False, True])
@pytest.mark.parametrize(
    "format, option", [("custom", "--jobs=4"), ("directory", "--jobs=4"), ("tar", "-1")]
)
def test_every_count_is_restored(run, db, stranger, plain_db, tmp_path, format, option, as_owner):
    # Several jobs take the largest data first, which is ours.
    names = [f"{schema}.t{n}" for schema in ("public", "zoo") for n in range(25)]
    db.execute("CREATE SCHEMA zoo;" + "".join(f"CREATE TABLE {name} AS {ROWS};" for name in names))
    db.execute(f"""CREATE TABLE zoo.parted (a int) PARTITION BY LIST (a);
        CREATE TABLE zoo.part PARTITION OF zoo.parted DEFAULT; INSERT INTO zoo.parted {ROWS};
        CREATE MATERIALIZED VIEW zoo.view AS {ROWS}; ANALYZE""")
    names += ["zoo.parted", "zoo.view"]
    for name in names:
        db.execute("SELECT quotsel.enable(%s, build => false)", (name,))
        db.execute("SELECT quotsel.set_rows(%s, 'a = 5', 777)", (name,))

    statistics = ["--statistics"] * (db.info.server_version >= 180000)
    run("pg_dump", "-F", format, *statistics, "-f", tmp_path / "dump", db.info.dbname)
    options = [option, "-d", plain_db.info.dbname]
    if as_owner:
        plain_db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        plain_db.execute(f"ALTER DATABASE {plain_db.info.dbname} OWNER TO {stranger.info.user}")
        options += ["-U", stranger.info.user, "--no-owner", "--no-comments"]
    run("pg_restore", *options, tmp_path / "dump")
    plain_db.execute("ANALYZE")
    estimates = {name: estimate(plain_db, f"SELECT * FROM {name} WHERE a = 5") for name in names}
    assert estimates == dict.fromkeys(names, 777)


@pytest.mark.parametrize("part", [["--schema-only"], ["--schema=app"]])
def test_the_step_after_a_partial_dump(run, db, plain_db, tmp_path, part):
    db.execute(f"""CREATE SCHEMA app; CREATE TABLE app.t AS {ROWS};
        SELECT quotsel.enable('app.t', budget_kb => 99), quotsel.set_rows('app.t', 'a = 5', 7)""")
    plain_db.execute("CREATE EXTENSION pg_quotsel CASCADE")
    for options in (part, ["--data-only", "--schema=quotsel"]):
        run("pg_dump", *options, "-f", tmp_path / "dump", db.info.dbname)
        run("psql", "-v", "ON_ERROR_STOP=1", "-f", tmp_path / "dump", plain_db.info.dbname)
    restored = "SELECT budget_kb, facts FROM quotsel.enabled_tables"
    assert plain_db.execute(restored).fetchall() == [(99, 1)]


@pytest.mark.parametrize(
    "rename",
    [
        "ALTER TYPE kinds.mood RENAME VALUE 'it''s sad' TO 'blue'",
        "ALTER TYPE kinds.mood RENAME TO humour",
        "ALTER TYPE kinds.mood SET SCHEMA public",
        "ALTER FUNCTION kinds.half RENAME TO moiety",
        "ALTER SCHEMA kinds RENAME TO sorts",
    ],
)
def test_a_count_outlives_the_names_in_it(run, db, plain_db, tmp_path, rename):
    db.execute(f"""CREATE SCHEMA kinds; CREATE TYPE kinds.mood AS ENUM ('it''s sad', 'glad');
        CREATE FUNCTION kinds.half(a int) RETURNS int IMMUTABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN a / 2; END';
        CREATE TABLE t AS SELECT a, 'glad'::kinds.mood AS m, 'it''s sad' AS s FROM ({ROWS}) r;
        SELECT quotsel.enable('t')""")
    predicate = "m IN ('it''s sad', 'glad') AND s = 'it''s sad' AND kinds.half(a) = 3"
    db.execute(f"CREATE VIEW v AS SELECT * FROM t WHERE {predicate}")
    db.execute("SELECT quotsel.set_rows('t', %s, 777)", (predicate,))
    db.execute(rename)
    run("pg_dump", "-Fc", "-f", tmp_path / "dump", db.info.dbname)
    run("pg_restore", "-d", plain_db.info.dbname, tmp_path / "dump")
    plain_db.execute("ANALYZE")
    assert estimate(plain_db, "SELECT * FROM v") == 777


@pytest.mark.parametrize(
    "swap",
    [
        ["ALTER TABLE t RENAME TO old; ALTER TABLE new RENAME TO t"],
        ["DROP TABLE t", "ALTER TABLE new RENAME TO t"],
        [
            "CREATE SCHEMA staging; ALTER TABLE new SET SCHEMA staging",
            "ALTER TABLE staging.new RENAME TO t; DROP TABLE public.t",
            "ALTER TABLE staging.t SET SCHEMA public",
        ],
    ],
)
def test_a_table_that_takes_anothers_name_is_enabled_like_it(db, notices, swap):
    db.execute(f"{CORRELATED}; SELECT quotsel.enable('t', '{{a, b}}', budget_kb => 99)")
    db.execute("CREATE TABLE new AS SELECT c, b, id, a FROM t; ANALYZE new")
    for statement in swap:
        db.execute(statement)
    assert "public.t is now enabled" in notices[-1]
    own = "FROM quotsel.enabled_tables WHERE relation = 't'::regclass"
    assert db.execute(f"SELECT columns, budget_kb {own}").fetchall() == [(["b", "a"], 99)]
    eventually(lambda: value(db, f"SELECT synopses {own}"))
    assert_mended(db, PAIR)


def test_no_other_table_is_enabled_by_its_name(correlated, stranger, notices):
    db = correlated
    stranger.execute("CREATE TABLE theirs (a int)")
    db.execute("BEGIN; DROP TABLE t; ROLLBACK; SELECT quotsel.disable('t')")
    db.execute("CREATE TABLE new (a int); DROP TABLE t; ALTER TABLE new RENAME TO t")
    assert count(db, "SELECT FROM quotsel.enabled_tables") == 0
    db.execute("SELECT quotsel.enable('t'); DROP TABLE t; ALTER TABLE theirs RENAME TO t")
    assert "public.t is not enabled" in notices[-1]
    assert count(db, "SELECT FROM quotsel.enabled_tables") == 0


def test_a_name_stays_vacant_through_a_rollback(correlated):
    db = correlated
    db.execute("CREATE TABLE new (LIKE t)")
    db.execute("ALTER TABLE t RENAME TO old")
    db.execute("BEGIN; ALTER TABLE new RENAME TO t; ROLLBACK")
    db.execute("ALTER TABLE new RENAME TO t")
    assert count(db, "SELECT FROM quotsel.enabled_tables WHERE relation = 't'::regclass") == 1


def test_a_rename_runs_no_code_of_the_user_who_renames(db, stranger):
    db.execute("CREATE TABLE t AS SELECT (i % 9)::text AS a FROM generate_series(1, 500) i")
    db.execute("SELECT quotsel.enable('t'); SELECT quotsel.set_rows('t', $$a IN ('1', '2')$$, 77)")
    before = value(db, "SELECT conjunct FROM quotsel._facts")
    stranger.execute("""CREATE SEQUENCE calls; GRANT ALL ON calls TO PUBLIC;
        CREATE DOMAIN pg_temp.text AS pg_catalog.text CHECK (nextval('public.calls') > 0);
        CREATE TYPE pg_temp.e AS ENUM ('1'); ALTER TYPE pg_temp.e RENAME VALUE '1' TO 'z'""")
    assert not value(db, "SELECT is_called FROM calls")
    assert value(db, "SELECT conjunct FROM quotsel._facts") == before


def test_a_rename_does_not_wait_for_a_fact_that_is_being_changed(db, connect, notices):
    db.execute("""CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE t AS SELECT 'sad'::mood AS m;
        SELECT quotsel.enable('t'); SELECT quotsel.set_rows('t', $$m = 'sad'$$, 1)""")
    with (other := connect()).transaction():
        other.execute("SELECT quotsel.forget('t')")
        db.execute("SET lock_timeout = '10s'; ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'")
    assert "keeps the old name" in notices[-1]


def test_a_restore_is_not_held_to_the_limits_of_planning(run, db, plain_db, tmp_path):
    db.execute(f"CREATE TABLE t AS {ROWS}; SELECT quotsel.enable('t')")
    db.execute("SELECT quotsel.set_rows('t', 'a = ' || n, n) FROM generate_series(1, 9) n")
    for limit in ("max_facts = 1", "max_planning_time = 0"):
        db.execute(f"ALTER DATABASE {plain_db.info.dbname} SET quotsel.{limit}")
    run("pg_dump", "-Fc", "-f", tmp_path / "dump", db.info.dbname)
    run("pg_restore", "-d", plain_db.info.dbname, tmp_path / "dump")
    assert count(plain_db, "SELECT FROM quotsel.stored_facts") == 9


LATE_VIEW = """CREATE TABLE c (id int PRIMARY KEY, a int);
    INSERT INTO c SELECT i, i % 40 FROM generate_series(1, 3000) i;
    CREATE MATERIALIZED VIEW v AS SELECT id, a FROM c GROUP BY id"""


@pytest.mark.parametrize("option", ["--jobs=3", "-1"])
def test_a_view_that_is_restored_after_the_entries(run, db, stranger, plain_db, tmp_path, option):
    stranger.execute(f"""{LATE_VIEW}; CREATE FUNCTION five() RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN ASSERT current_user <> 'postgres'; RETURN 5; END $$""")
    stranger.execute("SELECT quotsel.enable('v', budget_kb => 99)")
    stranger.execute("SELECT quotsel.set_rows('v', 'a = 5', 777)")
    db.execute("UPDATE quotsel._facts SET conjunct = '($2 = public.five())'")
    run("pg_dump", "-Fc", "-f", tmp_path / "dump", db.info.dbname)
    run("pg_restore", option, "-d", plain_db.info.dbname, tmp_path / "dump")
    restored = "SELECT budget_kb, conjunct FROM quotsel.enabled_tables, quotsel.stored_facts"
    assert plain_db.execute(restored).fetchall() == [(99, "(a = 5)")]
    assert count(plain_db, "TABLE quotsel._postponed") == 0


def test_a_strangers_entry_waits_only_for_her_own_view(db, stranger):
    entry = "INSERT INTO quotsel._dump VALUES (2, %s, NULL, true, 99, 99, NULL, NULL, NULL)"
    for name in ("public.v", "pg_catalog.v"):
        stranger.execute(entry, [name])
    assert count(db, "TABLE quotsel._postponed") == 1
    db.execute(f"{LATE_VIEW}; REFRESH MATERIALIZED VIEW v")
    assert count(db, "TABLE quotsel.enabled_tables") == 0


def test_a_backup_role_can_dump_where_functions_are_not_public_by_default(run, plain_db, tmp_path):
    db, name = plain_db, f"backup_{plain_db.info.dbname}"
    db.execute(f"""CREATE ROLE {name} LOGIN BYPASSRLS IN ROLE pg_read_all_data;
        ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
        CREATE EXTENSION pg_quotsel CASCADE; {CORRELATED};
        SELECT quotsel.enable('t'), quotsel.set_rows('t', 'a = 5', 777)""")
    run("pg_dump", "-U", name, "-f", tmp_path / "dump", db.info.dbname)
    assert "(a = 5)\t777" in (tmp_path / "dump").read_text()
    db.execute(f"SET ROLE {name}")
    for view in ("enabled_tables", "stored_facts", "misestimates", "activity"):
        db.execute(f"TABLE quotsel.{view}")
    assert not value(db, "SELECT has_function_privilege('quotsel.disable(regclass)', 'EXECUTE')")
