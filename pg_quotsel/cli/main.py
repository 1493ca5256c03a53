"""Parses the command line, runs a subcommand and turns its errors into messages."""

import argparse
import io
import logging
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

import psycopg

from pg_quotsel import __version__
from pg_quotsel.deploy.signals import Terminated, termination_raises
from pg_quotsel.errors import QuotselError

# Modules of this package. Each has a docstring for --help, `add_arguments(parser)` and
# `run(arguments)`, which returns the exit status.
COMMANDS = ("install", "uninstall", "sandbox", "demo", "advise", "experiment", "record", "replay")


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    # Import only the command asked for: NumPy's threads would take signals meant for `sandbox`.
    commands = argv[:1] if argv and argv[0] in COMMANDS else COMMANDS
    arguments = _create_parser(commands).parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A summary quotes queries, which the terminal's encoding may not cover.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Progress goes to standard error, which leaves standard output to the command's result.
    logging.basicConfig(format="%(message)s")
    logging.getLogger("pg_quotsel").setLevel(logging.INFO)
    try:
        with termination_raises():
            status: int = arguments.run(arguments)
            return status
    except (QuotselError, OSError, psycopg.Error) as error:
        print(f"pg-quotsel: {error}", file=sys.stderr)
        return 1
    except Terminated as termination:
        return 128 + termination.number
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _create_parser(commands: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pg-quotsel",
        description="Better row estimates for correlated predicates on a stock PostgreSQL.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(required=True, title="commands")
    for name in commands:
        module = import_module(f"pg_quotsel.cli.{name}")
        subparser = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__)
        subparser.set_defaults(run=module.run)
        module.add_arguments(subparser)
    return parser
