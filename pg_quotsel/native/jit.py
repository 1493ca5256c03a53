"""The fallback: the same objects, compiled on first use and loaded by LLVM, with no linker."""

import fcntl
import functools
import os
import stat
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from llvmlite import binding

from pg_quotsel.kernels import KERNEL_MODULES
from pg_quotsel.native import cpu, manifest, sources
from pg_quotsel.native.build.shared_library import object_files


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
    """Return a folder for machine code, or None if none is safe."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve()
        folder = root / "pg_quotsel" / key
        for place in (root, folder.parent, folder):
            place.mkdir(mode=0o700, exist_ok=True)
        folder = folder.resolve()
        return folder if _only_owner_can_replace(folder) else None
    except (OSError, RuntimeError):
        return None


@functools.cache
def _load(module: str) -> tuple[Any, dict[str, list[str]]]:
    """Return the engine that owns a module's machine code, and its entry points' types."""
    with ExitStack() as stack:
        folder = private_cache_folder("jit")
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        fcntl.flock(stack.enter_context((folder / f"{module}.lock").open("w")), fcntl.LOCK_EX)
        (path,) = object_files(folder, module, sources.digests(module), cpu.best_target()[:1])
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        engine.add_object_file(str(path))
        engine.finalize_object()
        lines = [line.split() for line in path.with_suffix(".entries").read_text().split("\n")]
    return engine, {name: signature for _, name, *signature in lines}


def compile_entry_point(name: str) -> tuple[int, list[str]]:
    """Return the address of an entry point's C function, and its result's and arguments' types."""
    for module in KERNEL_MODULES:
        source = Path(manifest.PACKAGE_FOLDER, module.replace(".", "/") + ".py").read_text()
        if f"\ndef {name}(" in source:
            engine, signatures = _load(module)
            return engine.get_function_address(manifest.SYMBOL_PREFIX + name), signatures[name]
    raise LookupError(f"no kernel module declares the entry point {name!r}")
