"""`pg-quotsel sandbox`, run as a user would run it."""

import os
import pty
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from pg_quotsel.deploy.account import server_account
from pg_quotsel.deploy.cache import open_cache
from tests.deploy.support import (
    CHECKOUT,
    COMBINE,
    PG_QUOTSEL,
    as_ordinary_user,
    pg_quotsel,
    root_only,
)

USE_EXTENSION = ["psql", "-XqAt", "-c", "CREATE EXTENSION pg_quotsel CASCADE", "-c", COMBINE]


@pytest.fixture
def environment(public_folder):
    """Puts sandboxes in a folder of their own, which must be empty again after the test."""
    yield os.environ | {"TMPDIR": str(public_folder)}
    assert not list(public_folder.iterdir())


def start_sandbox(environment, *command, **options):
    return subprocess.Popen(
        [*PG_QUOTSEL, "sandbox", "--", *command],
        env=environment,
        cwd=CHECKOUT,
        start_new_session=True,
        **options,
    )


@pytest.mark.parametrize("options", [[], ["--tcp"]])
def test_command_can_create_and_use_the_extension(environment, options):
    result = pg_quotsel("sandbox", *options, "--", *USE_EXTENSION, env=environment)
    assert (result.returncode, result.stdout) == (0, "0.25\n"), result.stderr


@pytest.mark.parametrize(
    ("command", "status"),
    [(["sh", "-c", "exit 7"], 7), (["sh", "-c", "kill -9 $$"], 137), (["no such; program"], 127)],
)
def test_exit_status_is_passed_on(environment, command, status):
    assert pg_quotsel("sandbox", "--", *command, env=environment).returncode == status


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.killpg, signal.SIGINT), (os.kill, signal.SIGINT), (os.kill, signal.SIGTERM)],
)
def test_signal_ends_the_command_and_the_server(environment, send, number):
    command = ["sh", "-c", "echo ready; exec sleep 600"]
    with start_sandbox(environment, *command, stdout=subprocess.PIPE) as sandbox:
        assert sandbox.stdout.readline() == b"ready\n"
        children = psutil.Process(sandbox.pid).children()
        send(sandbox.pid, number)
    assert sandbox.returncode == 128 + number
    assert len(children) == 2
    assert not any(child.is_running() for child in children)


def test_signal_during_start_up_leaves_nothing(environment, public_folder):
    with start_sandbox(environment, "sleep", "600", stderr=subprocess.PIPE) as sandbox:
        while sandbox.poll() is None and not list(public_folder.glob("*/primary")):
            os.sched_yield()
        sandbox.terminate()
        assert b"Traceback" not in sandbox.stderr.read()
    assert sandbox.returncode == 128 + signal.SIGTERM


def test_ctrl_c_in_psql_cancels_the_query_and_keeps_the_server(environment):
    def read_until(text):
        seen = b""
        while text not in seen:
            seen += os.read(terminal, 4096)

    terminal, device = pty.openpty()
    with subprocess.Popen(
        [*PG_QUOTSEL, "sandbox"],
        env=environment | {"PSQLRC": os.devnull, "PSQL_HISTORY": os.devnull, "PSQL_PAGER": "cat"},
        cwd=CHECKOUT,
        preexec_fn=lambda: os.login_tty(device),
    ) as sandbox:
        os.close(device)
        read_until(b"CREATE EXTENSION pg_quotsel CASCADE")
        os.write(terminal, b"DO $$BEGIN RAISE NOTICE '%', 6 * 7; PERFORM pg_sleep(600); END$$;\n")
        read_until(b"NOTICE:  42")
        os.write(terminal, b"\x03")
        read_until(b"canceling statement")
        os.write(terminal, b"SELECT upper('alive');\n")
        read_until(b"ALIVE")
        os.write(terminal, b"\\q\n")
    os.close(terminal)
    assert sandbox.returncode == 0


@root_only
def test_root_with_a_closed_temporary_folder_and_umask(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    result = pg_quotsel("sandbox", "--", *USE_EXTENSION, env=environment, umask=0o077)
    assert result.stdout == "0.25\n", result.stderr


@root_only
def test_ordinary_user(server, public_folder):
    """When the suite runs without root, every other test is this one."""
    options = as_ordinary_user()
    home = public_folder / "home"
    with open_cache() as cache:
        # Only to save compiling them a second time.
        shutil.copytree(cache.folder / "kernels", home / ".cache/pg_quotsel/kernels")
    for path in (home, *home.rglob("*")):
        os.chown(path, server_account().uid, -1)
    environment = {"HOME": str(home), "PATH": os.environ["PATH"]}
    result = pg_quotsel("sandbox", "--", *USE_EXTENSION, env=environment, **options)
    assert result.stdout == "0.25\n", result.stderr
    assert Path(home, ".cache/pg_quotsel/hook").is_dir()
