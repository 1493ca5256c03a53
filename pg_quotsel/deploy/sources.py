"""Finding the files to build and install, in a checkout or in an installed wheel."""

import json
import os
import zlib
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

# Files by relative path. Builds work from such a copy in memory, so a file that is saved during
# a build cannot be cached under the hash of its old contents.
Snapshot = dict[str, bytes]

_PACKAGE = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Sources:
    """The extension's three parts."""

    hook: Snapshot
    sql: Snapshot
    package: Snapshot


def is_installed_in(python_folder: Path) -> bool:
    """Tell whether this copy is a server's, which is built already and has no C to build from."""
    return python_folder.resolve() == _PACKAGE.parent


def read_sources() -> Sources:
    packaged = _PACKAGE / "_extension"
    root = packaged if packaged.is_dir() else _PACKAGE.parent
    return Sources(
        hook=_read(root / "planner_hook", "Makefile", "**/*.c", "**/*.h"),
        sql=_read(root / "sql", "pg_quotsel.control", "pg_quotsel--*.sql"),
        package=_read(_PACKAGE, "**/*.py", "**/templates/*"),
    )


def write_snapshot(snapshot: Snapshot, folder: Path) -> None:
    """Write the files, each with a modification time that follows from its contents.

    A backend trusts the kernels without hashing their sources if those have the times that they
    had at the build, which ran on another copy.
    """
    for name, content in snapshot.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        seconds = 10**9 + zlib.crc32(content) // 8  # between 2001 and 2018
        os.utime(path, (seconds, seconds))


def package_origin() -> str:
    """Return what to give pip to install this package again: the place it came from."""
    for distribution in metadata.distributions(name="pg_quotsel"):
        if record := distribution.read_text("direct_url.json"):
            origin = json.loads(record)
            return f"{'git+' if 'vcs_info' in origin else ''}{origin['url']}"
    return "PATH_TO_THE_WHEEL_OR_CHECKOUT"


def _read(folder: Path, *patterns: str) -> Snapshot:
    paths = sorted(path for pattern in patterns for path in folder.glob(pattern))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths if path.is_file()}
