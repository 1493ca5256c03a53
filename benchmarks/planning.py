"""What the corrections cost, each beside PostgreSQL's own planning in the same run."""

import random
import time
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.workloads import (
    Connection,
    enable_all,
    explain,
    parse_options,
    print_row,
    private_megabytes,
    server,
)
from pg_quotsel.deploy.sandbox import Sandbox
from pg_quotsel.experiment import datasets
from pg_quotsel.experiment.workload import generate

TABLES = 10
NEW_CONNECTIONS = 101
_README_EXAMPLE = """
CREATE TABLE orders AS SELECT i AS id, i % 50 AS country, i % 50 AS currency, i % 50 AS language
FROM generate_series(1, 30000) i;
CREATE TABLE parcels AS TABLE orders;
ANALYZE orders, parcels;
CREATE VIEW sent AS SELECT id FROM orders JOIN parcels USING (id, country, currency, language)
WHERE country = 7 AND currency = 7 AND language = 7"""
_JOIN_TABLE = """
CREATE TABLE j{n} AS SELECT i AS id, i % 50 AS a, i % 50 + i % 3 AS b, {references}
FROM generate_series(1, 50000) i; ALTER TABLE j{n} ADD PRIMARY KEY (id);
    CREATE INDEX ON j{n} (r0)"""
# How table n is joined to the others.
SHAPES = {
    "chain": "j{n}.id = j{before}.r0",
    "star": "j{n}.id = j0.r{before}",
    "one key": "j{n}.r0 = j0.id",
}


def planning_times(db: Connection, queries: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return each query's milliseconds without and with the corrections, taken in turn."""
    times: dict[str, list[float]] = {"off": [], "on": []}
    for query in queries:
        for state, taken in times.items():
            db.execute(f"SET quotsel.enabled = {state}")
            taken.append(explain(db, query)["Planning Time"])
    return np.array(times["off"]), np.array(times["on"])


def report_times(name: str, theirs: np.ndarray, ours: np.ndarray) -> None:
    added = " / ".join(f"{x:.3f}" for x in np.percentile(ours - theirs, [50, 99]))
    print_row(name, f"{np.median(theirs):.3f} ms", f"{np.median(ours):.3f} ms", f"{added} ms")


def first_plans(box: Sandbox, name: str, query: str) -> None:
    """The whole EXPLAIN also has the round trip, and parsing and printing with cold caches."""
    samples: dict[str, list[tuple[float, float, float]]] = {"off": [], "on": []}
    for _ in range(NEW_CONNECTIONS):
        for state, taken in samples.items():
            with box.connect(options=f"-c quotsel.enabled={state}") as db:
                start = time.perf_counter()
                planning = explain(db, query)["Planning Time"]
                whole = 1000 * (time.perf_counter() - start)
                taken.append((planning, whole, private_megabytes(db)))
    theirs, ours = (np.median(taken, axis=0) for taken in samples.values())
    figures = ("planning time", "ms"), ("the whole EXPLAIN", "ms"), ("private memory", "MB")
    for i, (figure, unit) in enumerate(figures):
        cells = (f"{x:.1f} {unit}" for x in (theirs[i], ours[i], ours[i] - theirs[i]))
        print_row(f"a connection's first plan, {name}: {figure}", *cells)


def joins(db: Connection, rng: random.Random) -> None:
    references = ", ".join(f"(50000 * random() ^ 3)::int AS r{n}" for n in range(TABLES - 1))
    for n in range(TABLES):
        db.execute(_JOIN_TABLE.format(n=n, references=references))
        db.execute(f"ANALYZE j{n}; SELECT quotsel.enable('j{n}')")

    def query(condition: str) -> str:
        where = [condition.format(n=n, before=n - 1) for n in range(1, TABLES)]
        where += [
            f"j{n}.a < {rng.randrange(50)} AND j{n}.b > {rng.randrange(20)}" for n in range(TABLES)
        ]
        return (
            f"SELECT 1 FROM {', '.join(f'j{n}' for n in range(TABLES))} WHERE {' AND '.join(where)}"
        )

    for shape, condition in SHAPES.items():
        explain(db, query(condition))
        times = planning_times(db, [query(condition) for _ in range(30)])
        report_times(f"{TABLES} filtered tables, {shape}", *times)


def memory(db: Connection, rng: random.Random, make: Callable[[random.Random], str]) -> None:
    readings = []
    for _ in range(4):
        for _ in range(250):
            db.execute(";".join(f"EXPLAIN {make(rng)}" for _ in range(100)))
        readings.append(f"{private_megabytes(db):.1f}")
    print(
        f"Private memory after 25, 50, 75 and 100 thousand distinct plans: {', '.join(readings)} MB"
    )


def main() -> None:
    options = parse_options(__doc__)
    rng = random.Random(options.seed)
    with server() as (box, db):
        datasets.load_census(db, options.data)
        datasets.load_stats(db, options.data, indexes=True)
        datasets.load_flights(db, indexes=True)
        db.execute(_README_EXAMPLE)
        enable_all(db)
        census = list(dict.fromkeys(query.text for query in datasets.census_workload(options.data)))
        flights = [
            query.text for query in generate.flights_workload(db, count=1000, seed=options.seed)
        ]
        flights_joins = [
            query.text for query in generate.flights_join_workload(db, count=400, seed=options.seed)
        ]
        stats = list(
            dict.fromkeys(query.text for query in datasets.stats_join_workload(options.data))
        )

        print_row("case", "PostgreSQL", "pg_quotsel", "added (median / 99th)")
        explain(
            db, "SELECT * FROM census, flights WHERE age = 1 AND sex = '' AND month = 1 AND day = 1"
        )
        report_times("Census, no query repeated", *planning_times(db, census))
        report_times("Census, each query again", *planning_times(db, census))
        report_times("flights", *planning_times(db, flights))
        report_times("STATS joins", *planning_times(db, stats))
        report_times("flights joins", *planning_times(db, flights_joins))
        joins(db, rng)
        first_plans(box, "flights", max(flights, key=len))
        first_plans(box, "the README's example", "SELECT count(*) FROM sent")
        memory(
            db,
            rng,
            lambda rng: (
                f"SELECT FROM census WHERE age < {rng.uniform(17, 90)} AND sex = 'Male' "
                f"AND hours_per_week > {rng.uniform(1, 99)}"
            ),
        )


if __name__ == "__main__":
    main()
