"""Checks made before anything is built, each with the command that mends its fault."""

import os
import re
import shlex
import shutil
import sys

from pg_quotsel.deploy.installation import Installation
from pg_quotsel.deploy.sources import package_origin, read_sources
from pg_quotsel.errors import QuotselError

OLDEST_POSTGRESQL = 15


def check_requirements(installation: Installation, *, hook_only: bool = False) -> None:
    """Raise unless the extension can be built for this installation with this Python."""
    if not read_sources().hook:
        raise QuotselError(
            "this pg-quotsel came built, and can build nothing. "
            "Use the one from a checkout or from pip."
        )
    if installation.major < OLDEST_POSTGRESQL:
        raise QuotselError(
            f"{installation.version} is too old: pg_quotsel needs {OLDEST_POSTGRESQL} or later.\n"
            "Choose another server with --pg-config."
        )
    _check_system_packages(installation, hook_only)
    if not hook_only:
        _check_python_version(installation)


def check_writable(installation: Installation, command: str) -> None:
    """Raise unless this user may run `command`, which changes the server's folders."""
    for folder in (installation.pkglibdir, installation.extension_folder):
        if not os.access(folder, os.W_OK | os.X_OK):
            mend = [sys.executable, "-m", "pg_quotsel.cli", command]
            mend += ["--pg-config", str(installation.pg_config)]
            raise QuotselError(f"cannot write to {folder}.\nRun: sudo {shlex.join(mend)}")


def _check_system_packages(installation: Installation, hook_only: bool) -> None:
    major = installation.major
    headers = installation.includedir_server / "postgres.h"
    needs = [
        ("the server", f"postgresql-{major}", (installation.bindir / "postgres").exists()),
        (
            "the server's headers",
            f"postgresql-server-dev-{major}",
            headers.exists() and installation.pgxs.exists(),
        ),
        (
            "PL/Python",
            f"postgresql-plpython3-{major}",
            hook_only or (installation.pkglibdir / "plpython3.so").exists(),
        ),
        ("a C compiler", "gcc", shutil.which("cc") is not None),
        ("make", "make", shutil.which("make") is not None),
    ]
    missing = {package: what for what, package, present in needs if not present}
    if missing:
        raise QuotselError(
            f"missing for PostgreSQL {major} in {installation.bindir}: "
            f"{', '.join(missing.values())}.\nRun: sudo apt-get install {' '.join(missing)}"
        )


def _check_python_version(installation: Installation) -> None:
    """The server gets this environment's compiled packages, which fit one minor version only."""
    plpython = (installation.pkglibdir / "plpython3.so").read_bytes()
    linked = re.search(rb"libpython(3\.\d+)", plpython)
    if linked is None:
        raise QuotselError(
            "PL/Python is not linked with a shared Python, so it cannot load NumPy.\n"
            "Build it with a Python that was configured with --enable-shared."
        )
    embedded = linked[1].decode()
    running = f"{sys.version_info.major}.{sys.version_info.minor}"
    if embedded != running:
        raise QuotselError(
            f"PL/Python embeds Python {embedded}, but this is Python {running}.\n"
            f"Run: python{embedded} -m venv quotsel-env && "
            f"quotsel-env/bin/pip install {shlex.quote(package_origin())}\n"
            "and use quotsel-env/bin/pg-quotsel."
        )
