"""Helpers for the tests that run `pg-quotsel` as a user would."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from pg_quotsel.deploy.account import server_account

CHECKOUT = Path(__file__).resolve().parents[2]
PG_QUOTSEL = [sys.executable, "-m", "pg_quotsel.cli"]
# Runs PL/Python, the installed package and the kernels, and gives 0.25.
COMBINE = "SELECT round(quotsel.combine('{1,2}', '{0.5,0.5}', 3)::numeric, 2)::float8"

root_only = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


def pg_quotsel(*arguments, **options):
    command = [*PG_QUOTSEL, *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=CHECKOUT, **options)


def as_ordinary_user():
    """Return the options that make `pg_quotsel` run without root's rights."""
    account = server_account()
    if not (account.can_read(CHECKOUT) and account.can_read(Path(sys.executable))):
        pytest.skip("only root can read this checkout or its Python")
    return account.process_options()


def error_message(result):
    """Return the message of a command that must have failed cleanly."""
    assert result.returncode == 1, result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr


def list_tree(folder):
    return {Path(parent, name) for parent, *lists in os.walk(folder) for n in lists for name in n}
