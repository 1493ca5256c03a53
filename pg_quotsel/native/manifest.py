"""The record of what a built library holds and needs: lines of words, the first being the kind.

    library  FILE
    target   ARCHITECTURE LLVM_CPU FEATURE...
    source   FILE SIZE MTIME_NS SHA256
    kernel   NAME RETURN_TYPE ARGUMENT_TYPE...

It is not JSON because importing a parser would cost each backend more than loading the library.
"""

import os

from pg_quotsel.native import cpu

FILE_NAME = "manifest.txt"
SYMBOL_PREFIX = "quotsel_kernel_"
PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__))

# Only the names and types in this file are compiled.
_READ_AT_RUN_TIME = "estimator/tuning.py"

Manifest = dict[str, list[list[str]]]


def read(folder: str) -> Manifest:
    """Return the words of a folder's manifest, by kind of line."""
    manifest: Manifest = {"library": [], "target": [], "source": [], "kernel": []}
    with open(os.path.join(folder, FILE_NAME), "rb") as file:
        for line in file.read().decode().splitlines():
            kind, *words = line.split()
            manifest[kind].append(words)
    return manifest


def source_digest(name: str) -> str:
    """Return the SHA-256 of what in a source file is compiled."""
    import hashlib  # Slow to import, and seldom needed.

    with open(os.path.join(PACKAGE_FOLDER, name), "rb") as file:
        source = file.read()
    if name == _READ_AT_RUN_TIME:
        lines = [line.split(b"#")[0].split(b"=")[0].strip() for line in source.splitlines()]
        source = b"\n".join(filter(None, lines))
    return hashlib.sha256(source).hexdigest()


def source_stamp(name: str) -> list[str]:
    """Return the size and time that vouch for a source file without its being read."""
    status = os.stat(os.path.join(PACKAGE_FOLDER, name))
    return [str(status.st_size), str(status.st_mtime_ns)]


def misfit(manifest: Manifest) -> str | None:
    """Say why the library must not be loaded here, or return None if it may be."""
    architecture, _, *needed = manifest["target"][0]
    if architecture != cpu.architecture():
        return f"the library was built for {architecture}, not {cpu.architecture()}"
    missing = set(needed) - cpu.features() if needed else None
    if missing:
        return f"the library needs CPU features that are missing: {', '.join(sorted(missing))}"
    for name, *stamp, digest in manifest["source"]:
        if source_stamp(name) != stamp and source_digest(name) != digest:
            return f"{name} has changed since the library was built"
    return None
