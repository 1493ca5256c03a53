"""Save what the planner asks the estimator about a query, for `replay`."""

import argparse
from pathlib import Path

from pg_quotsel.cli.connection import add_connection_options, connector
from pg_quotsel.deploy.files import replace_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("query", help="it is planned, and not run; you must own its tables")
    parser.add_argument("file", type=Path, help="guard it as you would the tables' rows")
    add_connection_options(parser)


def run(arguments: argparse.Namespace) -> int:
    with connector(arguments)() as connection:
        rows = connection.execute("SELECT quotsel.record(%s)", (arguments.query,)).fetchall()
    content = "".join(f"{line}\n" for (line,) in rows).encode()
    if arguments.file.exists() and not arguments.file.is_file():
        arguments.file.write_bytes(content)  # such as a pipe
    else:
        replace_file(arguments.file.resolve(), content, 0o600)
    return 0
