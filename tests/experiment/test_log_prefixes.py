"""Whose each line of a stderr log is, by a prefix that is given, the server's own, or guessed."""

import random
import re
from contextlib import ExitStack
from dataclasses import replace

import psycopg
import pytest

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import read_workloads
from pg_quotsel.experiment.workload.log_formats import read_jsonlog, read_stderr
from pg_quotsel.experiment.workload.log_guess import WELL_KNOWN
from pg_quotsel.experiment.workload.recording import Recording
from pg_quotsel.experiment.workload.server import Server
from tests.experiment.support import logged, logging_server

TIME = "2026-12-24 21:00:00.123 UTC"
DEBIAN = "%m [%p] %q%u@%d "
SUPABASE = "%h %m [%p] %q%u@%d "
KNOWN = Server(None, {"1": "app", "2": "boss"}, ("shop", "stock"))
CLIENTS = [
    ("app", "shop", "psql"),
    ("ann@corp.com", "shop.prod", "sidekiq 7.1 app [3 of 10 busy]"),
    ("app", "stock", ""),
]
ESCAPES = "abcdehilmnpPQrstuvx%"


@pytest.fixture(scope="module")
def box():
    with logging_server() as box:
        with box.connect() as db:
            for role in {role for role, _, _ in CLIENTS}:
                db.execute(f'CREATE ROLE "{role}" LOGIN')
                db.execute(f'ALTER ROLE "{role}" SET log_min_duration_statement = 0')
                db.execute(f'ALTER ROLE "{role}" SET compute_query_id = on')
            for _, database, _ in CLIENTS:
                db.execute(f'CREATE DATABASE "{database}" STRATEGY file_copy')
        yield box


def record(box, folder, template):
    """Return a stderr log's lines, the jsonlog's statements, and what a mere client is told."""
    setting = template.replace("'", "''")
    with logged(box, folder, log_line_prefix=setting) as (log, _, json), ExitStack() as stack:
        clients = [
            stack.enter_context(
                psycopg.connect(box.url(), user=u, dbname=d, application_name=a, autocommit=True)
            )
            for u, d, a in CLIENTS
        ]
        for n in range(12):
            clients[n % 5 % 3].execute("SELECT %s,\n1" if n % 2 else "SELECT 1", [n][: n % 2])
        clients[0].execute("BEGIN; SELECT txid_current()")
        server = Server.ask(clients[0])
    lines, entries = (path.read_text().splitlines() for path in (log, json))
    return lines, statements(read_jsonlog(entries)), server


def statements(entries):
    return [entry for entry in entries if entry.message.startswith("duration")]


def ids(entry):
    return entry.connection, str(int(entry.connection.partition(".")[2], 16))


def random_template(seed):
    """Every escape is in some template, and each has %p or %c."""
    rng = random.Random(seed)
    escapes = {ESCAPES[seed % len(ESCAPES)], rng.choice("pppc"), *rng.sample(ESCAPES, 3)}
    escapes = sorted(escapes | {escape for escape in "ud" if rng.random() < 0.6})
    rng.shuffle(escapes)
    fields = []
    for escape in escapes:
        width = rng.choice(["", "", "", "8", "-12"]) * (escape != "%")
        key = {"p": "pid", "u": "user", "d": "db", "a": "app"}.get(escape, escape)
        fields.append(rng.choice(["{}", "{}", "[{}]", key + "={}"]).format(f"%{width}{escape}"))
    fields[rng.randrange(len(fields))] += rng.choice(["", "%q"])
    # %P is empty, and a line that begins with a tab continues the one before.
    separator = rng.choice("  ,|:" if fields[0].startswith("%P") else "  ,|:\t")
    return separator.join(fields) + rng.choice([" ", ": ", "> "])


@pytest.mark.parametrize("seed", range(len(ESCAPES)))
def test_a_random_template_gives_what_jsonlog_does(box, tmp_path, seed):
    template = random_template(seed)
    lines, truth, server = record(box, tmp_path, template)
    assert server.log_line_prefix == template
    has = {
        escape: bool(re.search(rf"%[\d-]*{escape}", template.replace("%%", ""))) for escape in "uda"
    }
    elsewhere = replace(server, log_line_prefix=None)
    for stated in (server, replace(elsewhere, given_prefix=template)):
        for entry, true in zip(statements(read_stderr(lines, stated)), truth, strict=True):
            assert (entry.message, entry.detail, entry.guess) == (true.message, true.detail, "")
            assert entry.connection in ids(true)
            assert entry.database == true.database * has["d"]
            # An application's name here has `app` in it, which can make the role uncertain.
            assert entry.role == true.role * has["u"] or (has["a"] and not entry.role)
    for unstated in (elsewhere, Server()):
        for entry, true in zip(statements(read_stderr(lines, unstated)), truth, strict=True):
            assert entry.connection in ids(true) or entry.guess
            assert entry.database in (true.database, "")
            assert entry.role in (true.role, "")


@pytest.mark.parametrize("template", [*WELL_KNOWN, DEBIAN, SUPABASE])
def test_a_managed_services_prefix_is_known_for_certain(box, tmp_path, template):
    lines, truth, server = record(box, tmp_path, template)
    server = replace(server, log_line_prefix="%m [%p] ")
    assert read_workloads([tmp_path / "server.log"], None, Recording(server=server)).queries
    for entry, true in zip(statements(read_stderr(lines, server)), truth, strict=True):
        assert (entry.connection in ids(true), entry.guess) == (True, "")
        assert (entry.role, entry.database) == (
            (true.role, true.database) if "%u" in template else ("", "")
        )


def sessions(prefixes, server=KNOWN):
    """Return each line's connection and database, and whether the guess is in doubt."""
    entries = list(read_stderr([f"{each}LOG:  statement: TABLE t" for each in prefixes], server))
    return [(e.connection, e.database) for e in entries], bool(entries[-1].guess)


@pytest.mark.parametrize(
    ("prefix", "alone", "with_names", "is_doubtful"),
    [
        ("app@shop 4242 ", "shop", "shop", False),
        ("17 4242 ", "", "", True),
        ("[17] 4242 ", "", "", True),
        ("[0] [4242] ", "", "", False),
        ("[4242-17] 3/17 0 ", "", "", False),
        ("puma: cluster worker 0: 12 [app] [4242] ", "", "", False),
        ("[4242] ann@corp.com@shop ", "shop", "shop", False),
        ("[4242] app@localhost shop ", "", "shop", True),
        ("[4242] app@web1 shop ", "", "shop", True),
        ("[4242] app@web1.example.com ", "", "", True),
        ("[4242] app@web1(5123) ", "", "", False),
        ("[4242] app shop ", "", "shop", True),
        ("2001:db8::17(51234) [4242] user=app db=shop ", "shop", "shop", False),
    ],
)
def test_one_line_gives_the_process_and_no_wrong_database(prefix, alone, with_names, is_doubtful):
    assert sessions([f"{TIME} {prefix}"], Server())[0] == [("4242", alone)]
    assert sessions([f"{TIME} {prefix}"]) == ([("4242", with_names)], is_doubtful)


@pytest.mark.parametrize("layout", ["[{line}] {pid} ", "{pid} {line} ", "{xid} [{line}] {pid} "])
def test_a_line_number_is_known_by_its_counting(layout):
    pids, lines = [57, 58, 57, 57, 58, 58], [9001, 7001, 9002, 9003, 7002, 7004]
    prefixes = [
        layout.format(pid=pid, line=line, xid=line % 2 * 800)
        for pid, line in zip(pids, lines, strict=True)
    ]
    assert sessions(prefixes) == ([(str(pid), "") for pid in pids], False)


def test_a_line_number_alone_is_no_connection():
    assert sessions(["[1] ", "[2] ", "[3] ", "[1] "])[0] == [("", "")] * 4


@pytest.mark.parametrize(
    ("own", "prefix"), [("%m [%p] [%x] ", "[0] [4242] "), (DEBIAN, "[4242] app@10.0.0.1 ")]
)
def test_the_servers_prefix_is_not_used_where_it_fits_by_chance(own, prefix):
    server = replace(KNOWN, log_line_prefix=own)
    assert sessions([f"{TIME} {prefix}"], server)[0] == [("4242", "")]


@pytest.mark.parametrize("own", [None, DEBIAN])
@pytest.mark.parametrize("before", [1, 600])
def test_a_prefix_may_change_within_a_log(own, before):
    prefixes = [f"{TIME} [41] app@shop "] * before + ["pid=42 db=stock "]
    found, _ = sessions(prefixes, replace(KNOWN, log_line_prefix=own))
    assert found[-2:] == [("41", "shop"), ("42", "stock")]


@pytest.fixture
def read(tmp_path):
    def read(*lines, given=None, files=1):
        (tmp_path / "a.log").write_text("\n".join(lines) + "\n")
        server = replace(KNOWN, log_line_prefix="%m %p %l ", given_prefix=given)
        return read_workloads(
            [tmp_path / "a.log"] * files, None, Recording(["shop"], server=server)
        )

    return read


def test_a_doubt_is_said_once_and_leaves_nothing_out(read):
    lines = [f"{TIME} [4242] app@web{n}.corp LOG:  statement: TABLE t" for n in range(3)]
    workload = read(*lines, files=2)
    [note] = workload.notes
    assert re.search(r"a\.log .*'%m \[%p\] %u@%r '.*'web\d\.corp'.*--log-line-prefix", note)
    assert workload.queries[0].calls == 6
    with pytest.raises(InvalidInput, match=r"(?s)They are of: web1.*--log-line-prefix"):
        read(f"{TIME} [4242] app@web1 LOG:  statement: TABLE t")


@pytest.mark.parametrize(
    "given",
    [
        "%m %l %p %u %d ",
        "%m %l %p %u %d",
        "'%m %l %p %u %d '",
        '"%m %l %p %u %d "',
        "log_line_prefix = '%m %l %p %u %d '\t\t# special values:",
    ],
)
def test_a_given_prefix_overrules_the_servers_however_it_was_pasted(given):
    server = replace(KNOWN, log_line_prefix="%m %p %l %a ", given_prefix=given)
    [entry] = read_stderr([f"{TIME} 4242 17 app shop LOG:  statement: TABLE t"], server)
    assert (entry.connection, entry.role, entry.database, entry.guess) == ("17", "app", "shop", "")


@pytest.mark.parametrize("before", [0, 2, 600])
@pytest.mark.parametrize("prefix", [f"{TIME} [9] ", f"{TIME}:[local]:app@shop:[9]:"])
def test_a_given_prefix_that_does_not_fit_names_the_line(read, before, prefix):
    lines = [f"{TIME} [9] app@shop LOG:  statement: TABLE t"] * before
    message = rf"a\.log, line {before + 1}: .*{re.escape(prefix)}.*{re.escape(DEBIAN)}"
    with pytest.raises(InvalidInput, match=message):
        read(*lines, *[f"{prefix}LOG:  statement: TABLE t"] * 2, given=DEBIAN)


def test_a_given_prefix_allows_for_a_cut_first_line_and_for_other_processes(read):
    workload = read(
        "00 UTC [9] app@shop LOG:  statement: TABLE cut",
        f"{TIME} [8] LOG:  duration: 1.0 ms  plan:",
        f"{TIME} [9] app@shop LOG:  statement: TABLE t",
        given=DEBIAN,
    )
    assert [(q.text, q.login) for q in workload.queries] == [
        ("TABLE cut", None),
        ("TABLE t", "app"),
    ]


@pytest.mark.parametrize("given", ["-- %p %u ", "'%u' %p ", "# %p %u ", "set %u %p ", "%u %p %i"])
def test_a_log_is_recognised_by_its_given_prefix(read, given):
    prefix = given.replace("%p", "9").replace("%u", "app").replace("%i", "SELECT")
    [query] = read("\tend of a line", f"{prefix}LOG:  statement: TABLE t", given=given).queries
    assert (query.text, query.login) == ("TABLE t", "app")


@pytest.mark.parametrize("given", [None, "%u@%d "])
@pytest.mark.parametrize(
    ("lead", "tab", "connection"),
    [
        ("db-1  | ", "\t", ""),
        ("2026-12-24T21:00:00.123456789Z ", "\t", ""),
        ("2026-12-24T21:00:00.123456789Z stderr F ", "\t", ""),
        ("Dec  4 21:00:00 db postgres[4242]: [5-{}] ", "#011", "4242"),
        ("2026-12-24T21:00:00+00:00 app[postgres.4242]: [RED] [5-{}] ", "\t", "4242"),
    ],
)
def test_a_collectors_text_is_taken_off(given, lead, tab, connection):
    texts = "app@shop LOG:  statement: SELECT $1", f"{tab}FROM t", "app@shop DETAIL:  prepare: x"
    lines = [lead.format(piece) + text for piece, text in enumerate(texts, start=1)]
    [entry] = read_stderr(lines, replace(KNOWN, given_prefix=given))
    assert (entry.message, entry.detail) == ("statement: SELECT $1\nFROM t", "prepare: x")
    assert (entry.connection, entry.role, entry.database) == (connection, "app", "shop")


def test_a_line_that_splits_in_millions_of_ways_is_read():
    server = replace(KNOWN, given_prefix="%a %u %d %b %i %a %h [%p] ")
    assert [entry.role for entry in read_stderr(["a " * 280 + "FATAL:  x"], server)] == [""]
