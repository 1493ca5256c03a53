"""Plan on many connections while others change everything, then kill the server and recover.

A quarter of the connections are to a standby, and dumps are restored in parallel all the while.
Half the statements are a few that the guard tries, while others overrule and reset its verdicts.
"""

import argparse
import contextlib
import itertools
import random
import re
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import psutil
import psycopg

from benchmarks.random_queries import SETUP, TABLES, random_query, with_parameters
from pg_quotsel.deploy.sandbox import Sandbox

SETTINGS = {
    "max_connections": 260,
    "quotsel.max_statements": 200,  # so that entries are replaced while they are in use
    "autovacuum_naptime": 1,
    "deadlock_timeout": "200ms",
    "max_standby_streaming_delay": "100ms",
}

Connection = psycopg.Connection[Any]

# What the other connections do to a query on purpose: cancel it, or end its backend.
_INTERRUPTED = {"57014", "57P01", None}
# And to its table: drop it, or disable it.
_OVERTAKEN = {"42P01", "55000"}
# Recovery cancels a standby's queries, and ends a connection that is between two of them.
_CONFLICTING = {"40001", "40P01"}
_ALARMING = re.compile(r".*(?:terminated by signal|PANIC|deadlock|Sanitizer|leak|not closed).*")
_VICTIM = """SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()
    AND (application_name IN ('plan', 'manage') OR backend_type = 'pg_quotsel worker')
    ORDER BY random() LIMIT 1"""


# A false count makes our plans slow, and a true one fast. Each statement returns the number given.
_GUARDED = """CREATE TABLE guarded AS
    SELECT i AS id, i * 7919 % 20000 AS k, i / 100 AS batch, 0 AS n
    FROM generate_series(1, 20000) i;
    CREATE INDEX ON guarded (k); CREATE INDEX ON guarded (id); CREATE INDEX ON guarded (batch);
    ANALYZE guarded; SELECT quotsel.enable('guarded'), quotsel.set_rows('guarded', 'k < 5', 20000);
    CREATE FUNCTION few() RETURNS bigint STABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN (SELECT count(n) FROM guarded WHERE k < 5); END'"""
_REPEATED = {
    "SELECT count(n) FROM guarded WHERE k < 5": 5,
    "SELECT few()": 5,
    "SELECT id FROM guarded WHERE batch >= 195 ORDER BY id LIMIT 1": 19500,
    "SELECT count(n) FROM guarded WHERE batch IN (1, 2, 3) AND id > 250": 149,
    "SELECT count(n) FROM guarded WHERE batch IN (1, 2) AND id > 250": 49,
}
_REPEATED_WRITE = """WITH changed AS (UPDATE guarded SET n = n + 1 WHERE k < 5 RETURNING id)
    SELECT count(*) FROM changed"""


def _plan(rng: random.Random) -> str:
    if rng.random() < 0.2:
        return f"SELECT * FROM fleeting WHERE a = {rng.randrange(9)} AND b = 3"
    query = random_query(rng)
    text, values = with_parameters(query)
    if values and rng.random() < 0.1:
        calls = f"EXPLAIN EXECUTE drawn({', '.join(values)});" * 6
        return f"DEALLOCATE ALL; PREPARE drawn AS {text}; {calls}"
    return "EXPLAIN " * (rng.random() < 0.9) + query


def _write(rng: random.Random) -> str:
    table, rows = rng.choice(TABLES), f"id % 40 = {rng.randrange(40)}"
    return rng.choice(
        [
            f"UPDATE {table} SET b = (b + 1) % 26, n = a WHERE {rows}",
            f"""WITH gone AS (DELETE FROM {table} WHERE {rows} RETURNING *)
            INSERT INTO {table} TABLE gone""",
            f"VACUUM (ANALYZE, SKIP_LOCKED) {table}",
            "REFRESH MATERIALIZED VIEW CONCURRENTLY summary",
        ]
    )


def _manage(rng: random.Random) -> str:
    table = rng.choice([*TABLES, "fleeting"])
    choice = rng.choice(["postgres", "quotsel", *["auto"] * 8])
    return rng.choice(
        [
            f"SELECT quotsel.enable('{table}')",
            f"SELECT quotsel.enable('{table}')",
            f"SELECT quotsel.disable('{table}')",
            f"ANALYZE {table}",
            f"SELECT quotsel.set_rows('{table}', 'a = {rng.randrange(9)}', {rng.randrange(999)})",
            f"SELECT quotsel.learn('SELECT * FROM {table} WHERE a = 1 AND b < {rng.randrange(9)}')",
            f"SELECT quotsel.forget('{table}')",
            "SELECT * FROM quotsel.enabled_tables, quotsel.stored_facts",
            f"""SELECT quotsel.set_statement(queryid, '{choice}') FROM quotsel.statements
            WHERE query LIKE '%guarded%' ORDER BY random() LIMIT 1""",
            """SELECT quotsel.reset_statements(queryid) FROM quotsel.statements
            WHERE query LIKE '%guarded%' AND trials > 3 ORDER BY random() LIMIT 1""",
        ]
    )


def _alter(rng: random.Random) -> str:
    # Each statement locks one table that no join reads, so a deadlock could only be ours.
    return rng.choice(
        [
            "DROP TABLE IF EXISTS fleeting",
            ("CREATE TABLE IF NOT EXISTS fleeting AS SELECT i % 9 AS a, i % 9 AS b "
"FROM generate_series(1, 3000) i"),
            "SELECT quotsel.enable('fleeting')",
            f"ALTER TABLE fleeting ALTER b TYPE {rng.choice(['int', 'bigint', 'numeric'])}",
            "ALTER TABLE fleeting DROP a, ADD a int DEFAULT 1",
            "TRUNCATE fleeting",
            ("CREATE TABLE successor (LIKE fleeting); DROP TABLE fleeting; "
             "ALTER TABLE successor RENAME TO fleeting"),
            "INSERT INTO fleeting (a, b) SELECT i % 9, i % 9 FROM generate_series(1, 999) i",
        ]
    )  # fmt: skip


def _interrupt(rng: random.Random) -> str:
    function = "pg_terminate_backend" if rng.random() < 0.1 else "pg_cancel_backend"
    return f"SELECT {function}(({_VICTIM}))"


class Stress:
    """`tally` counts statements by role, `faults` the errors that nobody asked for."""

    def __init__(self, box: Sandbox) -> None:
        self.box = box
        self._standby: Sandbox | None = None
        self.tally, self.faults = Counter[str](), Counter[str]()
        self.committed: list[int] = []
        self._over = threading.Event()
        self._numbers = itertools.count(1)

    def _connect(self, role: str) -> Connection:
        options = "-c quotsel.feedback_rate=0.2 -c jit=off -c quotsel.max_facts=100000"
        box = self._standby if role == "standby" and self._standby else self.box
        where = {"host": "127.0.0.1", "password": box.password} if box is self.box else {}
        return box.connect(application_name=role, options=options, **where)

    def _note(self, notice: psycopg.errors.Diagnostic) -> None:
        if "pg_quotsel could not" in str(notice.message_primary):
            self.faults[str(notice.message_primary)] += 1

    def _repeat(self, role: str, step: Callable[[Connection], object], pause: float) -> None:
        db = None
        while not self._over.wait(pause):
            try:
                if db is None or db.closed:
                    db = self._connect(role)
                    db.add_notice_handler(self._note)
                step(db)
                self.tally[role] += 1
            except psycopg.Error as error:
                self.tally[f"{role} {error.sqlstate}"] += 1
                expected = (
                    _INTERRUPTED | _OVERTAKEN | (_CONFLICTING if role == "standby" else set())
                )
                if error.sqlstate not in expected and not self._over.is_set():
                    self.faults[f"{role} {error.sqlstate}: {error}"] += 1
        if db is not None:
            db.close()

    def _call(self, db: Connection, statement: str, right: int, prepare: bool) -> None:
        [(found,)] = db.execute(statement, prepare=prepare)
        if found != right:
            self.faults[f"a wrong result of {statement}"] += 1

    def _plan_or_repeat(self, db: Connection, rng: random.Random) -> None:
        if rng.random() < 0.5:
            db.execute(_plan(rng))
        else:
            self._call(db, *rng.choice([*_REPEATED.items()]), prepare=rng.random() < 0.5)

    def _watch_guard(self, db: Connection) -> None:
        """Write through a statement that is tried, and note that trials and verdicts do happen."""
        self._call(db, _REPEATED_WRITE, 5, prepare=False)
        [(tried, lost)] = db.execute("""SELECT count(*) FILTER (WHERE trials > 0),
            count(decided_at) FILTER (WHERE choice = 'auto') FROM quotsel.statements""")
        self.tally["most tried at once"] = max(self.tally["most tried at once"], tried)
        self.tally["most verdicts at once"] = max(self.tally["most verdicts at once"], lost)

    def _declare(self, db: Connection) -> None:
        number = next(self._numbers)
        db.execute("SELECT quotsel.set_rows('ledger', %s, %s)", (f"n = {number}", number))
        self.committed.append(number)

    def _restore(self, db: Connection) -> None:
        """Whatever was committed before a dump must be in its restore."""
        committed = set(self.committed)
        run = partial(subprocess.run, env=self.box.environment(), capture_output=True, text=True)
        db.execute("DROP DATABASE IF EXISTS restored")
        db.execute("CREATE DATABASE restored")
        with tempfile.NamedTemporaryFile() as dump:
            # pg_dump fails on a table that is dropped meanwhile, which a bare name no longer finds.
            done = run(["pg_dump", "-Fc", "-f", dump.name, "-T", "public.fleeting", db.info.dbname])
            if not done.returncode:
                done = run(["pg_restore", "--jobs=4", "-d", "restored", dump.name])
        if self._over.is_set():
            return
        if done.returncode:
            self.faults[done.stderr] += 1
        with self.box.connect("restored") as restored:
            self._check_ledger(restored, committed, "a restore")

    def _check_ledger(self, db: Connection, committed: set[int], event: str) -> None:
        stored = db.execute("SELECT rows FROM quotsel.stored_facts WHERE relation::text = 'ledger'")
        lost = committed - {rows for (rows,) in stored}
        self.faults += Counter({f"committed facts were lost in {event}": len(lost)})

    def _threads(self, planners: int, seed: int) -> list[threading.Thread]:
        # With no pause, hundreds of planners would starve everything else.
        pause = planners / 400
        roles = [("manage", _manage, 0.02)] * 3 + [("write", _write, 0.05)]
        roles += [("alter", _alter, 0.05), ("interrupt", _interrupt, 0.02)]

        def step(
            make: Callable[[random.Random], str], number: int
        ) -> Callable[[Connection], object]:
            rng = random.Random(seed * 1000 + number)
            return lambda db: db.execute(make(rng))

        work = [(role, step(make, i), pause) for i, (role, make, pause) in enumerate(roles)]
        for number in range(planners):
            rng = random.Random(f"{seed} {number}")
            role = "standby" if number < planners // 4 else "plan"
            work.append((role, partial(self._plan_or_repeat, rng=rng), pause))
        work += [("guard", self._watch_guard, 0.1)]
        work += [("declare", self._declare, 0.05), ("restore", self._restore, 1.0)]
        return [threading.Thread(target=self._repeat, args=arguments) for arguments in work]

    def _kill_everything(self) -> None:
        postmaster = psutil.Process(self.box.server_pid)
        postmaster.suspend()
        processes = [postmaster, *postmaster.children()]
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self.box.kill()
        while any(_is_running(process) for process in processes):
            time.sleep(0.05)

    def run(self, planners: int, seconds: float, seed: int = 0) -> None:
        with self.box.connect() as db:
            db.execute("CREATE EXTENSION pg_quotsel CASCADE")
            db.execute(SETUP + "; CREATE TABLE ledger (n int); SELECT quotsel.enable('ledger')")
            db.execute("""CREATE MATERIALIZED VIEW summary AS SELECT id, a, b FROM small;
                CREATE UNIQUE INDEX ON summary (id); SELECT quotsel.enable('summary')""")
            db.execute(_GUARDED)
        self._standby = self.box.standby()
        threads = self._threads(planners, seed)
        for thread in threads:
            thread.start()
        try:
            time.sleep(seconds)
            logs = [box.log_path.read_text(errors="replace") for box in (self.box, self._standby)]
        finally:
            self._over.set()
            self._kill_everything()
            for thread in threads:
                thread.join()

        self.faults.update(_ALARMING.findall(logs[0]))
        # A standby resolves a deadlock with its recovery by a cancel.
        self.faults.update(line for line in _ALARMING.findall(logs[1]) if "deadlock" not in line)
        self.box.start()
        with self.box.connect() as db:
            self._check_ledger(db, set(self.committed), "the crash")


def _is_running(process: psutil.Process) -> bool:
    try:
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with Sandbox(SETTINGS, tcp=True) as box:
        stress = Stress(box)
        stress.run(options.connections, options.seconds, options.seed)
    print("Statements:", dict(sorted(stress.tally.items())))
    print(f"Facts committed before kill -9: {len(stress.committed)}")
    print("Faults:", dict(stress.faults) or "none")
    raise SystemExit(bool(stress.faults))


if __name__ == "__main__":
    main()
