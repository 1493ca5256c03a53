"""Compare estimates, plans and run times without and with pg_quotsel, on your own workload."""

import argparse
from contextlib import closing
from datetime import datetime
from pathlib import Path

from pg_quotsel.cli.connection import add_connection_options, connector
from pg_quotsel.cli.options import add_settings, within
from pg_quotsel.cli.workload import (
    SOME_QUERIES_FAILED,
    add_workload_options,
    check_files,
    read_workload,
)
from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.arms import POSTGRES, parse_arm
from pg_quotsel.experiment.measure.preflight import clashing_setting
from pg_quotsel.experiment.measure.roles import Roles
from pg_quotsel.experiment.measure.runner import Design
from pg_quotsel.experiment.measure.session import Session
from pg_quotsel.experiment.report.export import check_folder
from pg_quotsel.experiment.run import run_and_report
from pg_quotsel.experiment.workload import Workload, stat_statements
from pg_quotsel.experiment.workload.generate import generate_workload

_GENERATED_QUERIES = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] (WORKLOAD ... | --pg-stat-statements | --generate TABLE)"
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
    parser.add_argument("--plan-only", action="store_true", help="run no query of the workload")
    add_settings(parser, "a setting for every arm, such as search_path")
    parser.add_argument(
        "--role",
        metavar="NAME",
        help="run every statement as this role, best one that can only read "
        "(default: a recorded statement's own role, and yours for any other)",
    )
    parser.add_argument(
        "--allow-superuser",
        action="store_true",
        help="let statements have a superuser's rights: a superuser's recorded ones, those of "
        "--role, and those whose role is not known, which then run as you",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="for the report, JSON and CSV (default: experiment-DATE-TIME)",
    )
    add_workload_options(parser, Design.timeout_s)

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
        role=arguments.role,
        allow_superuser=arguments.allow_superuser,
    )
    folder = arguments.output or Path(f"experiment-{datetime.now():%Y%m%d-%H%M%S}")
    check_folder(folder)
    connect = connector(arguments)
    with closing(Session(connect, design.session_settings)) as session:
        workload = _find_workload(session, arguments)
    title = ", ".join(arguments.workloads) or (
        stat_statements.VIEW
        if arguments.pg_stat_statements
        else f"Random filters on {arguments.generate}"
    )

    results = run_and_report(connect, title, workload, design, folder).results
    if results.stopped or not results.measured:
        return 1
    return SOME_QUERIES_FAILED if results.failed else 0


def _check_workload_options(arguments: argparse.Namespace) -> None:
    check_files(arguments)
    if (
        bool(arguments.workloads) + arguments.pg_stat_statements + (arguments.generate is not None)
        != 1
    ):
        raise InvalidInput(
            "name either a workload, --pg-stat-statements, or a table with --generate"
        )
    for option in ("column", "count", "seed"):
        if arguments.generate is None and getattr(arguments, option) is not None:
            raise InvalidInput(f"--{option} goes with --generate")


def _find_workload(session: Session, arguments: argparse.Namespace) -> Workload:
    if arguments.generate is not None:
        count, seed = arguments.count or _GENERATED_QUERIES, arguments.seed or 0
        with session.transaction(POSTGRES.settings):
            table, columns = arguments.generate, arguments.column
            return Workload(
                generate_workload(session.connection, table, columns, count=count, seed=seed)
            )

    # --set is for the measurements. A role in it could hide pg_stat_statements' texts.
    session.settings = {}
    roles = Roles(session, arguments.role, arguments.allow_superuser, dict(arguments.set))
    return read_workload(
        session, arguments, lambda query: roles.obstacle(query) or clashing_setting(query)
    )
