import re
import subprocess
from dataclasses import dataclass

import pytest

from pg_quotsel.cli.main import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def statements(self):
        return [line for line in self.out.split("\n") if line and not line.startswith("--")]

    @property
    def created(self):
        """What follows each CREATE STATISTICS and its name."""
        return re.findall(r"^CREATE STATISTICS IF NOT EXISTS \S+ (.*);$", self.out, re.M)

    @property
    def comments(self):
        return " ".join(line[3:] for line in self.out.split("\n") if line.startswith("--"))


@pytest.fixture(scope="session")
def roles(server):
    with server.connect() as admin:
        for name in ("viewer", "keeper", "intruder"):
            admin.execute(f"CREATE ROLE {name} LOGIN")


@pytest.fixture
def db(plain_db, roles):
    """A database without the extension, whose tables `keeper` owns and `viewer` may read."""
    plain_db.execute("""
        GRANT ALL ON SCHEMA public TO keeper; SET ROLE keeper;
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO viewer; SELECT setseed(0);
        CREATE TABLE orders AS SELECT n AS id, n % 50 AS a, n % 50 AS b, (n % 50)::varchar(9) AS c,
            (random() * 9)::int AS x, (random() * 9)::int AS y FROM generate_series(1, 10000) n;
        ANALYZE orders""")
    return plain_db


@pytest.fixture
def advise(server, db, tmp_path, capsys):
    def run(workload, *options, name="queries.sql", user="viewer"):
        (tmp_path / name).write_text(workload, encoding="utf-8")
        url = server.url(db.info.dbname, user)
        status = main(["advise", "-d", url, *options, str(tmp_path / name)])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def take(server, db):
    """Runs advice through psql, as the owner and with no schema on the path."""

    def run(outcome):
        command = ["psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", "-U", "keeper", db.info.dbname]
        environment = server.environment() | {"PGOPTIONS": "-c search_path="}
        done = subprocess.run(
            command, input=outcome.out.encode(), env=environment, capture_output=True
        )
        assert done.returncode == 0, done.stderr

    return run


@pytest.fixture
def error(db):
    """The real q-error of a query's rows."""

    def measure(query):
        [([explained],)] = db.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {query}")
        rows = [max(explained["Plan"][name], 1) for name in ("Plan Rows", "Actual Rows")]
        return max(rows) / min(rows)

    return measure
