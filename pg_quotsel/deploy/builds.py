"""The slow steps of an installation, each done once and kept in the cache."""

import logging
import os
import platform
import re
import shutil
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from pg_quotsel.deploy.cache import BuildCache
from pg_quotsel.deploy.dependencies import copy_dependencies, find_dependencies, identify
from pg_quotsel.deploy.installation import Installation
from pg_quotsel.deploy.programs import run_program
from pg_quotsel.deploy.sources import Snapshot, write_snapshot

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
            f"COPT={copt}",
            cwd=folder,
            env=environment,
        )

    compiler = run_program("cc", "--version")
    inputs = (hook, installation.version, installation.configure, compiler, copt)
    return cache.get("hook", inputs, build) / installation.hook_library.name


def build_kernels(cache: BuildCache, package: Snapshot) -> Path:
    """Return the folder that holds the kernels, compiled ahead of time for this CPU."""

    def build(folder: Path) -> None:
        logger.info("Compiling the kernels")
        if previous := cache.last_used("kernels"):
            # The build keeps the objects of the modules that have not changed.
            shutil.copytree(previous, folder, dirs_exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            write_snapshot(package, Path(scratch, "pg_quotsel"))
            # `-m` looks in the working folder first, so it is the snapshot that gets compiled.
            run_program(sys.executable, "-m", "pg_quotsel.native.build", folder, cwd=scratch)

    kernels = {name: text for name, text in package.items() if name.startswith(_KERNEL_SOURCES)}
    compilers = [metadata.version(name) for name in ("numba", "llvmlite")]
    return cache.get("kernels", (compilers, _describe_cpu(), kernels), build)


def build_dependencies(cache: BuildCache) -> Path:
    """Return a folder with a copy of the packages that the server imports."""
    distributions = find_dependencies()

    def build(folder: Path) -> None:
        logger.info("Copying NumPy, SciPy and Numba for the server")
        copy_dependencies(distributions, folder)

    return cache.get("dependencies", (sys.implementation.cache_tag, identify(distributions)), build)


def _describe_cpu() -> list[str]:
    """A cache in a home folder may be shared by machines with different instruction sets."""
    features = re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.M)
    return [platform.machine(), features[0] if features else ""]
