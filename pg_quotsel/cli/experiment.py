"""Compare estimates, plans and run times without and with pg_quotsel, on your own workload."""

import argparse
from contextlib import closing
from datetime import datetime
from pathlib import Path

from pg_quotsel.cli.connection import add_connection_options, connector, is_connection_string
from pg_quotsel.cli.options import add_settings, within
from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.arms import POSTGRES, parse_arm
from pg_quotsel.experiment.export import check_folder
from pg_quotsel.experiment.generate import generate_workload
from pg_quotsel.experiment.run import run_and_report
from pg_quotsel.experiment.runner import Design
from pg_quotsel.experiment.session import Connect, Session
from pg_quotsel.experiment.workload import Query, read_workload

SOME_QUERIES_FAILED = 3
_GENERATED_QUERIES = 100
_LONGEST_TIMEOUT_S = 86400


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] (WORKLOAD ... | --generate TABLE)"
    parser.add_argument(
        "workloads",
        nargs="*",
        metavar="WORKLOAD",
        help="a .sql file, a folder of them, or a .tsv or .csv with the columns rows and query",
    )
    parser.add_argument(
        "--arm",
        action="append",
        help="what to compare with postgres: quotsel, a method such as qinf, oracle, "
        "estimator:SCHEMA.FUNCTION or inject:FILE; may be repeated (default: quotsel and oracle)",
    )
    parser.add_argument(
        "--repeats",
        type=within(int, 2, 1000),
        default=Design.repeats,
        metavar="N",
        help="timed runs of each query in each arm (default: %(default)s)",
    )
    parser.add_argument(
        "--timeout",
        type=within(float, 0.01, _LONGEST_TIMEOUT_S),
        default=Design.timeout_s,
        metavar="SECONDS",
        help="for each statement (default: %(default)s)",
    )
    parser.add_argument("--plan-only", action="store_true", help="run no query of the workload")
    add_settings(parser, "a setting for every arm, such as search_path")
    parser.add_argument("--encoding", help="of files that are not Unicode, such as cp1252")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="for the report, JSON and CSV (default: experiment-DATE-TIME)",
    )

    group = parser.add_argument_group("a generated workload")
    group.add_argument("--generate", metavar="TABLE", help="draw random filters on this table")
    group.add_argument(
        "--column", action="append", help="a column to filter on; may be repeated (default: all)"
    )
    group.add_argument(
        "--count",
        type=within(int, 1, 100_000),
        metavar="N",
        help=f"queries to draw (default: {_GENERATED_QUERIES})",
    )
    group.add_argument("--seed", type=int, metavar="N", help="(default: 0)")
    add_connection_options(parser)


def run(arguments: argparse.Namespace) -> int:
    _check_workload_options(arguments)
    design = Design(
        arms=arguments.arm and [parse_arm(name, arguments.encoding) for name in arguments.arm],
        repeats=arguments.repeats,
        timeout_s=arguments.timeout,
        plan_only=arguments.plan_only,
        settings=dict(arguments.set),
    )
    folder = arguments.output or Path(f"experiment-{datetime.now():%Y%m%d-%H%M%S}")
    check_folder(folder)
    queries = [
        query
        for workload in arguments.workloads
        for query in read_workload(Path(workload), arguments.encoding)
    ]
    connect = connector(arguments)
    queries = queries or _generate(connect, design, arguments)
    title = ", ".join(arguments.workloads) or f"Random filters on {arguments.generate}"

    results = run_and_report(connect, title, queries, design, folder).results
    if results.stopped or not results.measured:
        return 1
    return SOME_QUERIES_FAILED if results.failed else 0


def _check_workload_options(arguments: argparse.Namespace) -> None:
    if any(is_connection_string(name) and not Path(name).exists() for name in arguments.workloads):
        raise InvalidInput("a workload does not exist, and looks like a connection string: use -d")
    if bool(arguments.workloads) == (arguments.generate is not None):
        raise InvalidInput("name either a workload, or a table with --generate")
    for option in ("column", "count", "seed"):
        if arguments.workloads and getattr(arguments, option) is not None:
            raise InvalidInput(f"--{option} goes with --generate")


def _generate(connect: Connect, design: Design, arguments: argparse.Namespace) -> list[Query]:
    with (
        closing(Session(connect, design.session_settings)) as session,
        session.transaction(POSTGRES.settings),
    ):
        return generate_workload(
            session.connection,
            arguments.generate,
            arguments.column,
            count=arguments.count or _GENERATED_QUERIES,
            seed=arguments.seed or 0,
        )
