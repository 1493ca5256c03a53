"""Parses the command line, runs a subcommand and turns its errors into messages."""

import argparse
import logging
import signal
import sys
from collections.abc import Sequence
from importlib import metadata

import psycopg

from pg_quotsel.cli import install, sandbox, uninstall
from pg_quotsel.deploy.signals import Terminated, termination_raises
from pg_quotsel.errors import QuotselError

# Each has a docstring for --help, `add_arguments(parser)` and `run(arguments) -> exit status`.
COMMANDS = {"install": install, "uninstall": uninstall, "sandbox": sandbox}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _create_parser().parse_args(argv)
    # Progress goes to standard error, which leaves standard output to the command's result.
    logging.basicConfig(format="%(message)s")
    logging.getLogger("pg_quotsel").setLevel(logging.INFO)
    try:
        with termination_raises():
            status: int = COMMANDS[arguments.subcommand].run(arguments)
            return status
    except (QuotselError, OSError, psycopg.Error) as error:
        print(f"pg-quotsel: {error}", file=sys.stderr)
        return 1
    except Terminated as termination:
        return 128 + termination.number
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _create_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pg-quotsel",
        description="Better row estimates for correlated predicates on a stock PostgreSQL.",
    )
    version = metadata.version("pg_quotsel")
    parser.add_argument("--version", action="version", version=f"%(prog)s {version}")
    subparsers = parser.add_subparsers(dest="subcommand", required=True, title="commands")
    for name, module in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(subparser)
    return parser
