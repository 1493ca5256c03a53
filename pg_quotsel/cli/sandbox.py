"""Run psql, or a command, against a throwaway cluster with pg_quotsel preloaded."""

import argparse
import sys

from pg_quotsel.cli.foreground import run_in_foreground
from pg_quotsel.cli.options import add_pg_config, add_settings
from pg_quotsel.deploy.sandbox import Sandbox

_HINT = """\
This cluster is deleted when psql exits. To begin:
  CREATE EXTENSION pg_quotsel CASCADE;
  \\df quotsel.*
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] [-- COMMAND ...]"
    add_pg_config(parser)
    add_settings(parser, "a server setting")
    parser.add_argument(
        "--tcp",
        action="store_true",
        help="connect over 127.0.0.1, with a random password in PGPASSWORD",
    )
    parser.add_argument(
        "command",
        nargs="*",
        metavar="COMMAND",
        help="runs with PGHOST, PGPORT, PGUSER and PGDATABASE set (default: psql)",
    )


def run(arguments: argparse.Namespace) -> int:
    with Sandbox(dict(arguments.set), pg_config=arguments.pg_config, tcp=arguments.tcp) as box:
        command = arguments.command or ["psql"]
        if not arguments.command and sys.stdin.isatty():
            print(_HINT, file=sys.stderr)
        return run_in_foreground(command, box.environment())
