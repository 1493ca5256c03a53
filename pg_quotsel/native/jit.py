"""The fallback: the same entry points, compiled in this process by Numba."""

import hashlib
import importlib
import os
import stat
from pathlib import Path
from typing import Any

import numba

from pg_quotsel.kernels import KERNEL_MODULES
from pg_quotsel.kernels.primitives.entry import ENTRY_POINTS, OPTIONS, EntryPoint
from pg_quotsel.native import sources

# A compiled function owns its machine code.
_compiled: dict[str, Any] = {}


def _only_owner_can_replace(folder: Path) -> bool:
    """Tell whether no other user can write in the folder, or swap it for one of their own."""
    for place in (folder, *folder.parents):
        status = place.stat()
        shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        guarded = place != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (0, os.geteuid()) or (shared and not guarded):
            return False
    return os.access(folder, os.W_OK)


def private_cache_folder(key: str) -> Path | None:
    """Return a folder for Numba's cache, whose files are pickles, or None if none is safe."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve()
        folder = root / "pg_quotsel" / key
        for place in (root, folder.parent, folder):
            place.mkdir(mode=0o700, exist_ok=True)
        folder = folder.resolve()
        return folder if _only_owner_can_replace(folder) else None
    except (OSError, RuntimeError):
        return None


def compile_entry_point(name: str) -> tuple[int, EntryPoint]:
    """Return the address of an entry point's C function, and its declaration."""
    for module in KERNEL_MODULES:
        if name not in ENTRY_POINTS:
            importlib.import_module(f"pg_quotsel.{module}")
    if name not in ENTRY_POINTS:
        raise LookupError(f"no kernel module declares the entry point {name!r}")
    entry = ENTRY_POINTS[name]
    if name not in _compiled:
        _compiled[name] = _compile(entry)
    return _compiled[name].address, entry


def _compile(entry: EntryPoint) -> Any:
    # Numba notices changes only in the entry point's file, so the folder's name covers the rest.
    digests = sources.digests(entry.dispatcher.__module__.partition(".")[2])
    folder = private_cache_folder(hashlib.sha256(repr(digests).encode()).hexdigest()[:16])
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder) if folder else previous
    try:
        compile_now = numba.cfunc(entry.signature, cache=folder is not None, **OPTIONS)
        return compile_now(entry.dispatcher.py_func)
    finally:
        numba.config.CACHE_DIR = previous
