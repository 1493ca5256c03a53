"""The slow steps of an installation, each done once and kept in the cache."""

import logging
import os
import shutil
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from pg_quotsel import __version__
from pg_quotsel.deploy.cache import BuildCache
from pg_quotsel.deploy.dependencies import copy_dependencies, identify, server_packages
from pg_quotsel.deploy.installation import Installation
from pg_quotsel.deploy.programs import run_program
from pg_quotsel.deploy.sources import Snapshot, write_snapshot
from pg_quotsel.native import cpu

logger = logging.getLogger(__name__)

_KERNEL_SOURCES = ("estimator/", "kernels/", "native/", "solvers/", "synopsis/")


def build_hook(cache: BuildCache, installation: Installation, hook: Snapshot, copt: str) -> Path:
    """Return the planner hook's shared library, compiled with the extra flags in `copt`."""

    def build(folder: Path) -> None:
        logger.info("Compiling the planner hook for %s", installation.version)
        write_snapshot(hook, folder)
        # The options of a make that started this process are not meant for this build.
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "MFLAGS"))}
        run_program(
            "make",
            "--silent",
            f"--jobs={os.cpu_count() or 1}",
            f"PG_CONFIG={installation.pg_config}",
            "with_llvm=no",
            f"QUOTSEL_VERSION={__version__}",
            f"COPT={copt}",
            cwd=folder,
            env=environment,
        )

    compiler = run_program("cc", "--version")
    inputs = (hook, __version__, installation.version, installation.configure, compiler, copt)
    return cache.get("hook", inputs, build) / installation.hook_library.name


def build_kernels(cache: BuildCache, package: Snapshot, every_cpu: bool = False) -> Path:
    """Return the folder that holds the kernels, compiled ahead of time for this CPU or for all."""

    def build(folder: Path) -> None:
        logger.info("Compiling the kernels")
        if previous := cache.last_used("kernels"):
            # The build keeps the objects of the modules that have not changed.
            shutil.copytree(previous, folder, dirs_exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            write_snapshot(package, Path(scratch, "pg_quotsel"))
            # `-m` looks in the working folder first, so it is the snapshot that gets compiled.
            arguments = ["pg_quotsel.native.build", *["--every-cpu"] * every_cpu]
            run_program(sys.executable, "-m", *arguments, folder, cwd=scratch)

    kernels = {name: text for name, text in package.items() if name.startswith(_KERNEL_SOURCES)}
    compilers = [metadata.version(name) for name in ("numba", "llvmlite")]
    # A cache in a home folder may be shared by machines with different CPUs.
    targets = cpu.architecture(), every_cpu or cpu.best_target()
    return cache.get("kernels", (compilers, targets, kernels), build)


def build_dependencies(cache: BuildCache) -> Path:
    """Return a folder with a copy of the packages that the server imports."""
    distributions = server_packages(with_numba=True)

    def build(folder: Path) -> None:
        logger.info("Copying NumPy and Numba for the server")
        copy_dependencies(distributions, folder)

    inputs = sys.implementation.cache_tag, identify(distributions)
    return cache.get("dependencies", inputs, build)
