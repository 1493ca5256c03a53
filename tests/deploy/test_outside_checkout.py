"""A server keeps working when the checkout and the environment that installed it are gone."""

import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from pg_quotsel.deploy.account import server_account
from pg_quotsel.deploy.cluster import Cluster
from pg_quotsel.deploy.programs import run_program
from tests.deploy.support import CHECKOUT, COMBINE

_PACKAGED = ["pg_quotsel", "planner_hook", "sql", "pyproject.toml", "LICENSE", ".gitignore"]
_IMPORT_DEPENDENCIES = """
DO LANGUAGE plpython3u $$
from pg_quotsel.server.dependencies import own_packages
with own_packages():
    import importlib.util, numba, numpy.linalg
    files = [numba.__file__, numpy.__file__]
    if importlib.util.find_spec("cuda"):
        from cuda.pathfinder import load_nvidia_dynamic_lib
        files.append(load_nvidia_dynamic_lib("cudart").abs_path)
for file in files:
    assert "/pg_quotsel_python/dependencies/" in file, file
$$
"""


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "a checkout"
    folder.mkdir()
    run_program("cp", "-r", *_PACKAGED, *CHECKOUT.glob("README.md"), folder, cwd=CHECKOUT)
    return folder


def build_distributions(checkout):
    """Return the sdist and the wheel, which is built from the sdist."""
    output = checkout.parent / "dist"
    run_program(sys.executable, "-m", "build", "--no-isolation", "--outdir", output, checkout)
    return {"sdist": next(output.glob("*.tar.gz")), "wheel": next(output.glob("*.whl"))}


def create_environment(folder, *requirement):
    run_program(sys.executable, "-m", "venv", "--without-pip", folder)
    run_program(sys.executable, "-m", "pip", "--python", folder, "install", *requirement)
    return folder


def install_then_use(environment, checkout, prefix, public_folder, server):
    shutil.rmtree(checkout)
    (checkout.parent / "a.log").write_text("[1] LOG:  statement: SELECT 42")
    experiment = ["experiment", "-d", server.url(), "--allow-superuser", "-o", "out", "a.log"]
    run_program(environment / "bin/pg-quotsel", *experiment, cwd=checkout.parent)
    assert "SELECT 42" in (checkout.parent / "out/report.html").read_text()
    install = ["install", "--this-cpu", "--pg-config", prefix.pg_config]
    run_program(environment / "bin/pg-quotsel", *install)
    shutil.rmtree(environment)

    settings = {"shared_preload_libraries": "pg_quotsel"}
    cluster = Cluster(public_folder / "cluster", prefix, server_account(), settings, {})
    cluster.initialize_database()
    cluster.start()
    with cluster, cluster.connect() as connection:
        connection.execute("CREATE EXTENSION pg_quotsel CASCADE")
        [(selectivity,)] = connection.execute(COMBINE)
        connection.execute(_IMPORT_DEPENDENCIES)
    return selectivity


def test_wheel(checkout, prefix, public_folder, server, tmp_path):
    wheel = build_distributions(checkout)["wheel"]
    environment = create_environment(tmp_path / "an environment", "--no-deps", "--no-index", wheel)
    # Borrowing the dependencies saves a download. It does not put the checkout on the path.
    site_packages = Path(sysconfig.get_path("purelib", vars={"base": environment}))
    (site_packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert install_then_use(environment, checkout, prefix, public_folder, server) == 0.25


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "sdist", "git"])
def test_with_downloaded_dependencies(checkout, prefix, public_folder, server, tmp_path, origin):
    if origin == "git":
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init"], ["add", "."], ["commit", "--message=Test"]):
            run_program(*git, *arguments, cwd=checkout)
        requirement = f"git+{checkout.as_uri()}"
    else:
        requirement = build_distributions(checkout)[origin]
    environment = create_environment(tmp_path / "environment", requirement)
    assert install_then_use(environment, checkout, prefix, public_folder, server) == 0.25
