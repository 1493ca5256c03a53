"""Make two like databases, and make each request of both."""

import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from benchmarks.applications.meter import Measurement, measure
from benchmarks.workloads import Connection
from pg_quotsel.deploy.sandbox import Sandbox

LOADED, ARMS = "loaded", ("plain", "corrected")
# For each kind of request, its measurements in the order of the arms.
Round = dict[str, tuple[Measurement, ...]]


class Side(Protocol):
    """The application on one database, with what its users remember between requests."""

    def activate(self) -> None:
        """Send the statements that follow to this database."""


class Application(Protocol):
    """What the module `application` of each application has."""

    # In the order of a round. Each returns something that must be equal on both sides.
    REQUESTS: Mapping[str, Callable[[Any, random.Random], object]]

    def migrate(self, box: Sandbox, database: str) -> None:
        """Run the application's migrations, and disconnect."""

    def load(self, db: Connection, seed: int, scale: float) -> list[Any]:
        """Fill the tables, and return rows from which requests draw their arguments."""

    def connect(self, box: Sandbox, database: str, traffic: list[Any]) -> Side:
        """Start the application, with warm connections."""


def copy_database(box: Sandbox, arms: Sequence[str] = ARMS) -> None:
    """All arms are copies, so they start with the same pages and the same statistics."""
    with box.connect() as admin:
        for arm in arms:
            admin.execute(f"CREATE DATABASE {arm} TEMPLATE {LOADED} STRATEGY file_copy")
        admin.execute(f"DROP DATABASE {LOADED}")
        with box.connect(ARMS[1]) as db:
            db.execute("CREATE EXTENSION pg_quotsel CASCADE")
            db.execute("SELECT quotsel.enable_schema('public')")
        for arm in arms:
            admin.execute(f"ALTER DATABASE {arm} SET statement_timeout = '30s'")
        admin.execute("CHECKPOINT")


def run_round(application: Application, sides: Mapping[str, Side], rng: random.Random) -> Round:
    results = {}
    for kind, request in application.REQUESTS.items():
        seed, measured = rng.getrandbits(64), {}
        for arm in rng.sample(list(sides), len(sides)):
            sides[arm].activate()
            # Generators with one seed give both arms the same arguments.
            measured[arm] = measure(request, sides[arm], random.Random(seed))
        results[kind] = tuple(measured[arm] for arm in sides)
    return results
