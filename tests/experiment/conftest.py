import pytest

from pg_quotsel.cli.main import main
from pg_quotsel.experiment.datasets import load_flights
from tests.experiment.support import Outcome
from tests.fixtures.database import fresh_database


@pytest.fixture(scope="session")
def flights_db(server):
    """A connection to the flights data, with its indexes. Tests share it, and only read."""
    with fresh_database(server, "template0") as connection:
        load_flights(connection, indexes=True)
        yield connection


@pytest.fixture(scope="session")
def shop_template(server, extension_template):
    with server.connect() as connection:
        connection.execute(f"CREATE DATABASE shop_template TEMPLATE {extension_template}")
    with server.connect("shop_template") as connection:
        connection.execute("""
            CREATE TABLE orders AS
            SELECT n AS id, n % 50 AS a, n % 50 AS b, n % 5 AS c, n % 2000 AS customer
            FROM generate_series(1, 20000) AS n;
            CREATE TABLE customers (id int PRIMARY KEY, region int);
            INSERT INTO customers SELECT n, n % 7 FROM generate_series(0, 1999) AS n;
            ANALYZE orders, customers;
            SELECT quotsel.enable('orders'), quotsel.enable('customers');
        """)
    return "shop_template"


@pytest.fixture
def shop(server, shop_template):
    """Enabled tables on which PostgreSQL expects 2 orders under `CORRELATED`, where 400 match."""
    with fresh_database(server, shop_template) as connection:
        yield connection


@pytest.fixture
def experiment(server, tmp_path, capsys):
    """Runs the command in this process, on a connection's database and a script's text."""

    def run(connection, script, *options, name="queries.sql", user="postgres"):
        workload = []
        if script is not None:
            (tmp_path / name).write_text(script, encoding="utf-8")
            workload = [str(tmp_path / name)]
        folder = tmp_path / "out"
        url = server.url(connection.info.dbname, user)
        status = main(
            ["experiment", "-d", url, "-o", str(folder), "--repeats=2", *options, *workload]
        )
        return Outcome(status, *capsys.readouterr(), folder)

    return run
