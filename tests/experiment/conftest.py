import pytest

from pg_quotsel.experiment.datasets import load_flights
from tests.fixtures.database import fresh_database


@pytest.fixture(scope="session")
def flights_db(server):
    """A connection to the flights data, with its indexes. Tests share it, and only read."""
    with fresh_database(server, "template0") as connection:
        load_flights(connection, indexes=True)
        yield connection
