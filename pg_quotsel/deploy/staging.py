"""Writing the files of a package into a folder, from which a package manager's tools take them."""

import logging
import os
import shutil
import sys
from pathlib import Path

from packaging.version import Version

from pg_quotsel.deploy.builds import build_hook, build_kernels
from pg_quotsel.deploy.cache import BuildCache
from pg_quotsel.deploy.dependencies import command_packages, copy_dependencies, server_packages
from pg_quotsel.deploy.files import make_readable, replace_file
from pg_quotsel.deploy.installation import Installation
from pg_quotsel.deploy.installer import COMMAND_FOLDER, write_package
from pg_quotsel.deploy.requirements import check_requirements
from pg_quotsel.deploy.sources import read_sources
from pg_quotsel.errors import InvalidInput

logger = logging.getLogger(__name__)

# -I keeps the user's own packages out, and -B leaves no file that the package does not know.
_COMMAND = '''#!/usr/bin/python{python} -IB
"""The pg-quotsel command, for the PostgreSQL in whose folder it is."""

import os
import sys

bindir = os.path.dirname(os.path.realpath(__file__))
home = os.path.normpath(os.path.join(bindir, {home!r}))
sys.path[:0] = [home, os.path.join(home, "dependencies"), os.path.join(home, {commands!r})]
os.environ["PATH"] = bindir + os.pathsep + os.environ.get("PATH", os.defpath)

from pg_quotsel.cli.main import main

sys.exit(main())
'''
_FIRST_UNPORTABLE_NUMPY = Version("2.4")


def stage(
    installation: Installation,
    cache: BuildCache,
    destdir: Path,
    *,
    every_cpu: bool,
    with_numba: bool,
) -> None:
    """Write each file at its path in the installation, below `destdir`."""

    def staged(path: Path) -> Path:
        return destdir.resolve() / path.relative_to("/")

    check_requirements(installation)
    if staged(installation.pkglibdir) == installation.pkglibdir:
        raise InvalidInput("--destdir is for staging. To install, leave it out")
    for_server, for_commands = server_packages(with_numba=with_numba), command_packages()
    numpy = next(each for each in for_server if each.name == "numpy")
    if Version(numpy.version) >= _FIRST_UNPORTABLE_NUMPY:
        logger.warning(
            "NumPy %s does not run on the oldest CPUs: add the extra portable", numpy.version
        )
    sources = read_sources()
    hook = build_hook(cache, installation, sources.hook, "")
    kernels = build_kernels(cache, sources.package, every_cpu)

    home = staged(installation.python_folder)
    shutil.rmtree(home, ignore_errors=True)
    folders = (installation.python_folder, installation.extension_folder, installation.bindir)
    for folder in map(staged, folders):
        _create_folder(folder)
    write_package(sources.package, kernels, home, installation.python_folder)
    copy_dependencies(for_server, home / "dependencies")
    copy_dependencies(for_commands, home / COMMAND_FOLDER)
    make_readable(home)
    replace_file(staged(installation.hook_library), hook.read_bytes(), 0o755)
    for name, content in sources.sql.items():
        replace_file(staged(installation.extension_folder) / name, content, 0o644)
    command = _COMMAND.format(
        python="{}.{}".format(*sys.version_info),
        home=os.path.relpath(installation.python_folder, installation.bindir),
        commands=COMMAND_FOLDER,
    )
    replace_file(staged(installation.bindir) / "pg-quotsel", command.encode(), 0o755)


def _create_folder(folder: Path) -> None:
    """A package's folders must not have the builder's umask."""
    if not folder.exists():
        _create_folder(folder.parent)
        folder.mkdir()
        folder.chmod(0o755)
