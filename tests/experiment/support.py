import csv
import json
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

from pg_quotsel.deploy.sandbox import Sandbox

CORRELATED = "a = 1 AND b = 1 AND c = 1"
SCAN = f"SELECT * FROM orders WHERE {CORRELATED}"
JOIN = f"SELECT * FROM orders o JOIN customers u ON u.id = o.customer WHERE {CORRELATED}"


# PostgreSQL expects one row of each table, and so scans the second 200 times.
TWINS = """
    CREATE TABLE sent AS SELECT i AS id, i % 20 AS a, i % 20 AS b, i % 20 AS c, i % 20 AS d
    FROM generate_series(1, 4000) AS i;
    CREATE TABLE paid AS TABLE sent;
    ANALYZE sent, paid"""
SLOW = """SELECT count(*) FROM sent JOIN paid USING (id, a, b, c, d)
    WHERE a = {0} AND b = {0} AND c = {0} AND d = {0}"""


def log_of(*calls):
    entries = (
        {"user": role, "pid": 1, "error_severity": "LOG", "message": f"statement: {text}"}
        for role, text in calls
    )
    return "".join(json.dumps(entry) + "\n" for entry in entries)


def logging_server():
    """Return a server with pg_stat_statements, which logs in all three formats."""
    settings = {"logging_collector": True, "log_destination": "stderr,csvlog,jsonlog"}
    settings |= {"log_filename": "server.log", "autovacuum": False, "fsync": False}
    settings["quotsel.max_planning_time"] = "1min"
    return Sandbox(settings, preload=("pg_quotsel", "pg_stat_statements"))


@contextmanager
def logged(box, folder, **settings):
    """Yield the paths that then get what was logged under these settings, in the three formats."""
    logs = [box.data_folder / "log" / f"server.{suffix}" for suffix in ("log", "csv", "json")]

    def load_time():
        with box.connect() as db:
            return db.execute("SELECT pg_conf_load_time()").fetchone()

    def ends():
        """Return each file's size once all that came before is in it."""
        mark = uuid4().hex
        with box.connect() as db:
            db.execute(f"DO $$ BEGIN RAISE LOG '{mark}'; END $$")
        while not all(log.exists() and mark.encode() in log.read_bytes() for log in logs):
            time.sleep(0.01)
        texts = [log.read_bytes() for log in logs]
        return [text.rfind(b"\n", 0, text.index(mark.encode())) + 1 for text in texts]

    before = load_time()
    with box.connect() as db:
        db.execute("ALTER SYSTEM RESET ALL")
        for name, value in settings.items():
            db.execute(f"ALTER SYSTEM SET {name} = '{value}'")
        db.execute("SELECT pg_reload_conf()")
    # A new connection inherits the settings, once the postmaster has read them.
    while load_time() == before:
        time.sleep(0.01)
    starts = ends()
    yield [folder / log.name for log in logs]
    for log, start, end in zip(logs, starts, ends(), strict=True):
        (folder / log.name).write_bytes(log.read_bytes()[start:end])


@dataclass
class Outcome:
    """What one run of `pg-quotsel experiment` printed and wrote."""

    status: int
    out: str
    err: str
    folder: Path

    @property
    def results(self):
        return json.loads((self.folder / "results.json").read_text(encoding="utf-8"))

    @property
    def queries(self):
        return self.results["queries"]

    @property
    def report(self):
        return (self.folder / "report.html").read_text(encoding="utf-8")

    def table(self, name):
        with (self.folder / name).open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    def estimates(self, index=0):
        return {name: arm["estimated_rows"] for name, arm in self.queries[index]["arms"].items()}
