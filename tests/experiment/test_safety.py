"""What the experiment does to a database, and with queries that misbehave."""

import signal
import subprocess
import sys
import time
from html.parser import HTMLParser

import pytest

from pg_quotsel.cli.main import main
from tests.experiment.support import JOIN, SCAN, Outcome


def test_failing_queries_are_reported_with_their_lines(plain_db, experiment):
    failures = {
        "SELECT 1,\n  absent;": (3, 'column "absent" does not exist'),
        "SELECT 1\nSELECT 2;": (5, "is a semicolon missing"),
        "SELECT 1 / (n - n) FROM generate_series(1, 2) n;": (6, "division by zero"),
        "EXECUTE absent (1);": (7, 'no PREPARE of "absent"'),
        "CREATE TABLE t ();": (8, "not a query"),
        "SELECT pg_terminate_backend(pg_backend_pid());": (9, "terminating connection"),
    }
    outcome = experiment(plain_db, "\n".join(["SELECT 1;", *failures, "SELECT 'a%s' -- last"]))
    first, *failed, last = outcome.queries
    assert (outcome.status, first["true_rows"], last["true_rows"]) == (3, 1, 1)
    for query, (line, message) in zip(failed, failures.values(), strict=True):
        assert query["origin"].endswith(f"queries.sql:{line}")
        assert message in query["error"]
        assert f"{query['origin']}: {query['error']}" in outcome.err


def test_nothing_is_written(plain_db, experiment):
    plain_db.execute("""
        CREATE TABLE t AS SELECT 1 AS n;
        CREATE SEQUENCE s;
        CREATE FUNCTION wipe() RETURNS void LANGUAGE sql AS 'DELETE FROM t';
    """)
    writes = [
        "DELETE FROM t",
        "INSERT INTO t VALUES (nextval('s'))",
        "EXPLAIN ANALYZE UPDATE t SET n = 2",
        "MERGE INTO t USING t AS u ON true WHEN MATCHED THEN DELETE",
        "EXPLAIN ANALYZE CREATE TABLE copy AS SELECT nextval('s')",
        "SELECT nextval('s') INTO copy UNION SELECT 1",
        "WITH gone AS (DELETE FROM t RETURNING n) TABLE gone",
        "SELECT 1; COMMIT; DROP TABLE t",
        "SELECT wipe()",
        "SELECT nextval('s')",
    ]
    table = "".join(f"1\t{statement}\n" for statement in writes)
    outcome = experiment(plain_db, table, "--set=default_transaction_read_only=off", name="w.tsv")
    assert outcome.status == 3
    assert [query["not_run"] for query in outcome.queries[:-3]] == ["it writes"] * 7
    assert all(query["error"] for query in outcome.queries[-3:])
    state = "SELECT n, is_called, to_regclass('copy') FROM t, s"
    assert plain_db.execute(state).fetchall() == [(1, False, None)]


def test_nothing_is_learnt_where_feedback_is_on(shop, experiment):
    shop.execute(f"ALTER DATABASE {shop.info.dbname} SET quotsel.feedback_rate = 1")
    feedback = "SELECT sum(count) FROM quotsel.activity WHERE kind = 'feedback'"
    before = shop.execute(feedback).fetchone()
    assert experiment(shop, SCAN).results["arms"] == ["postgres", "quotsel", "oracle"]
    assert shop.execute(feedback).fetchone() == before


def test_timeout_is_a_lower_bound_and_no_verdict(db, experiment):
    outcome = experiment(db, "SELECT pg_sleep(60)", "--timeout=2", "--arm=quotsel")
    for arm in outcome.queries[0]["arms"].values():
        assert (arm["timed_out"], arm["execution_ms"]) == (True, [2000])
    assert outcome.table("results.csv")[1]["verdict"] == "within noise"
    assert "lower bound" in outcome.out


def test_ctrl_c_cancels_the_query_and_keeps_the_results(server, plain_db, tmp_path):
    (tmp_path / "queries.sql").write_text("SELECT 1; SELECT pg_sleep(600); SELECT 3")
    sleepers = (
        "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
    )
    command = [sys.executable, "-m", "pg_quotsel.cli", "experiment", "queries.sql", "-o", "out"]
    with subprocess.Popen(
        [*command, "--timeout=300"],
        cwd=tmp_path,
        env=server.environment() | {"PGDATABASE": plain_db.info.dbname},
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not plain_db.execute(sleepers).rowcount:
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        out, _ = process.communicate()
    outcome = Outcome(process.returncode, out, "", tmp_path / "out")
    assert outcome.status == 130
    assert [query["text"] for query in outcome.queries] == ["SELECT 1"]
    assert "Stopped after 1 of 3: interrupted" in outcome.out
    assert "Stopped after 1 of 3: interrupted" in outcome.report
    assert plain_db.execute(sleepers).rowcount == 0


def test_password_is_in_no_result(server, plain_db, experiment):
    url = server.url(plain_db.info.dbname)
    outcome = experiment(plain_db, "SELECT 1; SELECT absent", f"--dbname={url} password=hunter2")
    assert outcome.status == 3
    files = [path.read_text() for path in outcome.folder.iterdir()]
    assert "hunter2" not in "".join([outcome.out, outcome.err, *files])


@pytest.mark.parametrize(
    "options",
    [
        ["--generate=t", "-d", "password=my hunter2"],
        ["--generate=t", "-d", "postgresql://me:hunter2%zz@/shop"],
        ["--generate=t", "-d", "postgresql://me:my@hunter2@/shop"],
        ["--generate=t", "-d", "postgresql://me:hunter2/x@/shop"],
        ["--generate=t", "-d", "postgresql+psycopg://me:hunter2@/shop"],
        ["postgresql://me:hunter2@/shop"],
    ],
)
def test_password_is_in_no_error(options, capsys):
    assert main(["experiment", *options]) == 1
    message = capsys.readouterr().err
    assert "hunter2" not in message
    assert "URI" in message or "connection string" in message


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.ids, self.text = set(), set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links |= {value for name, value in attributes if name in ("href", "src")}
        self.ids |= {f"#{value}" for name, value in attributes if name == "id"}

    def handle_data(self, data):
        self.text += data


def test_text_stays_text(shop, experiment):
    markup = '"></pre><script>alert(1)</script>[/bold]{{7*7}}'
    join = f"{JOIN} AND o.id::text <> '{markup}'"
    script = f"{join};\n=cmd('{markup}');\nSELECT '\x1b[2J{markup}'::int"
    outcome = experiment(shop, script, "--arm=quotsel", name="<img src=x>.sql")
    page = Page(outcome.report)
    assert join in page.text
    assert not page.tags & {"script", "img", "link"}
    assert page.links <= page.ids
    assert [row["text"] for row in outcome.table("results.csv")][1:3] == [
        join,
        f"'=cmd('{markup}')",
    ]
    assert markup in outcome.err
    assert "\x1b[2J" not in outcome.err
