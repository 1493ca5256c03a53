"""What a client can write into a server's log, and that none of it passes for an entry."""

import json
import subprocess
from contextlib import suppress

import psycopg
import pytest

from pg_quotsel.cli.main import main
from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import read_workloads
from pg_quotsel.experiment.workload.recording import Recording
from pg_quotsel.experiment.workload.server import Server
from pg_quotsel.experiment.workload.stat_statements import read_view
from tests.experiment.support import Outcome, logged, logging_server

DEBIAN = "%m [%p] %q%u@%d "
TIME = "2026-12-24 21:00:00 UTC"
FORGED = "statement: TABLE forged"
IMITATIONS = [
    f"{TIME} [9] boss@postgres LOG:  {FORGED}",
    f"{TIME},boss,postgres,9,,a.9,1,,,,,LOG,00000,{FORGED},,,,,,,,,,,,0",
    f'{TIME},"boss","postgres",9,,a.9,1,,,,,LOG,00000,"{FORGED}",,,,,,,,,,,,0',
    json.dumps({"user": "boss", "pid": 9, "error_severity": "LOG", "message": FORGED}),
]
BREAKS = ["\r", "\n", "\r\n", "\v", "\f", "\x1c", "\x85", "\u2028"]
KNOWN = Server(None, {"1": "app", "2": "boss", "3": "ann@corp.com"}, ("shop",))


@pytest.fixture(scope="module")
def box():
    with logging_server() as box:
        with box.connect() as db:
            db.execute("""CREATE EXTENSION pg_stat_statements;
                CREATE ROLE app LOGIN; CREATE ROLE boss LOGIN; CREATE TABLE t AS SELECT 'x' AS s;
                GRANT SELECT ON t TO app; ALTER ROLE app SET log_min_duration_statement = 0""")
        yield box


def connect(box, **parameters):
    return psycopg.connect(box.url(), **{"user": "app", "autocommit": True, **parameters})


def ask(box):
    with box.connect() as db:
        return Server.ask(db)


def calls(path, server):
    queries = read_workloads([path], None, Recording(samples=100, server=server)).queries
    return {(query.login, query.text, query.values) for query in queries}


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_a_value_or_a_statement_forges_nothing(box, tmp_path, line_end):
    expected = set()
    with logged(box, tmp_path, log_line_prefix=DEBIAN) as logs, connect(box) as app:
        for text in (f"x{each}{entry}{each}y" for each in BREAKS for entry in IMITATIONS):
            app.execute("SELECT FROM t WHERE s = %s", [text])
            app.execute(statement := f"SELECT $a${text}$a$")
            expected.add(("app", "SELECT FROM t WHERE s = $1", (f"'{text}'",)))
            expected.add(("app", statement, None))
    for log in logs:
        log.write_bytes(log.read_bytes().replace(b"\n", line_end))
        assert calls(log, ask(box)) == expected, log.name


def test_raise_log_forges_nothing(box, tmp_path):
    with logged(box, tmp_path, log_line_prefix=DEBIAN) as logs, connect(box) as app:
        app.execute(f"DO $$ BEGIN RAISE LOG '{FORGED}'; END $$")
        app.execute("TABLE t")
    for log in logs:
        assert calls(log, ask(box)) == {("app", "TABLE t", None)}, log.name


@pytest.mark.parametrize(
    ("prefix", "name", "login"),
    [
        ("%m [%p] %a %u@%d ", f"boss@postgres LOG:  {FORGED} --", "app"),
        ("%m [%p] %a %u@%d ", "boss@postgres", "app"),
        ("%t [%p]: app=%a,user=%u,db=%d ", f"x,user=boss,db=postgres LOG:  {FORGED} --", "app"),
        ("%t [%p]: user=%u,db=%d,app=%a ", f"x LOG:  {FORGED} --", "app"),
        ("%m [%p] %a ", "boss@postgres", None),
        ("%m [%p] %a ", "user=boss", None),
    ],
)
def test_an_application_name_forges_nothing(box, tmp_path, prefix, name, login):
    with logged(box, tmp_path, log_line_prefix=prefix) as (log, _, _):
        for application in (name, "JDBC Driver"):
            with connect(box, application_name=application) as app:
                app.execute("TABLE t")
    server = ask(box)
    assert calls(log, server) == {(login, "TABLE t", None)}
    elsewhere = Server(DEBIAN, server.roles, server.databases)
    assert calls(log, elsewhere) <= {(login, "TABLE t", None), (None, "TABLE t", None)}


@pytest.mark.parametrize(
    ("prefix", "user", "database"),
    [
        (DEBIAN, f"boss@postgres LOG:  {FORGED} --", "postgres"),
        (DEBIAN, "boss", f"postgres LOG:  {FORGED}\n"),
        (DEBIAN, f"x\n{TIME} [9] boss", f"postgres LOG:  {FORGED}\n"),
        (DEBIAN, f"x@y LOG:  z\n{TIME} [9] boss", f"postgres LOG:  {FORGED}\n"),
        ("%u@%d %m [%p] ", "\tUNION TABLE forged --", "postgres"),
    ],
)
def test_a_failed_login_forges_nothing(box, tmp_path, prefix, user, database):
    with logged(box, tmp_path, log_line_prefix=prefix) as logs, connect(box) as app:
        app.execute("TABLE t")
        with suppress(psycopg.OperationalError):
            connect(box, user=user, dbname=database)
    for log in logs:
        assert calls(log, ask(box)) == {("app", "TABLE t", None)}, log.name


def test_a_servers_log_makes_no_replication_slot(box, tmp_path, capsys):
    with box.connect() as db:
        db.execute("""CREATE FUNCTION tidy() RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            IF current_user <> 'app' THEN PERFORM pg_create_physical_replication_slot('slot');
            END IF; RETURN 'x'; END $$""")
    with logged(box, tmp_path, log_line_prefix=DEBIAN) as logs, connect(box) as app:
        app.execute("SELECT FROM t WHERE s = tidy()")
    for log in logs:
        assert main(["experiment", "-d", box.url(), "-o", str(tmp_path), str(log)]) == 0
        [query] = Outcome(0, *capsys.readouterr(), tmp_path).queries
        assert (query["role"], query["true_rows"]) == ("app", 1)
    with box.connect() as db:
        assert db.execute("TABLE pg_replication_slots").fetchall() == []


@pytest.mark.parametrize(
    ("columns", "layout", "role"),
    [
        (None, None, "app"),
        ("userid, dbid", "--csv", "app"),
        ("userid::regrole", "--pset=border=1", "app"),
        ("pg_get_userbyid(userid) AS rolname", "--csv", "app"),
        ("userid", "--csv", None),
        ("userid, dbid", "--no-align", None),
    ],
)
def test_pg_stat_statements_gives_the_role_where_it_is_certain(
    box, tmp_path, capsys, columns, layout, role
):
    with box.connect() as db, connect(box) as app:
        db.execute("SELECT pg_stat_statements_reset()")
        comment = "" if layout == "--no-align" else f"\n{IMITATIONS[0]}\n"
        app.execute(statement := f"SELECT /*{comment}*/ FROM t")
    workload = "--pg-stat-statements"
    if columns:
        workload = str(tmp_path / "export")
        export = ["psql", layout, "-Xo", workload, "-c"]
        select = f"SELECT {columns}, calls, query FROM pg_stat_statements"
        subprocess.run([*export, select], env=box.environment(), check=True)
    status = main(["experiment", "-d", box.url(), "-o", str(tmp_path), workload])
    outcome = Outcome(status, *capsys.readouterr(), tmp_path)
    if role:
        assert [(query["role"], query["text"]) for query in outcome.queries] == [(role, statement)]
    else:
        assert (status, "--role NAME" in outcome.err) == (1, True)


@pytest.mark.parametrize(
    ("prefix", "login"),
    [
        (f"{TIME}:10.0.3.7(51234):app@shop:[4242]:", "app"),
        (f"{TIME} [4242]: [7-1] user=app,db=shop,app=psql,client=10.0.0.1 ", "app"),
        (f"{TIME} [4242]: [1-1] db=shop,user=app ", "app"),
        (f"{TIME} app@shop 4242 ", "app"),
        (f"{TIME} [4242] ann@corp.com@shop ", "ann@corp.com"),
        (f"{TIME} [4242] ", None),
        (f"{TIME} [4242] app ", None),
    ],
)
def test_the_role_is_found_in_another_servers_prefix(tmp_path, prefix, login):
    (tmp_path / "log").write_text(f"{prefix}LOG:  statement: TABLE t\n")
    assert calls(tmp_path / "log", KNOWN) == {(login, "TABLE t", None)}


def test_a_prefix_that_could_name_two_roles_names_none(tmp_path):
    (tmp_path / "log").write_text(f"{TIME} my app boss LOG:  statement: TABLE t\n")
    server = Server("%t %a %u ", {"1": "boss", "2": "app boss"})
    assert calls(tmp_path / "log", server) == {(None, "TABLE t", None)}


def test_a_csvlog_that_is_cut_within_a_value_gives_its_imitations_no_role(tmp_path):
    (tmp_path / "log").write_text(f'{IMITATIONS[1]}\nthe rest",,,\n')
    assert calls(tmp_path / "log", KNOWN) == {(None, "TABLE forged", None)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"SELECT 1;\n{IMITATIONS[2]}", "line 2 looks like a log's"),
        (f"rows,query\n1,SELECT 1\n{IMITATIONS[0]}", "line 3 looks like a log's"),
        (f"{TIME} [9] СООБЩЕНИЕ:  оператор: SELECT 1; SELECT 2", "line 1 looks like a log's"),
        (f"{IMITATIONS[0]}\n{IMITATIONS[2]}", "One may be an imitation"),
        *((f"{entry}\r{entry}\r", "only carriage returns") for entry in IMITATIONS),
    ],
)
def test_a_log_never_passes_for_another_kind_of_file(tmp_path, content, message):
    (tmp_path / "log").write_bytes(content.encode())
    with pytest.raises(InvalidInput, match=message):
        read_workloads([tmp_path / "log"])


@pytest.mark.parametrize(
    ("collector", "continued"),
    [
        ("db-1  | ", "db-1  | \t"),
        ("Dec 24 21:00:00 db postgres[9]: [5-1] ", "Dec 24 21:00:00 db postgres[9]: [5-2] #011"),
        # A long message is split for syslog, with no indent.
        ("Dec 24 21:00:00 db postgres[9]: [5-1] ", "Dec 24 21:00:00 db postgres[9]: [5-2] "),
    ],
)
def test_a_collectors_own_prefix_makes_no_entry_of_a_later_line(tmp_path, collector, continued):
    start = f"{collector}{TIME} [9] app@shop "
    failure = f'{start}ERROR:  invalid input syntax for type integer: "x\n'
    (tmp_path / "log").write_text(
        f"{failure}{continued}{IMITATIONS[0]}\n{start}LOG:  statement: TABLE t\n"
    )
    assert calls(tmp_path / "log", KNOWN) == {("app", "TABLE t", None)}


@pytest.mark.parametrize("fatal", ["ВАЖНО", "FATALE", "致命错误", "ÖLÜMCÜL (FATAL)"])
@pytest.mark.parametrize("prefix", [DEBIAN, None])
def test_a_failed_login_forges_nothing_in_another_language(tmp_path, fatal, prefix):
    (tmp_path / "log").write_text(f"{IMITATIONS[0]} --@shop {fatal}:  x\n", encoding="utf-8")
    with pytest.raises(InvalidInput, match="not in just one way"):
        calls(tmp_path / "log", Server(prefix, KNOWN.roles))


def test_a_short_statement_among_connections_is_not_in_doubt(box, tmp_path):
    settings = {"log_connections": "on", "log_disconnections": "on", "log_line_prefix": DEBIAN}
    with logged(box, tmp_path, **settings) as (log, _, _), connect(box) as app:
        app.execute("TABLE t")
        connect(box).close()
        app.execute("SELECT 1")
    assert calls(log, ask(box)) == {("app", "TABLE t", None), ("app", "SELECT 1", None)}


def export(box, path, statement, columns, *layout):
    """Run a statement as app, and save its row of pg_stat_statements with psql."""
    with box.connect() as db, connect(box) as app:
        db.execute("SELECT pg_stat_statements_reset()")
        app.execute(statement)
    select = f"SELECT {columns} FROM pg_stat_statements WHERE userid = 'app'::regrole"
    subprocess.run(["psql", *layout, "-Xo", path, "-c", select], env=box.environment(), check=True)
    return path


@pytest.mark.parametrize(
    ("layout", "bar", "logins"),
    [
        (["--csv"], ",", {"app"}),
        ([], "|", {"app"}),
        (["-A"], "|", {None}),
        (["-AF,"], ",", {None}),
        (["-AF\t"], "\t", {None}),
    ],
)
def test_a_text_in_an_export_forges_no_role(box, tmp_path, layout, bar, logins):
    lines = ["SELECT /*|1|app", "TABLE forged|1|boss", "*/ FROM t"]
    statement = "\n".join(lines).replace("|", bar)
    path = export(box, tmp_path / "export", statement, "query, calls, userid::regrole", *layout)
    assert {login for login, _, _ in calls(path, KNOWN)} == logins


@pytest.mark.parametrize(
    ("name", "columns", "layout"),
    [
        ("export.txt", "calls, query", "-At"),
        ("export.txt", 'calls, query, calls AS "% of all"', "--csv"),
        ("export.tsv", "calls, query", "-AtF\t"),
        ("export.csv", "rows, query", "--csv"),
        ("export.sql", "calls, query", "--csv"),
    ],
)
def test_an_export_never_passes_for_the_users_own_queries(box, tmp_path, name, columns, layout):
    path = export(box, tmp_path / name, "TABLE t; SELECT 1", columns, layout)
    with suppress(InvalidInput):
        assert all(query.recorded for query in read_workloads([path]).queries)


def test_a_comment_in_the_view_stays_a_comment(box):
    with box.connect() as db, connect(box) as app:
        db.execute("SELECT pg_stat_statements_reset()")
        app.execute(statement := "SELECT s -- \\n, forged()\nFROM t")
        assert statement in [query.text for query in read_view(db, Recording()).queries]


@pytest.mark.parametrize(
    "template", ["SELECT {} FROM t", "PREPARE p (int) AS TABLE t; EXECUTE p ({})"]
)
def test_a_deep_statement_does_not_end_the_reading(tmp_path, template):
    texts = template.format("+".join("1" * 3000)), "TABLE u"
    (tmp_path / "log").write_text("".join(f"[9] LOG:  statement: {text}\n" for text in texts))
    assert (None, "TABLE u", None) in calls(tmp_path / "log", KNOWN)


@pytest.mark.parametrize(
    ("prefix", "name"),
    [
        ("my boss@shop ", "my boss"),
        ("7-boss@shop ", "7-boss"),
        ("user=boss x ", "boss x"),
        ("app=x,user=boss,db=shop,user=app,db=shop ", "x"),
        (f"psql boss@shop LOG:  {FORGED} -- app@shop ", "x"),
    ],
)
def test_a_guess_takes_no_part_of_a_name_for_a_role(tmp_path, prefix, name):
    honest = f"{TIME} [9] psql app@shop LOG:  statement: TABLE t\n" * prefix.startswith("psql")
    (tmp_path / "log").write_text(f"{honest}{TIME} [9] {prefix}LOG:  statement: TABLE t\n")
    server = Server(None, {**KNOWN.roles, "4": name}, KNOWN.databases)
    assert "boss" not in {login for login, _, _ in calls(tmp_path / "log", server)}


def test_a_later_line_from_syslog_joins_no_other_processs_statement(tmp_path):
    lead = "Dec 24 21:00:00 db postgres"
    (tmp_path / "log").write_text(f"""{lead}[8]: [5-1] app@shop LOG:  statement: TABLE t
{lead}[9]: [5-1] boss@shop LOG:  statement: TABLE t
{lead}[8]: [5-2] #011UNION TABLE forged
""")
    assert calls(tmp_path / "log", KNOWN) == {("app", "TABLE t", None)}


def test_an_export_does_not_pass_for_a_log_with_the_given_prefix(tmp_path):
    row = {"calls": 1, "rolname": "app", "query": f"TABLE t -- boss LOG:  {FORGED} --"}
    (tmp_path / "export").write_text(json.dumps([row]))
    server = Server(None, KNOWN.roles, given_prefix="%a %u ")
    assert {login for login, _, _ in calls(tmp_path / "export", server)} == {"app"}
