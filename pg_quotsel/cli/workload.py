"""The options that name a workload, and reading it, for `experiment` and `advise`."""

import argparse
import errno
import os
from collections.abc import Callable
from pathlib import Path

from pg_quotsel.cli.connection import is_connection_string
from pg_quotsel.cli.options import within
from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.arms import POSTGRES
from pg_quotsel.experiment.measure.session import CATALOG_ONLY, Session
from pg_quotsel.experiment.workload import Query, Workload, read_workloads, stat_statements
from pg_quotsel.experiment.workload.recording import (
    DEFAULT_SAMPLES,
    DEFAULT_TOP,
    MOST_SAMPLES,
    Recording,
)
from pg_quotsel.experiment.workload.server import Server

SOME_QUERIES_FAILED = 3
_LONGEST_TIMEOUT_S = 86400


def add_workload_options(parser: argparse.ArgumentParser, timeout_s: float) -> None:
    parser.add_argument(
        "workloads",
        nargs="*",
        metavar="WORKLOAD",
        help="a server log, an export of pg_stat_statements, a .sql file, a folder of them, "
        "or a .tsv or .csv with the columns rows and query; any may be gzipped",
    )
    parser.add_argument("--encoding", help="of files that are not Unicode, such as cp1252")
    parser.add_argument(
        "--timeout",
        type=within(float, 0.01, _LONGEST_TIMEOUT_S),
        default=timeout_s,
        metavar="SECONDS",
        help="for each statement (default: %(default)s)",
    )

    group = parser.add_argument_group("a log, or pg_stat_statements")
    group.add_argument(
        "--pg-stat-statements", action="store_true", help="read that view in the database"
    )
    group.add_argument(
        "--log-line-prefix",
        metavar="PREFIX",
        help="that of a stderr log (default: the server's if it fits, or else a guess)",
    )
    group.add_argument(
        "--top",
        type=within(int, 1, 1_000_000),
        default=DEFAULT_TOP,
        metavar="N",
        help="statements to take, those that took longest first (default: %(default)s)",
    )
    group.add_argument(
        "--samples",
        type=within(int, 1, MOST_SAMPLES),
        default=DEFAULT_SAMPLES,
        metavar="N",
        help="calls of each statement to take (default: %(default)s)",
    )
    group.add_argument(
        "--any-database",
        action="store_true",
        help="take the statements of other databases too, as on a copy with another name",
    )


def check_files(arguments: argparse.Namespace) -> None:
    missing = [name for name in arguments.workloads if not Path(name).exists()]
    if any(map(is_connection_string, missing)):
        raise InvalidInput("a workload does not exist, and looks like a connection string: use -d")
    if missing:
        raise InvalidInput(f"cannot read {missing[0]}: {os.strerror(errno.ENOENT)}")


def read_workload(
    session: Session,
    arguments: argparse.Namespace,
    obstacle: Callable[[Query], str | None] = lambda query: None,
) -> Workload:
    """`obstacle` says why a recorded statement must be left out."""
    [names] = session.ask(
        "SELECT datname::text, oid::text FROM pg_database WHERE datname = current_database()"
    )
    with session.transaction({**POSTGRES.settings, **CATALOG_ONLY}):
        recording = Recording(
            () if arguments.any_database else names,
            arguments.top,
            arguments.samples,
            Server.ask(session.connection, arguments.log_line_prefix),
            obstacle,
        )
        if arguments.pg_stat_statements:
            return stat_statements.read_view(session.connection, recording)
    return read_workloads(list(map(Path, arguments.workloads)), arguments.encoding, recording)
