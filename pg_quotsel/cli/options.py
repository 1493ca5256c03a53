"""Options that several subcommands take."""

import argparse


def add_pg_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--pg-config",
        metavar="PATH",
        help="the pg_config of the PostgreSQL to use (default: the first on PATH)",
    )
