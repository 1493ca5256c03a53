"""Put the extension, with all the Python it needs, into a PostgreSQL installation."""

import argparse
from pathlib import Path

from pg_quotsel.cli.options import add_pg_config
from pg_quotsel.deploy.cache import open_cache
from pg_quotsel.deploy.installation import find_installation
from pg_quotsel.deploy.installer import install
from pg_quotsel.deploy.staging import stage


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_pg_config(parser)
    parser.add_argument(
        "--destdir",
        type=Path,
        metavar="DIR",
        help="only write a package's files, the command among them, below this folder",
    )
    parser.add_argument(
        "--this-cpu",
        action="store_true",
        help="compile the kernels for this CPU alone, which saves a few minutes",
    )
    parser.add_argument(
        "--numba",
        action=argparse.BooleanOptionalAction,
        help="add Numba and any CUDA packages, which only a GPU needs (default: unless --destdir)",
    )


def run(arguments: argparse.Namespace) -> int:
    installation = find_installation(arguments.pg_config)
    destdir, every_cpu = arguments.destdir, not arguments.this_cpu
    with_numba = destdir is None if arguments.numba is None else arguments.numba
    with open_cache() as cache:
        if destdir is not None:
            stage(installation, cache, destdir, every_cpu=every_cpu, with_numba=with_numba)
            print(f"Staged pg_quotsel for {installation.version} in {destdir}.")
            return 0
        install(installation, cache, every_cpu=every_cpu, with_numba=with_numba)
    print(
        f"Installed pg_quotsel into {installation.pkglibdir}. Next:\n"
        "  1. Add pg_quotsel to shared_preload_libraries in postgresql.conf.\n"
        "  2. Restart the server.\n"
        "  3. In each database that needs it: CREATE EXTENSION pg_quotsel CASCADE;"
    )
    return 0
