"""Run an EXPLAIN experiment on one of the documented workloads, in a throwaway cluster."""

import argparse
import logging
import sys
from pathlib import Path
from typing import Any

import psycopg

from pg_quotsel.cli.options import add_pg_config, add_settings, within
from pg_quotsel.deploy.cluster import Settings
from pg_quotsel.deploy.sandbox import Sandbox
from pg_quotsel.errors import QuotselError
from pg_quotsel.experiment import datasets
from pg_quotsel.experiment.measure.arms import METHODS, ORACLE, parse_arm
from pg_quotsel.experiment.measure.runner import Design
from pg_quotsel.experiment.report.export import check_folder
from pg_quotsel.experiment.run import run_and_report
from pg_quotsel.experiment.workload import Query, Workload, generate

# The data fits in memory. The planner's settings are PostgreSQL's defaults.
SETTINGS: Settings = {"shared_buffers": "512MB", "fsync": False, "autovacuum": False}
DEFAULT_COUNTS = {"census": 600, "flights": 300, "flights-joins": 400, "stats-joins": 318}
COUNT_FOR_METHODS = 60


def load(connection: psycopg.Connection[Any], name: str, data: Path, count: int) -> list[Query]:
    """Load a workload's tables, with keys and join columns indexed, and return its queries."""
    if name == "census":
        datasets.load_census(connection, data)
        return spread(datasets.census_workload(data), count)
    if name == "stats-joins":
        datasets.load_stats(connection, data, indexes=True)
        return spread(datasets.stats_join_workload(data), count)
    datasets.load_flights(connection, indexes=True)
    draw = generate.flights_workload if name == "flights" else generate.flights_join_workload
    return draw(connection, count=count)


def spread(queries: list[Query], count: int) -> list[Query]:
    """Pick evenly from a whole file, whose first queries may be its simplest."""
    count = min(count, len(queries))
    return [queries[index * len(queries) // count] for index in range(count)]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=DEFAULT_COUNTS)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="holds census/ and stats/")
    parser.add_argument("--count", type=within(int, 1, 100_000), help="the number of queries")
    parser.add_argument("--repeats", type=within(int, 2, 1000), default=3)
    parser.add_argument("--methods", action="store_true", help="run an arm for every method")
    parser.add_argument("--output", type=Path, default=Path("build/experiments"), metavar="FOLDER")
    add_settings(parser, "a server setting")
    add_pg_config(parser)
    arguments = parser.parse_args()
    if arguments.data is None and not arguments.workload.startswith("flights"):
        parser.error(f"{arguments.workload} needs --data")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    name = arguments.workload
    folder = arguments.output / (f"{name}-methods" if arguments.methods else name)
    check_folder(folder)
    arms = [*map(parse_arm, METHODS), ORACLE] if arguments.methods else None
    count = arguments.count or (COUNT_FOR_METHODS if arguments.methods else DEFAULT_COUNTS[name])
    with Sandbox({**SETTINGS, **dict(arguments.set)}, pg_config=arguments.pg_config) as box:
        with box.connect() as connection:
            queries = load(connection, name, arguments.data, count)
            connection.execute("CREATE EXTENSION pg_quotsel CASCADE")
            connection.execute(
                "SELECT quotsel.enable(relid) FROM pg_stat_user_tables WHERE schemaname = 'public'"
            )
        analysis = run_and_report(
            box.connect, name, Workload(queries), Design(arms, arguments.repeats), folder
        )
    return 1 if analysis.results.failed or analysis.results.stopped else 0


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    try:
        sys.exit(main())
    except QuotselError as error:
        sys.exit(str(error))
