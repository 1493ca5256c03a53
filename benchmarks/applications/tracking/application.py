"""MLflow's SQLAlchemy tracking store, as the driver needs it."""

from contextlib import closing
from typing import Any

from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

from benchmarks.applications.loading import warm
from benchmarks.applications.tracking.data import load
from benchmarks.applications.tracking.requests import REQUESTS, Tracking
from pg_quotsel.deploy.sandbox import Sandbox

__all__ = ["REQUESTS", "connect", "load", "migrate"]

WARM_UP = """SELECT count(*) FROM experiments e JOIN datasets d USING (experiment_id)
WHERE e.creation_time > 0 AND e.lifecycle_stage = 'active' AND d.dataset_source_type = 'local'"""


def migrate(box: Sandbox, database: str) -> None:
    """A store migrates an empty database by itself."""
    _open_store(box, database).engine.dispose()


def connect(box: Sandbox, database: str, traffic: list[Any]) -> Tracking:
    store = _open_store(box, database)
    # Some calls open one session inside another, so the pool comes to hold two connections.
    with (
        closing(store.engine.raw_connection()) as one,
        closing(store.engine.raw_connection()) as two,
    ):
        for connection in (one, two):
            warm(connection.cursor(), WARM_UP)
    return Tracking(store, traffic)


def _open_store(box: Sandbox, database: str) -> SqlAlchemyStore:
    url = f"postgresql+psycopg://postgres@/{database}?host={box.socket_folder}&port={box.port}"
    return SqlAlchemyStore(url, str(box.folder / "artifacts"))
