"""Remove what `install` put into a PostgreSQL installation."""

import argparse

from pg_quotsel.cli.options import add_pg_config
from pg_quotsel.deploy.installation import find_installation
from pg_quotsel.deploy.installer import uninstall


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_pg_config(parser)


def run(arguments: argparse.Namespace) -> int:
    installation = find_installation(arguments.pg_config)
    removed = uninstall(installation)
    for path in removed:
        print(f"Removed {path}")
    if removed:
        print("Take pg_quotsel out of shared_preload_libraries, or the server will not restart.")
    else:
        print(f"pg_quotsel is not installed in {installation.pkglibdir}.")
    return 0
