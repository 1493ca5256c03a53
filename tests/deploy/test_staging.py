"""What `install --destdir` writes is all that a server and the command need."""

import subprocess
import sys

import pytest

from pg_quotsel import __version__
from tests.deploy.support import COMBINE, error_message, list_tree, pg_quotsel

CUDA = "SELECT quotsel.repair('{1}', '{0.5}', device => 'cuda')"
ENABLE = (
    "CREATE TABLE t AS SELECT n a, n b FROM generate_series(1, 99) n; SELECT quotsel.enable('t')"
)


def stage(prefix, folder):
    result = pg_quotsel(
        "install", "--destdir", folder, "--this-cpu", "--pg-config", prefix.pg_config
    )
    assert result.returncode == 0, result.stderr


def test_staged_files_work_with_nothing_else(prefix, public_folder, tmp_path):
    before = list_tree(public_folder)
    stage(prefix, tmp_path)
    assert list_tree(public_folder) == before
    files = [path for path in list_tree(tmp_path) if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 150e6
    subprocess.run(["cp", "-a", f"{tmp_path}{public_folder}/.", public_folder], check=True)
    installed = list_tree(public_folder)

    def run(*arguments):
        command = [sys.executable, "-IBS", prefix.bindir / "pg-quotsel", *arguments]
        return subprocess.run(command, capture_output=True, text=True, cwd="/")

    assert run("--version").stdout == f"pg-quotsel {__version__}\n"
    assert "advise" in run("--help").stdout
    statements = ["CREATE EXTENSION pg_quotsel CASCADE", ENABLE, COMBINE, CUDA]
    result = run("sandbox", "--", "psql", "-XAt", *(f"-c{each}" for each in statements))
    assert result.stdout.endswith("0.25\n"), result.stderr
    assert result.stderr.count("ERROR") == 1 and "-quotsel-gpu" in result.stderr
    assert "can build nothing" in error_message(run("install"))
    for command in ("install", "uninstall"):
        assert "is a package's" in error_message(
            pg_quotsel(command, "--pg-config", prefix.pg_config)
        )
    assert list_tree(public_folder) == installed


@pytest.mark.parametrize("folder", ["/", "/tmp/.."])
def test_the_root_is_no_staging_folder(prefix, folder):
    result = pg_quotsel("install", "--destdir", folder, "--pg-config", prefix.pg_config)
    assert "for staging" in error_message(result)
