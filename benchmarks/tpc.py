"""Time the queries of TPC-DS or TPC-H without and with pg_quotsel, over several fresh loads.

DuckDB's generators make the data and the queries: install the extra `tpc`. These are not audited
TPC results. A time includes planning, and a query that is cancelled counts as the time limit.
"""

import argparse
import importlib.resources
import random
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import psycopg

from benchmarks.workloads import (
    RECORDING,
    Connection,
    Estimate,
    enable_all,
    explain,
    print_row,
    server,
)
from pg_quotsel.cli.options import add_settings

LIMIT_MS = 30_000
SETTINGS = {
    "max_parallel_workers_per_gather": 0,
    "max_wal_size": "8GB",
    "quotsel.guard": True,
    "shared_buffers": "128MB",
    "work_mem": "64MB",
}
# The specifications' primary keys of several columns. Any other table's is its first column.
KEY_ENDINGS = {
    "lineitem": ("orderkey", "linenumber"),
    "partsupp": ("partkey", "suppkey"),
    "inventory": ("date_sk", "item_sk", "warehouse_sk"),
    "_sales": ("item_sk", "_number"),
    "_returns": ("item_sk", "_number"),
}
# Foreign keys that get an index, as they would in a warehouse.
INDEXED = ("key", "_sold_date_sk", "_returned_date_sk", "_customer_sk")
VALUES: dict[str, Sequence[object]] = {
    "year": range(1998, 2002),
    "quarter": range(1, 5),
    "month": range(1, 13),
    "percent": range(2, 90),
    "category": ("Books", "Children", "Electronics", "Home", "Jewelry", "Music", "Shoes", "Women"),
    "state": ("CA", "DE", "GA", "IL", "KY", "NY", "OH", "VA", "WY"),
    "marital": "DMSUW",
}


class Timing(NamedTuple):
    planning: float
    execution: float

    @property
    def total(self) -> float:
        return self.planning + self.execution


def generate(suite: str, scale: float, folder: Path) -> tuple[dict[str, Any], dict[int, str]]:
    """Write a CSV file for each table. Return the tables' columns, and the queries."""
    package = Path(str(importlib.resources.files(f"duckdb_extension_{suite}")))
    with duckdb.connect() as duck:
        duck.load_extension(str(next(package.rglob("*.duckdb_extension"))))
        duck.execute(f"CALL {'dbgen' if suite == 'tpch' else 'dsdgen'}(sf = {scale})")
        listing = "SELECT table_name, list((column_name, data_type) ORDER BY ordinal_position)"
        tables = dict(duck.sql(f"{listing} FROM information_schema.columns GROUP BY 1").fetchall())
        for table in tables:
            duck.table(table).write_csv(str(folder / table), header=False)
        return tables, dict(duck.sql(f"SELECT * FROM {suite}_queries()").fetchall())


def own_queries(seed: int) -> dict[int, str]:
    """Return three forms of each query in analytic_queries.sql. Number 123 is the 12th's third."""
    rng, queries = random.Random(seed), {}
    _, *templates = Path(__file__).with_name("analytic_queries.sql").read_text().split("\n\n")
    for number, template in enumerate(templates, 1):
        for form in (1, 2, 3):
            values = {name: rng.choice(choices) for name, choices in VALUES.items()}
            queries[10 * number + form] = template.format(**values)
    return queries


def load(db: Connection, tables: dict[str, list[tuple[str, str]]], folder: Path) -> None:
    for table, columns in tables.items():
        names = [name for name, _ in columns]
        db.execute(f"CREATE TABLE {table} ({', '.join(map(' '.join, columns))})")
        with db.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv)") as copy:
            copy.write((folder / table).read_bytes())
        endings = next((e for name, e in KEY_ENDINGS.items() if table.endswith(name)), names[:1])
        key = [next(name for name in names if name.endswith(ending)) for ending in endings]
        db.execute(f"ALTER TABLE {table} ADD PRIMARY KEY ({', '.join(key)})")
        for name in names:
            if name.endswith(INDEXED) and name != key[0]:
                db.execute(f"CREATE INDEX ON {table} ({name})")
    db.execute("VACUUM ANALYZE")
    enable_all(db)


def _shape(node: dict[str, Any]) -> tuple[object, ...]:
    traits = map(node.get, ("Node Type", "Strategy", "Join Type", "Alias", "Index Name"))
    return *traits, *map(_shape, node.get("Plans", ()))


def _run(db: Connection, query: str) -> float:
    try:
        [([found],)] = db.execute(f"EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {query}")
    except psycopg.errors.QueryCanceled:
        return LIMIT_MS
    return float(found["Execution Time"])


def compare(arms: list[Connection], query: str, endless: set[object]) -> Iterator[Timing]:
    """Equal plans share a time, and a plan that has been cancelled once is not run again."""
    plans = [explain(db, query) for db in arms]
    shapes = [(query, _shape(plan["Plan"])) for plan in plans]
    times = dict.fromkeys(shapes, float("inf"))
    for again in (False, True):
        for shape, db in dict(zip(shapes, arms, strict=True)).items():
            if shape not in endless and not (
                again and (len(times) == 1 or times[shape] > LIMIT_MS / 3)
            ):
                times[shape] = min(times[shape], _run(db, query))
            if times[shape] >= LIMIT_MS:
                endless.add(shape)
    for plan, shape in zip(plans, shapes, strict=True):
        yield Timing(plan["Planning Time"], min(times[shape], LIMIT_MS))


def summarise(load_number: int, results: dict[int, list[Timing]]) -> None:
    ratios = {number: ours.total / theirs.total for number, (theirs, ours) in results.items()}
    losses = sorted((n for n in ratios if ratios[n] > 1.2), key=ratios.__getitem__, reverse=True)
    arms = list(zip(*results.values(), strict=True))
    print_row(
        load_number,
        f"{statistics.geometric_mean(ratios.values()):.2f}",
        " → ".join(f"{sum(timing.total for timing in arm) / 1000:.0f} s" for arm in arms),
        " → ".join(f"{sum(timing.planning for timing in arm):.0f} ms" for arm in arms),
        sum(ratio < 0.5 for ratio in ratios.values()),
        ", ".join(f"{number} ({ratios[number]:.1f})" for number in losses) or "none",
        " → ".join(
            " ".join(str(n) for n in results if results[n][arm].execution >= LIMIT_MS) or "none"
            for arm in (0, 1)
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=("tpcds", "tpch"))
    parser.add_argument("scale", type=float)
    parser.add_argument("--loads", type=int, default=3)
    parser.add_argument("--own", type=int, metavar="SEED", help="our own queries on TPC-DS's data")
    add_settings(parser, "a server setting, for both sides")
    options = parser.parse_args()
    settings = SETTINGS | dict(options.set)
    endless: set[object] = set()
    print_row(
        "load", "mean", "total", "planning", "twice as fast", "slower by a fifth", "cancelled"
    )
    with tempfile.TemporaryDirectory() as folder:
        tables, queries = generate(options.suite, options.scale, Path(folder))
        queries = queries if options.own is None else own_queries(options.own)
        for number in range(1, options.loads + 1):
            with server(settings) as (box, db), box.connect() as plain, box.connect() as ours:
                load(db, tables, Path(folder))
                plain.execute(f"SET statement_timeout = {LIMIT_MS}; SET quotsel.enabled = off")
                ours.execute(f"SET statement_timeout = {LIMIT_MS}")
                for query in queries.values() if RECORDING else ():
                    Estimate(ours, query).record(options.suite)
                results = {n: list(compare([plain, ours], q, endless)) for n, q in queries.items()}
                summarise(number, results)


if __name__ == "__main__":
    main()
