"""Show which queries get faster on real flights, in a throwaway cluster."""

import argparse
import logging
import statistics
from pathlib import Path

import psycopg
from rich.console import Console

from pg_quotsel.cli.options import add_pg_config, within
from pg_quotsel.deploy.cluster import Settings
from pg_quotsel.deploy.sandbox import Sandbox
from pg_quotsel.experiment import repetition, showcase
from pg_quotsel.experiment.measure.arms import POSTGRES, QUOTSEL
from pg_quotsel.experiment.measure.runner import Design
from pg_quotsel.experiment.report import wording
from pg_quotsel.experiment.report.analysis import Analysis, Verdict
from pg_quotsel.experiment.report.export import check_folder
from pg_quotsel.experiment.report.terminal import print_plan, print_q_errors, print_table, say
from pg_quotsel.experiment.report.wording import duration, number, run_time
from pg_quotsel.experiment.run import run_and_report
from pg_quotsel.experiment.workload import Workload
from pg_quotsel.solvers.methods import PDHGMP

_SETTINGS: Settings = {"shared_buffers": "256MB", "fsync": False, "autovacuum": False}
# The timeout keeps the demo short, and can only understate a gain or a loss.
_DESIGN = Design(arms=[QUOTSEL], repeats=3, timeout_s=2)
_CHOICE = (
    "These kinds of query were chosen because PostgreSQL often plans them badly, so this is no "
    "average workload. Their constants are random, and no query was dropped for its outcome. "
    "Random filters show the cost where there is little to win."
)
_DESTINATION = "dest = 'LAX'"
_FIGURES = ("given", "repaired", "quotient")

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_pg_config(parser)
    parser.add_argument(
        "--count",
        type=within(int, 2, 10_000),
        default=80,
        metavar="N",
        help="queries to draw, as many of each kind (default: %(default)s)",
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
            logger.info("Loading and enabling the 336,776 flights that left New York in 2013")
            showcase.load_application(connection)
            logger.info("Drawing %d queries", arguments.count)
            queries = showcase.draw_queries(connection, arguments.count, arguments.seed)

        def summarize(console: Console, analysis: Analysis) -> None:
            _show_kinds(console, analysis)
            _show_new_plan(console, analysis)
            if not analysis.results.stopped:
                with box.connect() as connection:
                    _show_repair(console, connection)
                    _show_repetitions(console, connection)

        workload = Workload(queries, [_CHOICE])
        results = run_and_report(
            box.connect, "New York flights", workload, _DESIGN, arguments.output, summarize
        ).results
    say(Console(), "To measure your own server's log: pg-quotsel experiment --help")
    return 1 if results.failed or results.stopped else 0


def _show_kinds(console: Console, analysis: Analysis) -> None:
    if not analysis.results.measured:
        return
    say(console, f"\n{wording.conclusion(analysis, analysis.rivals[0])}", "bold")
    say(console, wording.breakdown(analysis, analysis.rivals[0]))
    say(console, "\nTime by kind of query, planning included", "bold")
    rows = (
        [
            kind,
            str(len(part.results.measured)),
            *(duration(arm.total_ms) for arm in part.arms),
            wording.outcome(part),
            *(str(len(each)) for each in (part.arms[1].wins, part.arms[1].regressions)),
        ]
        for kind, part in {**analysis.kinds, "all": analysis}.items()
    )
    print_table(console, ["kind", "queries", *analysis.results.arms, "", "gain", "lose"], rows)
    print_q_errors(console, analysis)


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


def _show_repetitions(console: Console, connection: psycopg.Connection) -> None:
    for title, statement in (
        ("A statement that gets faster by itself", repetition.LEARNER),
        ("A statement that the guard hands back", repetition.HANDED_BACK),
    ):
        times, planner, reason, learnt = repetition.repeat(connection, statement)
        say(console, f"\n{title}", "bold")
        say(console, statement)
        spans = {"2 to 5": times[1:5], f"the last 10 of {len(times)}": times[-10:]}
        rows = ([calls, duration(statistics.median(span))] for calls, span in spans.items())
        print_table(console, ["calls", "median"], rows)
        outcome = f"It has learnt, {learnt}" if learnt else f"Its planner is {planner}: {reason}"
        say(console, f"{outcome}.")


def _show_new_plan(console: Console, analysis: Analysis) -> None:
    changed = analysis.rivals[0].changed
    if not changed:
        say(console, "\nNo plan changed. Try a larger --count.")
        return
    best = max(changed, key=lambda c: (c.verdict is Verdict.FASTER, c.saved_ms))
    say(
        console,
        f"\nThe new plan that gains most: {best.query.origin} ({best.query.kind}), {best.verdict}",
        "bold",
    )
    say(console, best.query.text)
    for arm in (POSTGRES.name, QUOTSEL.name):
        say(console, f"\n{arm}: {run_time(best.query.arms[arm])}", "bold")
        print_plan(console, best.query.arms[arm].plan)
