import itertools

import pytest

from tests.server.plans import CORRELATED, prepare

_numbers = itertools.count()


@pytest.fixture
def correlated(db):
    """The database, with the table t of CORRELATED enabled."""
    prepare(db, CORRELATED)
    return db


@pytest.fixture
def unsampled(db):
    """Likewise with no synopsis, so that only a count can tell of new rows."""
    prepare(db, CORRELATED, build=False)
    return db


@pytest.fixture
def notices(db):
    """The messages that the server sends on `db`."""
    messages = []
    db.add_notice_handler(lambda notice: messages.append(notice.message_primary))
    return messages


@pytest.fixture
def connect(server, db):
    """Open more connections to the test's database."""
    opened = []

    def open_connection(**options):
        opened.append(server.connect(db.info.dbname, **options))
        return opened[-1]

    yield open_connection
    for connection in opened:
        connection.close()


@pytest.fixture
def stranger(db, connect):
    """A connection of a new role that may create objects, and has no other privilege."""
    name = f"stranger_{next(_numbers)}"
    db.execute(f"CREATE ROLE {name} LOGIN; GRANT CREATE ON SCHEMA public TO {name}")
    return connect(user=name)
