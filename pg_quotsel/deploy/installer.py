"""Installing the extension into a PostgreSQL installation, and removing it."""

import compileall
import json
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from pg_quotsel.deploy.builds import build_hook, build_kernels
from pg_quotsel.deploy.cache import BuildCache
from pg_quotsel.deploy.dependencies import copy_dependencies, server_packages
from pg_quotsel.deploy.files import locked, make_readable, replace_file, replace_folder
from pg_quotsel.deploy.installation import Installation
from pg_quotsel.deploy.requirements import check_requirements, check_writable
from pg_quotsel.deploy.signals import signals_deferred
from pg_quotsel.deploy.sources import Snapshot, Sources, read_sources, write_snapshot
from pg_quotsel.errors import QuotselError

# Lists the files put into the extension folder, whose names change from version to version.
_MANIFEST = "sql_files.json"
# Only a package has this, with what the command imports.
COMMAND_FOLDER = "for_commands"


def install(
    installation: Installation,
    cache: BuildCache,
    *,
    copt: str = "",
    every_cpu: bool = True,
    with_numba: bool = True,
    place_dependencies: Callable[[Path], None] | None = None,
) -> None:
    """Install or upgrade. All is built first, so a failure leaves the server as it was."""
    check_requirements(installation)
    _check_not_packaged(installation)
    check_writable(installation, "install")
    packages = server_packages(with_numba=with_numba)
    sources = read_sources()
    hook = build_hook(cache, installation, sources.hook, copt).read_bytes()
    kernels = build_kernels(cache, sources.package, every_cpu)

    with locked(installation.pkglibdir):
        draft = _draft_folder(installation)
        shutil.rmtree(draft, ignore_errors=True)
        try:
            draft.mkdir(mode=0o700)
            write_package(sources.package, kernels, draft, installation.python_folder)
            (draft / _MANIFEST).write_text(json.dumps(sorted(sources.sql)))
            (place_dependencies or partial(copy_dependencies, packages))(draft / "dependencies")
            make_readable(draft)
            with signals_deferred():
                _switch_over(installation, sources, hook, draft)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def install_hook(installation: Installation, cache: BuildCache, *, copt: str = "") -> None:
    """Install the shared library alone, which needs no PL/Python."""
    check_requirements(installation, hook_only=True)
    library = build_hook(cache, installation, read_sources().hook, copt)
    replace_file(installation.hook_library, library.read_bytes(), 0o755)


def uninstall(installation: Installation) -> list[Path]:
    """Remove what `install` put there, and return the paths removed."""
    _check_not_packaged(installation)
    paths = [
        *_installed_sql_files(installation),
        installation.hook_library,
        _draft_folder(installation),
        installation.python_folder,
    ]
    paths = [path for path in paths if path.exists()]
    if paths:
        check_writable(installation, "uninstall")
        with locked(installation.pkglibdir), signals_deferred():
            for path in paths:
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
    return paths


def _draft_folder(installation: Installation) -> Path:
    return installation.pkglibdir / f".{installation.python_folder.name}.draft"


def _check_not_packaged(installation: Installation) -> None:
    if (installation.python_folder / COMMAND_FOLDER).exists():
        raise QuotselError(
            f"the pg_quotsel in {installation.pkglibdir} is a package's, so use its manager.\n"
            f"On Debian, run: sudo apt-get remove postgresql-{installation.major}-quotsel"
        )


def write_package(modules: Snapshot, kernels: Path, folder: Path, destination: Path) -> None:
    """Write the Python package into a folder, which is to end up at `destination`."""
    package = folder / "pg_quotsel"
    write_snapshot(modules, package)
    by_products = shutil.ignore_patterns("*.o", "*.entries", "lock")
    shutil.copytree(kernels, package / "native" / "_built", ignore=by_products)
    # A backend cannot write bytecode. This Python's is PL/Python's, as the versions match.
    if not compileall.compile_dir(package, ddir=destination / package.name, quiet=1, optimize=0):
        raise QuotselError("the Python package does not compile")


def _switch_over(installation: Installation, sources: Sources, hook: bytes, draft: Path) -> None:
    previous = _installed_sql_files(installation)
    replace_folder(installation.python_folder, draft)
    replace_file(installation.hook_library, hook, 0o755)
    # The control file goes last: it is what offers the new version to CREATE EXTENSION.
    for name in sorted(sources.sql, key=lambda name: name.endswith(".control")):
        replace_file(installation.extension_folder / name, sources.sql[name], 0o644)
    for path in previous:
        if path.name not in sources.sql:
            path.unlink(missing_ok=True)


def _installed_sql_files(installation: Installation) -> list[Path]:
    try:
        names = json.loads((installation.python_folder / _MANIFEST).read_text())
    except FileNotFoundError:
        return []
    return [installation.extension_folder / Path(name).name for name in names]
