"""Show better estimates and plans on the flights data, in a throwaway cluster."""

import argparse
import logging
from pathlib import Path

import psycopg
from rich.console import Console

from pg_quotsel.cli.options import add_pg_config, within
from pg_quotsel.deploy.cluster import Settings
from pg_quotsel.deploy.sandbox import Sandbox
from pg_quotsel.experiment.analysis import Analysis, Verdict
from pg_quotsel.experiment.arms import POSTGRES, QUOTSEL
from pg_quotsel.experiment.datasets import load_flights
from pg_quotsel.experiment.export import check_folder
from pg_quotsel.experiment.generate import JOINED_COLUMNS, flights_join_workload, flights_workload
from pg_quotsel.experiment.run import run_and_report
from pg_quotsel.experiment.runner import Design
from pg_quotsel.experiment.terminal import print_plan, print_table, say
from pg_quotsel.experiment.wording import number, run_time
from pg_quotsel.solvers.methods import PDHGMP

_SETTINGS: Settings = {"shared_buffers": "256MB", "fsync": False, "autovacuum": False}
_DESIGN = Design(arms=[QUOTSEL], repeats=3)
_DESTINATION = "dest = 'LAX'"
_FIGURES = ("given", "repaired", "quotient")

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_pg_config(parser)
    parser.add_argument(
        "--count",
        type=within(int, 2, 10_000),
        default=120,
        metavar="N",
        help="queries to draw, half of them joins (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("build/demo"),
        metavar="FOLDER",
        help="for the report, JSON and CSV (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> int:
    check_folder(arguments.output)
    logger.info("Starting a throwaway PostgreSQL")
    with Sandbox(_SETTINGS, pg_config=arguments.pg_config) as box:
        with box.connect() as connection:
            logger.info("Loading the 336,776 flights that left New York in 2013")
            load_flights(connection, indexes=True)
            connection.execute("CREATE EXTENSION pg_quotsel CASCADE")
            for table in ("flights", *JOINED_COLUMNS):
                logger.info("SELECT quotsel.enable('%s')", table)
                connection.execute("SELECT quotsel.enable(%s)", [table])
            logger.info("Drawing %d random queries", arguments.count)
            joins, seed = arguments.count // 2, arguments.seed
            queries = flights_workload(connection, count=arguments.count - joins, seed=seed)
            queries += flights_join_workload(connection, count=joins, seed=seed)

        analysis = run_and_report(
            box.connect, "New York flights", queries, _DESIGN, arguments.output
        )
        console = Console()
        with box.connect() as connection:
            _show_repair(console, connection)
    _show_new_plan(console, analysis)
    say(console, f"\nThe report has every new plan: {arguments.output / 'report.html'}")
    say(console, "To measure your own workload: pg-quotsel experiment --help")
    return 1 if analysis.results.failed or analysis.results.stopped else 0


def _show_repair(console: Console, connection: psycopg.Connection) -> None:
    """Declare two counts that were taken at different times, and show what becomes of them."""
    route = f"origin = 'JFK' AND {_DESTINATION}"
    declare = "SELECT quotsel.set_rows('flights', %s, (SELECT count(*) FROM flights WHERE {}))"
    query = f"SELECT * FROM flights WHERE {route} AND carrier = 'AA'"
    with connection.transaction(force_rollback=True):
        connection.execute(declare.format(f"{_DESTINATION} AND month <= 6"), [_DESTINATION])
        connection.execute(declare.format(route), [route])
        ((algorithm, facts),) = connection.execute(
            "SELECT algorithm, facts FROM quotsel.explain(%s)", [query]
        )
    say(console, "\nFacts that contradict each other", "bold")
    say(
        console,
        "A count of the flights to Los Angeles by June, and one of those from JFK all year:",
    )
    rows = (
        [f["conjunct"].replace("::text", ""), *(number(f[name]) for name in _FIGURES)]
        for f in facts
        if f["source"] == "declared"
    )
    print_table(console, ["conjunct", *_FIGURES], rows)
    say(
        console, f"\n{'PDHGMp' if algorithm == PDHGMP else algorithm} repaired them while planning."
    )


def _show_new_plan(console: Console, analysis: Analysis) -> None:
    changed = analysis.rivals[0].changed
    if not changed:
        say(console, "\nNo plan changed. Try a larger --count.")
        return
    best = max(changed, key=lambda c: (c.verdict is Verdict.FASTER, c.saved_ms))
    say(console, f"\nThe new plan that gains most: {best.query.origin}, {best.verdict}", "bold")
    say(console, best.query.text)
    for arm in (POSTGRES.name, QUOTSEL.name):
        say(console, f"\n{arm}: {run_time(best.query.arms[arm])}", "bold")
        print_plan(console, best.query.arms[arm].plan)
