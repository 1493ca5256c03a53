"""A cache of builds, named by the hash of their inputs and shared by concurrent processes."""

import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pg_quotsel.deploy.files import locked, make_readable

_UNUSED_SECONDS = 30 * 24 * 3600


class BuildCache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, kind: str, inputs: object, build: Callable[[Path], None]) -> Path:
        """Return the folder that `build` filled for these inputs, calling it only if none has.

        An entry appears whole or not at all, and never changes afterwards.
        """
        shelf = self.folder / kind
        entry = shelf / hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]
        if not entry.is_dir():
            _create_folder(shelf)
            with locked(shelf):
                if not entry.is_dir():
                    _build_entry(entry, build)
                    _drop_unused(shelf)
        os.utime(entry)
        return entry

    def last_used(self, kind: str) -> Path | None:
        """Return an entry that a `build` of the same kind may copy from, to save work."""
        entries = (path for path in (self.folder / kind).iterdir() if not _is_draft(path))
        return max(entries, key=lambda path: path.stat().st_mtime, default=None)


@contextmanager
def open_cache() -> Iterator[BuildCache]:
    """Yield this user's cache, or a temporary one if there is no safe place to keep it."""
    folder = _cache_folder()
    if _is_usable(folder):
        yield BuildCache(folder)
    else:
        with tempfile.TemporaryDirectory(prefix="pg_quotsel-cache-") as temporary:
            yield BuildCache(Path(temporary))


def _cache_folder() -> Path:
    if chosen := os.environ.get("PG_QUOTSEL_CACHE"):
        return Path(chosen).absolute()
    if os.geteuid() == 0:
        # Root's sandboxes run as another user, who cannot enter root's home.
        return Path("/var/cache/pg_quotsel")
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(caches, "pg_quotsel").absolute()


def _is_usable(folder: Path) -> bool:
    """A server runs the code in the cache, so nobody else may be able to write to it."""
    try:
        _create_folder(folder)
        status = folder.stat()
    except OSError:
        return False
    private = status.st_uid == os.geteuid() and not status.st_mode & 0o022
    return private and os.access(folder, os.W_OK)


def _create_folder(folder: Path) -> None:
    with suppress(FileExistsError):
        folder.mkdir(mode=0o755, parents=True)
        folder.chmod(0o755)


def _build_entry(entry: Path, build: Callable[[Path], None]) -> None:
    draft = Path(tempfile.mkdtemp(dir=entry.parent, prefix="draft-"))
    try:
        build(draft)
        make_readable(draft)
        draft.rename(entry)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _is_draft(entry: Path) -> bool:
    return entry.name.startswith("draft-")


def _drop_unused(shelf: Path) -> None:
    for entry in shelf.iterdir():
        # The caller holds the lock, so any draft is what a killed build left.
        if _is_draft(entry):
            shutil.rmtree(entry, ignore_errors=True)
        elif entry.stat().st_mtime < time.time() - _UNUSED_SECONDS:
            shutil.rmtree(entry.rename(shelf / f"draft-{entry.name}"), ignore_errors=True)
