"""A query's requests are saved under the privacy rules, and replayed with no server."""

import json
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

from pg_quotsel.errors import InvalidInput
from pg_quotsel.estimator import protocol, recording, replay
from tests.server.plans import PAIR, estimate, prepare, value

GROUPED = "SELECT x.a + 1, y.b FROM t x JOIN t y USING (id) WHERE x.a < 9 AND x.b < 5 GROUP BY 1, 2"
RELEASED = Path(__file__).with_name("released") / "recording-1.jsonl"


def record(db, query, *known):
    return [line for (line,) in db.execute("SELECT quotsel.record(%s, %s)", (query, list(known)))]


def test_a_replay_gives_what_the_planner_got(correlated):
    correlated.execute("INSERT INTO t SELECT id + 1e6, a, b, c, d FROM t WHERE a = 3")
    planned = estimate(correlated, PAIR)
    pair, grouped = replay.read(record(correlated, PAIR) + record(correlated, GROUPED))
    [scan] = pair.requests
    assert scan.replay().estimate * scan.fields["scans"][0]["tuples"] == pytest.approx(
        planned, rel=0.01
    )
    assert {request.kind for request in grouped.requests} == {"scan", "join", "groups"}
    for request in grouped.requests:
        assert request.replay().estimate == pytest.approx(request.recorded.estimate, rel=1e-3)


def test_a_known_synopsis_is_left_out(correlated):
    synopsis, query = record(correlated, PAIR)
    assert len(record(correlated, PAIR, json.loads(synopsis)["synopsis"])) == 1
    with pytest.raises(InvalidInput, match=r"line 1 .* no line before it has synopsis"):
        list(replay.read([query]))


def test_no_address_is_in_it(correlated):
    request = value(
        correlated, "SELECT data FROM quotsel._requests(%s) WHERE synopsis IS NULL", PAIR
    )
    after_header = request[protocol.RequestMessage.form.size :]
    [scan] = protocol.ScanMessage.read(after_header[: protocol.ScanMessage.form.size])
    assert scan.synopsis == 0 < scan.synopsis_size


def test_no_value_is_in_it(db):
    prepare(
        db,
        """CREATE TABLE t AS SELECT 'secret' || i % 9 AS a, i % 9 AS b
        FROM generate_series(1, 9999) i""",
    )
    assert b"secret" in value(db, "SELECT data FROM quotsel._synopses")
    synopsis, _ = record(db, "SELECT * FROM t WHERE a > 's' AND b = 1")
    assert b"secret" not in recording.as_bytes(json.loads(synopsis)["data"])


@pytest.mark.parametrize(
    ("setup", "query"),
    [
        ("SELECT", PAIR),
        ("GRANT SELECT ON t TO {}", PAIR),
        (
            "CREATE VIEW v AS TABLE t; GRANT SELECT ON v TO {}",
            "SELECT * FROM v WHERE a = 3 AND b = 3",
        ),
        (
            """ALTER TABLE t OWNER TO {}, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
            CREATE POLICY p ON t USING (a = 3); SELECT quotsel.set_rows('t', 'b = 3', 5)""",
            PAIR,
        ),
    ],
    ids=["no privilege", "a reader", "through a view", "an owner under a policy"],
)
def test_only_an_owner_who_may_read_all_gets_a_synopsis(correlated, stranger, setup, query):
    correlated.execute(setup.format(stranger.info.user))
    try:
        rows = stranger.execute("SELECT * FROM quotsel._requests(%s)", (query,)).fetchall()
    except psycopg.errors.InsufficientPrivilege:
        rows = []
    assert rows == []
    correlated.execute(f"ALTER TABLE t OWNER TO {stranger.info.user}, NO FORCE ROW LEVEL SECURITY")
    assert len(record(stranger, PAIR)) == 2


def test_the_commands(server, correlated, tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "pg_quotsel.cli", *map(str, arguments)]
        return subprocess.run(command, env=server.environment(), text=True, capture_output=True)

    path = tmp_path / "pair.jsonl"
    assert run("record", "-d", correlated.info.dbname, PAIR, path).returncode == 0
    saved = path.read_bytes()
    assert path.stat().st_mode & 0o077 == 0
    assert "histogram" in run("replay", path).stdout
    assert "syntax error" in run("record", "-d", correlated.info.dbname, "SELEC", path).stderr
    assert path.read_bytes() == saved
    path.write_bytes(saved[:-20])
    assert "line 2 is not from quotsel.record()" in run("replay", path).stderr


@pytest.mark.skipif(sys.byteorder != "little", reason="a synopsis has its machine's byte order")
def test_a_released_recording_is_replayed():
    [query] = replay.read(RELEASED.read_text().splitlines())
    assert {request.kind for request in query.requests} == {"scan", "join", "groups"}
    for request in query.requests:
        assert request.replay().estimate == pytest.approx(request.recorded.estimate, rel=0.5)
