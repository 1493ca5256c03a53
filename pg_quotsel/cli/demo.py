"""Show better estimates and plans on the flights data, in a throwaway cluster."""

import argparse
import logging
import re
from contextlib import closing
from pathlib import Path

from rich.console import Console

from pg_quotsel.cli.options import add_pg_config, within
from pg_quotsel.deploy.cluster import Settings
from pg_quotsel.deploy.sandbox import Sandbox
from pg_quotsel.experiment.analysis import Analysis, Verdict
from pg_quotsel.experiment.arms import POSTGRES, QUOTSEL
from pg_quotsel.experiment.datasets import load_flights
from pg_quotsel.experiment.export import check_folder
from pg_quotsel.experiment.generate import JOINED_COLUMNS, flights_join_workload, flights_workload
from pg_quotsel.experiment.results import Relation
from pg_quotsel.experiment.run import run_and_report
from pg_quotsel.experiment.runner import Design
from pg_quotsel.experiment.session import Session
from pg_quotsel.experiment.terminal import print_plan, print_table, say
from pg_quotsel.experiment.wording import number, repaired_facts, run_time
from pg_quotsel.experiment.workload import q_error
from pg_quotsel.solvers.methods import PDHGMP

_SETTINGS: Settings = {"shared_buffers": "256MB", "fsync": False, "autovacuum": False}
_DESIGN = Design(arms=[QUOTSEL], repeats=3)
_MOST_FACTS_SHOWN = 12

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
        with closing(Session(box.connect, QUOTSEL.settings)) as session:
            _show_repair(console, session, analysis)
    _show_new_plan(console, analysis)
    say(console, f"\nThe report has every new plan: {arguments.output / 'report.html'}")
    say(console, "To measure your own workload: pg-quotsel experiment --help")
    return 1 if analysis.results.failed or analysis.results.stopped else 0


def _show_repair(console: Console, session: Session, analysis: Analysis) -> None:
    with session.transaction():
        scans = [
            (query, scan)
            for query in analysis.results.measured
            for scan in session.trace(query.text)
            if scan.algorithm == PDHGMP and repaired_facts(scan.facts) and scan.count_query
        ]
        if not scans:
            say(console, "\nNo facts contradicted each other. Try a larger --count.")
            return
        query, scan = max(scans, key=lambda pair: _worth_showing(pair[1]))
        true_rows = session.value(scan.count_query or "")

    say(console, f"\nFacts that contradict each other: {scan.relation} in {query.origin}", "bold")
    rows = (
        [_brief(f.conjunct), f.source, *map(number, (f.given, f.repaired, f.quotient))]
        for f in scan.facts
    )
    print_table(console, ["conjunct", "source", "given", "repaired", "quotient"], rows)
    say(
        console,
        f"\nPDHGMp repaired them. Combined, they give {number(scan.quotsel_rows)} rows. "
        f"PostgreSQL expects {number(scan.postgres_rows)}, and there are {number(true_rows)}.",
    )


def _brief(conjunct: str) -> str:
    """Drop the casts and the long fractions of the generator's constants."""
    conjunct = re.sub(r"'(-?[\d.]+)'::(double precision|integer)", r"\1", conjunct)
    return re.sub(r"::text|(?<=\.\d\d)\d+", "", conjunct)


def _worth_showing(scan: Relation) -> tuple[int, bool, float]:
    """Prefer facts that fit on a screen, then an estimate that moved, then a large repair."""
    moved = q_error(scan.quotsel_rows, scan.postgres_rows or 1) >= 2
    return -max(len(scan.facts), _MOST_FACTS_SHOWN), moved, repaired_facts(scan.facts)[0].quotient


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
