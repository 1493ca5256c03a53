"""A server with the public data sets, and their workloads, for the benchmarks to share."""

import argparse
import itertools
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import psycopg

from pg_quotsel.deploy.cluster import Settings
from pg_quotsel.deploy.sandbox import Sandbox
from pg_quotsel.experiment.workload import Query, q_error

Connection = psycopg.Connection[Any]
RECORDING = os.environ.get("QUOTSEL_RECORDING", "")


def parse_options(description: str | None, *, needs_data: bool = True) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if needs_data:
        parser.add_argument("--data", type=Path, required=True, help="has census/ and stats/")
    parser.add_argument("--seed", type=int, default=0, help="for the generated workloads")
    return parser.parse_args()


def keep_to_one_core() -> None:
    """Waking a backend on another core can take longer than its query, and would favour one arm."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


@contextmanager
def server(more: Settings | None = None) -> Iterator[tuple[Sandbox, Connection]]:
    settings = {"autovacuum": False, "fsync": False, "jit": False, "shared_buffers": "512MB"}
    settings["quotsel.guard"] = False  # for the benchmarks of the estimates themselves
    with Sandbox({**settings, **(more or {})}) as box, box.connect() as db:
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        yield box, db


def enable_all(db: Connection, *, build: bool = True) -> None:
    db.execute(
        """SELECT quotsel.enable(tablename::text, build => %s) FROM pg_tables
        WHERE schemaname = 'public' ORDER BY tablename""",
        (build,),
    )


def list_every_pair(db: Connection, table: str, columns: Sequence[str]) -> None:
    """Give PostgreSQL an MCV list on each pair of columns."""
    for one, other in itertools.combinations(columns, 2):
        db.execute(f"CREATE STATISTICS {table}_{one}_{other} (mcv) ON {one}, {other} FROM {table}")
    db.execute(f"ANALYZE {table}")


def explain(db: Connection, query: str) -> dict[str, Any]:
    [([explained],)] = db.execute(f"EXPLAIN (FORMAT JSON, SUMMARY) {query}")
    return dict(explained)


def private_megabytes(db: Connection) -> float:
    """Shared memory is not a backend's own, nor are the postmaster's pages that it only reads."""
    kilobytes = 0
    for mapping in re.split(
        r"\n(?=\w+-\w+ )", Path(f"/proc/{db.info.backend_pid}/smaps").read_text()
    ):
        if mapping.split()[1].endswith("p"):
            kilobytes += int(re.findall(r"Private_Dirty:\s*(\d+)", mapping)[0])
    return kilobytes * 1024 / 1e6


class Estimate:
    """A query's planned rows. If QUOTSEL_RECORDING names a file, `record` adds the query to it."""

    _known: ClassVar[WeakKeyDictionary[Connection, list[int]]] = WeakKeyDictionary()

    def __init__(self, db: Connection, query: str, *, is_recorded: bool = True) -> None:
        self.rows: float = explain(db, query)["Plan"]["Plan Rows"]
        self._entry: dict[str, Any] | None = None
        if RECORDING and is_recorded:
            known = self._known.setdefault(db, [])
            *synopses, (last,) = db.execute("SELECT quotsel.record(%s, %s)", (query, known))
            self._entry = json.loads(last)
            for (line,) in synopses:
                known.append(json.loads(line)["synopsis"])
                _append_to_recording(line)

    def record(self, workload: str, **rows: float) -> None:
        """Write the query with its workload's name, and with its `true` and `postgres` rows."""
        if self._entry:
            notes = {"workload": workload, "rows": {"planned": self.rows, **rows}}
            _append_to_recording(json.dumps(self._entry | notes))


def _append_to_recording(line: str) -> None:
    with open(RECORDING, "a") as file:
        print(line, file=file)


def q_errors(db: Connection, queries: Sequence[Query], workload: str = "") -> list[float]:
    """Those of a workload with a name are recorded."""
    errors = []
    for query in queries:
        estimate, rows = Estimate(db, query.text, is_recorded=bool(workload)), query.true_rows or 0
        estimate.record(workload, true=rows)
        errors.append(q_error(estimate.rows, rows))
    return errors


def percentiles(errors: Sequence[float]) -> str:
    """Return the median, 95th and 99th percentile, and the maximum."""
    return " / ".join(
        f"{x:.3g}" if x < 999 else f"{x:.0f}" for x in np.percentile(errors, [50, 95, 99, 100])
    )


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
