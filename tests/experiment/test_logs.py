"""Logs that a real server wrote, and its pg_stat_statements."""

import csv
import gzip
import json
import os
import random
import subprocess
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest

from pg_quotsel.cli.main import main
from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import Query, read_workloads
from pg_quotsel.experiment.workload.recording import Recording, representatives
from pg_quotsel.experiment.workload.tokens import shape_of
from tests.experiment.support import Outcome, logged, logging_server

SETUP = """CREATE EXTENSION pg_quotsel CASCADE; CREATE EXTENSION pg_stat_statements;
    CREATE TABLE t AS SELECT i AS id, i % 50 AS a, i % 50 AS b, 'x' AS s, now() AS at
    FROM generate_series(1, 5000) i;
    CREATE SCHEMA app; CREATE TABLE app.t AS SELECT 1 AS id; ANALYZE; SELECT quotsel.enable('t')"""
AWKWARD = 'it\'s, $2 = "é"\n\tLOG:  statement: SELECT 1'
FILTER = "SELECT id || s -- both\nFROM t\nWHERE a = {0} AND b = {0}"
BOUND = "SELECT * FROM t WHERE a = $1 AND s <> $2 AND at > now() - interval '1 day'"
UPDATE = "UPDATE t SET s = 'y' WHERE a = 1"
PREFIXES = [
    "%m [%p] ",
    "%m [%p] %q%u@%d ",
    "%t [%p]: [%l-1] user=%u,db=%d,app=%a,client=%h ",
    "%t:%r:%u@%d:[%p]:",
    "%t-%c-",
    "%n %p %e ",
]
# Each statement's start, calls and search_path.
EXPECTED = {
    ("SELECT id || s", 12, None),
    ("SELECT * FROM ", 8, None),
    ("SELECT count(*", 2, None),
    ("UPDATE t SET s", 1, None),
    ("TABLE t", 1, None),
    ("TABLE t", 2, '"app"'),
    ("SELECT pg_slee", 1, None),
}


def application(box):
    with box.connect() as one, box.connect() as other:
        other.execute("SET search_path = app")
        for n in range(12):
            one.execute(FILTER.format(n))
        other.execute("TABLE t")
        for n in range(8):
            psycopg.RawCursor(one).execute(BOUND, [n, AWKWARD], prepare=True)
        one.execute("PREPARE p (int) AS SELECT count(*) FROM t WHERE a = $1; EXECUTE p (1)")
        one.execute("EXECUTE p (2)")
        one.execute("BEGIN")
        one.execute("SET search_path = app")
        with suppress(psycopg.Error):
            one.execute("SELECT absent")
        one.execute("COMMIT")
        one.execute(f"{UPDATE}; TABLE t")
        other.execute("TABLE t")
        one.execute("SET statement_timeout = 200")
        with suppress(psycopg.errors.QueryCanceled):
            one.execute("SELECT pg_sleep(600)")


@pytest.fixture(scope="module")
def box():
    with logging_server() as box:
        with box.connect() as db:
            db.execute(SETUP)
        yield box


def record(box, folder, **settings):
    """Run the application, and return its logs in the three formats."""
    with logged(box, folder, **settings) as logs:
        application(box)
    return logs


def statements(path):
    queries = read_workloads([path]).queries
    shapes = {}
    for query in queries:
        path = next((s.value for s in query.settings if s.name == "search_path"), None)
        shapes.setdefault(query.shape, [query.text[:14], 0, path])[1] += query.calls
        if query.text.startswith("SELECT * "):
            assert query.values[1] == "'{}'".format(AWKWARD.replace("'", "''"))
        if query.text.startswith("SELECT id"):
            assert query.text in map(FILTER.format, range(12))
    return set(map(tuple, shapes.values()))


@pytest.fixture(scope="module")
def logs(box, tmp_path_factory):
    return record(box, tmp_path_factory.mktemp("logs"), log_min_duration_statement=0)


@pytest.fixture
def experiment(box, tmp_path, capsys):
    def run(*arguments):
        options = ["-d", box.url(), "-o", tmp_path / "out", "--repeats=2", "--arm=quotsel"]
        options.append("--allow-superuser")
        status = main(["experiment", *map(str, [*options, *arguments])])
        return Outcome(status, *capsys.readouterr(), tmp_path / "out")

    return run


@pytest.mark.parametrize("prefix", PREFIXES)
def test_any_prefix_and_any_way_of_logging(box, tmp_path, prefix):
    ways = [
        {"log_min_duration_statement": 0},
        {"log_statement": "all", "log_error_verbosity": "verbose", "log_connections": "on"},
        {"log_statement": "all", "log_duration": "on"},
    ]
    way = ways[PREFIXES.index(prefix) % len(ways)]
    for log in record(box, tmp_path, log_line_prefix=prefix, **way):
        assert statements(log) == EXPECTED, log.name


@pytest.mark.parametrize(
    "save",
    [
        gzip.compress,
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.decode().encode("utf-16"),
        lambda data: b'end of a "line\n' + data,
    ],
)
def test_a_log_is_known_by_its_contents_however_it_was_saved(logs, tmp_path, save):
    for log in logs:
        (tmp_path / "saved.1").write_bytes(save(log.read_bytes()))
        assert statements(tmp_path / "saved.1") == EXPECTED, log.name


def test_a_csvlog_without_its_quotes_keeps_an_error_with_its_connection(logs, tmp_path):
    with logs[1].open(newline="") as log, (tmp_path / "saved").open("w", newline="") as saved:
        csv.writer(saved, lineterminator="\n").writerows(csv.reader(log))
    assert statements(tmp_path / "saved") == EXPECTED


def test_a_log_is_measured_and_nothing_in_it_takes_effect(box, logs, experiment):
    with box.connect() as db:
        db.execute("UPDATE t SET s = 'x'")
        outcome = experiment(logs[1])
        assert db.execute("SELECT max(s) FROM t").fetchone() == ("x",)
    assert outcome.status == 0
    by_text = {(query["text"][:14], *query["settings"]): query for query in outcome.queries}
    assert by_text["TABLE t", "search_path"]["true_rows"] == 1
    assert by_text["TABLE t",]["true_rows"] == 5000
    assert by_text["SELECT * FROM ",]["true_rows"] == by_text["SELECT count(*",]["true_rows"] == 100
    assert by_text["UPDATE t SET s",]["not_run"] == "it writes"
    assert "pg_sleep()" in by_text["SELECT pg_slee",]["not_run"]
    assert "7 statements with 27 calls" in outcome.out
    assert "Several schemas have a table t" in outcome.out
    run = [query for query in outcome.queries if not query["not_run"]]
    expected = sum(
        query["calls"] * sorted(query["arms"]["quotsel"]["planning_ms"])[1] for query in run
    )
    assert outcome.results["summary"]["quotsel"]["planning_ms"] == pytest.approx(expected)


@pytest.mark.parametrize("export", [None, "--csv", "--pset=border=1", "json"])
def test_pg_stat_statements_gives_calls_and_no_true_count(box, experiment, tmp_path, export):
    with box.connect() as db:
        db.execute("SELECT pg_stat_statements_reset()")
    application(box)
    argument = "--pg-stat-statements"
    if export:
        query, argument = "TABLE pg_stat_statements", tmp_path / "export.txt"
        options = [export, "-c", query]
        if export == "json":
            options = ["-Atc", "SELECT json_agg(s) FROM pg_stat_statements s"]
        subprocess.run(["psql", "-Xo", argument, *options], env=box.environment(), check=True)
    outcome = experiment(argument)
    assert [query["error"] for query in outcome.queries if query["error"]] == []
    by_text = {query["text"][:14]: query for query in outcome.queries}
    assert by_text["SELECT id || s"]["calls"] == 12
    assert by_text["SELECT * FROM "]["calls"] == 8
    assert by_text["SELECT count(*"]["calls"] == 2
    assert by_text["SELECT id || s"]["true_rows"] is None
    assert "generic" in by_text["SELECT id || s"]["not_run"]
    assert "may have effects" in by_text["SELECT pg_stat"]["not_run"]
    with box.connect() as db:
        assert db.execute("SELECT FROM pg_stat_statements WHERE calls = 12").rowcount


def test_an_experiment_does_not_become_part_of_the_workload(box, experiment):
    with box.connect() as db:
        db.execute("SELECT pg_stat_statements_reset()")
        db.execute("SELECT max(a) FROM t")
    first, second = (
        {q["text"]: q["calls"] for q in experiment("--pg-stat-statements").queries} for _ in "12"
    )
    assert first["SELECT max(a) FROM t"] == 1
    assert second == first


@pytest.fixture
def read(tmp_path):
    def read(content, name="file", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_workloads([tmp_path / name], None, Recording(**options))

    return read


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("queryid,query,rows\n1,SELECT 1,5", "lacks the column calls"),
        ("query,ncalls,rows\nSELECT 1,1,5", "lacks the column calls"),
        ("query,calls\nSELECT 1,many", "line 2: 'many' is not a call count"),
        ("-[ RECORD 1 ]---\nquery | SELECT 1", "expanded output"),
        ("2026-01-01 [1] LOG:  checkpoint starting", "log_min_duration_statement"),
        (b"[1] LOG:  statement: SELECT '\xe9'", r"(?s)line 1: .*--encoding"),
        (gzip.compress(b"[1] LOG:  statement: SELECT 1\n" * 9, mtime=0)[:-9], "cannot read"),
        ("[1] me@other LOG:  statement: SELECT 1", r"(?s)They are of: other \(1\).*--any-database"),
    ],
)
def test_what_cannot_be_read_names_the_cause(read, content, message):
    with pytest.raises(InvalidInput, match=message):
        read(content, database=["shop"])


def test_what_is_left_out_or_assumed_is_said(read):
    workload = read(
        """[1] me@shop LOG:  duration: 90 ms  statement: TABLE heavy
[1] me@shop LOG:  duration: 20 ms  statement: TABLE light
[2] me@other LOG:  duration: 20 ms  statement: TABLE elsewhere
[1] me@shop LOG:  duration: 20 ms  statement: SELECT * FROM t WHERE (a =
[1] me@shop LOG:  duration: 20 ms  statement: VACUUM
[1] me@shop LOG:  duration: 20 ms  statement: SELECT set_config('search_path', f(), false)
[1] me@shop LOG:  duration: 20 ms  statement: TABLE unknown""",
        database=["shop"],
        top=1,
    )
    assert [query.text for query in workload.queries] == ["TABLE heavy"]
    notes = "\n".join(workload.notes)
    for part in (
        "line 4.",
        "line 5.",
        "line 6: what set_config",
        "other (1)",
        "18.2%",
        "under 20 ms",
    ):
        assert part in notes
    assert "tell connections apart" in read("LOG:  statement: SET jit = on; TABLE t").notes[0]


@pytest.mark.parametrize(
    ("time", "milliseconds"),
    [
        *((time, 1234.5) for time in ("1234,5", "1,234.5", "1.234,5", "1\u202f234,5", "1.2345e3")),
        ("1.234", 1.234),
        ("1.234.567", 1234567),
        ("1,234", None),
        ("#N/A", None),
    ],
)
def test_an_exports_time_is_read_in_any_locale_or_else_noted(read, time, milliseconds):
    workload = read(f"Query;Calls;Total Exec Time\nTABLE t;1;{time}", "export.csv")
    assert workload.queries[0].recorded_ms == milliseconds
    assert any(f"line 2 is {time!r}" in note for note in workload.notes) == (not milliseconds)


def test_an_export_without_its_texts_names_the_column(read):
    with pytest.raises(InvalidInput, match="lacks the column query"):
        read("userid,calls,rows\n10,3,5", "export.csv")


def test_a_value_that_the_log_cut_short_is_not_used(read):
    log = "LOG:  execute <unnamed>: SELECT $1, $2\nDETAIL:  Parameters: $1 = NULL, $2 = '{}'"
    assert read(log.format("abc")).queries[0].values == ("NULL", "'abc'")
    assert read(log.format("abc...")).queries[0].values is None


def test_an_execute_is_known_from_its_detail(read):
    log = "LOG:  statement: EXECUTE p(7);\nDETAIL:  prepare: PREPARE p (int) AS\n\tSELECT $1;"
    [query] = read(log).queries
    assert (query.text, query.types, query.values) == ("SELECT $1", ("integer",), ("7",))


def test_a_script_that_quotes_a_log_is_a_script(read):
    script = (
        "-- [1] LOG:  statement: TABLE a\n/*\n[1] LOG:  statement: TABLE b\n*/ SELECT 'LOG:  x'"
    )
    assert read(script, "queries.sql").queries == [Query("SELECT 'LOG:  x'")]


def test_shapes():
    same = [
        "select a from t where a in (1, -2) and b = -1",
        "SELECT a\nFROM t /* c */ WHERE a IN ($1) AND b = 'x'",
    ]
    others = ["TABLE t10", "TABLE t11", "TABLE s.t10", 'TABLE "T10"', "SELECT a - 1", "SELECT a, 1"]
    assert len(set(map(shape_of, same))) == 1
    assert len(set(map(shape_of, others))) == len(others)
    assert shape_of("VALUES (1, NULL), (2, 'a')") == shape_of("VALUES (3, DEFAULT)")


@pytest.mark.parametrize("seed", range(20))
def test_samples_keep_the_calls_and_find_the_rare_slow_one(seed):
    rng = random.Random(seed)
    times = [rng.lognormvariate(0, 0.5) for _ in range(500)] + [rng.uniform(400, 4000)]
    calls = [
        Query(json.dumps(ms), calls=1 + (ms < 9) * rng.randrange(3), recorded_ms=ms) for ms in times
    ]
    samples = representatives(calls, 5)
    assert sum(query.calls for query in samples) == sum(query.calls for query in calls)
    estimated, true = (sum(q.calls * float(q.text) for q in each) for each in (samples, calls))
    assert estimated == pytest.approx(true, rel=0.02)


def test_a_long_log_keeps_its_counts_in_bounded_memory():
    recording = Recording()
    for n in range(2500):
        recording.add(Query(f"SELECT {n}", recorded_ms=5000 if n == 7 else 1))
    queries = recording.workload().queries
    assert sum(query.calls for query in queries) == 2500
    assert [query.calls for query in queries if query.text == "SELECT 7"] == [1]


def test_a_pipe_is_read_whole():
    reading, writing = os.pipe()
    os.write(writing, b"LOG:  statement: TABLE t\n" * 2000)
    os.close(writing)
    assert read_workloads([Path(f"/dev/fd/{reading}")]).queries[0].calls == 2000
    os.close(reading)


def test_later_fetches_add_to_their_call(read):
    prefix = "2026-01-01 00:00:00 [7] Bob's report LOG:  duration:"
    log = f"{prefix} 1 ms  execute S/C: TABLE t\n{prefix} 900 ms  execute fetch from S/C: TABLE t"
    assert [(query.calls, query.recorded_ms) for query in read(log).queries] == [(1, 901)]


def test_an_export_in_copys_text_format_has_its_lines_back(read):
    [query] = read("calls\tquery\n3\tSELECT 1 -- note\\nWHERE $1").queries
    assert query.text == "SELECT 1 -- note\nWHERE $1"


def test_a_recorded_call_has_no_effect_through_a_view_or_an_argument(box, experiment, tmp_path):
    with box.connect() as db:
        db.execute("CREATE VIEW resetting AS SELECT pg_stat_reset_shared('bgwriter')::text")
        state = "SELECT stats_reset FROM pg_stat_bgwriter"
        before = db.execute(state).fetchone()
        (tmp_path / "a.log").write_text("""[1] LOG:  statement: TABLE resetting
[1] LOG:  statement: PREPARE p (text) AS SELECT $1
[1] LOG:  statement: EXECUTE p (pg_stat_reset_shared('bgwriter')::text)""")
        outcome = experiment(tmp_path / "a.log")
        assert db.execute(state).fetchone() == before
    assert all("may have effects" in (q["not_run"] or q["error"]) for q in outcome.queries)
    assert len(outcome.queries) == 2
