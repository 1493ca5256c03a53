"""Print the CREATE STATISTICS that your workload needs. It works without the extension."""

import argparse
import logging
import sys
from contextlib import closing, suppress

from pg_quotsel.advisor.proof import prove
from pg_quotsel.advisor.reader import Reader
from pg_quotsel.advisor.run import Advisor
from pg_quotsel.advisor.sample import DEFAULT_ROWS, ROWS_PER_PAGE
from pg_quotsel.advisor.script import render
from pg_quotsel.cli.connection import add_connection_options, connector
from pg_quotsel.cli.options import add_settings, within
from pg_quotsel.cli.workload import (
    SOME_QUERIES_FAILED,
    add_workload_options,
    check_files,
    read_workload,
)
from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.roles import CannotReplay, Roles
from pg_quotsel.experiment.measure.runner import Design
from pg_quotsel.experiment.measure.session import Session
from pg_quotsel.experiment.workload import Query

_TIMEOUT_S = 120

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] (WORKLOAD ... | --pg-stat-statements)"
    parser.add_argument(
        "--prove",
        action="store_true",
        help="take the advice in a transaction that is rolled back, and measure errors and run "
        "times. You must own the tables. It holds a SHARE UPDATE EXCLUSIVE lock on them, which "
        "blocks VACUUM and DDL, but no reads or writes",
    )
    parser.add_argument(
        "--sample-rows",
        type=within(int, 1000, 2_000_000),
        default=DEFAULT_ROWS,
        metavar="N",
        help=f"the budget: about N rows of each table, from N / {ROWS_PER_PAGE} of its pages "
        "(default: %(default)s)",
    )
    add_settings(parser, "a setting, such as search_path")
    parser.add_argument(
        "--role",
        metavar="NAME",
        help="plan and sample as this role, best one that can only read (default: as you, "
        "leaving out recorded statements that could run another role's code)",
    )
    parser.add_argument(
        "--allow-superuser", action="store_true", help="trust every recorded statement, and --role"
    )
    add_workload_options(parser, _TIMEOUT_S)
    add_connection_options(parser)


def run(arguments: argparse.Namespace) -> int:
    check_files(arguments)
    if bool(arguments.workloads) == arguments.pg_stat_statements:
        raise InvalidInput("name either a workload or --pg-stat-statements")
    design = Design(timeout_s=arguments.timeout, settings=dict(arguments.set))
    with closing(Session(connector(arguments), {})) as session:
        workload = read_workload(session, arguments)
        roles = Roles(session, arguments.role, arguments.allow_superuser, {})
        session.settings = design.session_settings
        session.become(roles.actor(Query("")))
        is_trusted = arguments.role is not None or arguments.allow_superuser
        is_wary = not is_trusted and any(query.recorded for query in workload.queries)
        with session.acting():
            reader = Reader(session, is_wary)
            advisor = Advisor(reader, arguments.sample_rows)
            advice = advisor.advise(workload)

        def may_run(query: Query) -> bool:
            """Running a statement can do more than planning it, so it must be the role's own."""
            with suppress(CannotReplay):
                return is_trusted or not query.recorded or roles.name(query) == reader.role
            return False

        proof = None
        try:
            if arguments.prove and any(own.steps for own in advice.tables):
                runnable = [call for call in advice.calls if may_run(call.query)]
                proof = prove(reader, advice, runnable, design.timeout_ms)
        finally:
            # A proof that fails must not lose the advice. The script names its own encoding.
            sys.stdout.buffer.write(render(advice, proof).encode())
            sys.stdout.flush()
    if advisor.failed:
        logger.warning("Some statements or tables were left out. The last comments say why.")
    return SOME_QUERIES_FAILED if advisor.failed else 0
