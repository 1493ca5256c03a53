"""Each fault gets a message with the command that mends it."""

import os
import sys

import pytest

from pg_quotsel.deploy import dependencies
from pg_quotsel.errors import QuotselError
from tests.deploy.support import as_ordinary_user, error_message, pg_quotsel


@pytest.mark.parametrize("command", ["install", "sandbox"])
def test_missing_system_packages(prefix, command):
    (prefix.pkglibdir / "plpython3.so").unlink()
    prefix.includedir_server.unlink()
    message = error_message(pg_quotsel(command, "--pg-config", prefix.pg_config))
    packages = f"postgresql-server-dev-{prefix.major} postgresql-plpython3-{prefix.major}"
    assert f"sudo apt-get install {packages}\n" in message


def test_missing_compiler(prefix):
    result = pg_quotsel("install", "--pg-config", prefix.pg_config, env={"PATH": "/nowhere"})
    assert "sudo apt-get install gcc make" in error_message(result)


def test_missing_pg_config():
    result = pg_quotsel("sandbox", env={"PATH": "/nowhere"})
    assert "sudo apt-get install postgresql" in error_message(result)


@pytest.mark.parametrize(
    ("program", "message"),
    [("/nowhere/pg_config", "cannot run /nowhere/pg_config"), ("true", "is not PostgreSQL's")],
)
def test_wrong_pg_config(program, message):
    assert message in error_message(pg_quotsel("install", "--pg-config", program))


def test_missing_python_package(monkeypatch):
    monkeypatch.setattr(dependencies, "_FOR_COMMANDS", ["absent-package"])
    with pytest.raises(QuotselError, match="-m pip install absent-package"):
        dependencies.command_packages()


def test_python_that_does_not_match_plpython(prefix):
    library = prefix.pkglibdir / "plpython3.so"
    embedded = f"libpython3.{sys.version_info.minor}".encode()
    relinked = library.read_bytes().replace(embedded, b"libpython3.99")
    library.unlink()  # a link to the real one
    library.write_bytes(relinked)
    message = error_message(pg_quotsel("install", "--pg-config", prefix.pg_config))
    assert "PL/Python embeds Python 3.99" in message
    assert "python3.99 -m venv" in message


@pytest.mark.parametrize("command", ["install", "uninstall"])
def test_unwritable_folder(prefix, public_folder, command):
    prefix.hook_library.touch()
    prefix.pkglibdir.chmod(0o555)
    environment = os.environ | {"PG_QUOTSEL_CACHE": str(public_folder / "cache")}
    result = pg_quotsel(
        command, "--pg-config", prefix.pg_config, env=environment, **as_ordinary_user()
    )
    prefix.pkglibdir.chmod(0o755)
    message = error_message(result)
    assert f"cannot write to {prefix.pkglibdir}" in message
    assert f"sudo {sys.executable} -m pg_quotsel.cli {command} --pg-config" in message


@pytest.mark.parametrize(
    ("setting", "message"),
    [("shared_buffers=plenty", 'parameter "shared_buffers"'), ("a b=1", "not the name of a")],
)
def test_bad_setting(setting, message):
    assert message in error_message(pg_quotsel("sandbox", "--set", setting, "--", "true"))
