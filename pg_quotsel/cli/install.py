"""Put the extension, with all the Python it needs, into a PostgreSQL installation."""

import argparse

from pg_quotsel.cli.options import add_pg_config
from pg_quotsel.deploy.cache import open_cache
from pg_quotsel.deploy.installation import find_installation
from pg_quotsel.deploy.installer import install


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_pg_config(parser)


def run(arguments: argparse.Namespace) -> int:
    installation = find_installation(arguments.pg_config)
    with open_cache() as cache:
        install(installation, cache)
    print(
        f"Installed pg_quotsel into {installation.pkglibdir}. Next:\n"
        "  1. Add pg_quotsel to shared_preload_libraries in postgresql.conf.\n"
        "  2. Restart the server.\n"
        "  3. In each database that needs it: CREATE EXTENSION pg_quotsel CASCADE;"
    )
    return 0
