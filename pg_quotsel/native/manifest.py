"""The record of what the built libraries hold and need: lines of words, the first being the kind.

    library  FILE ARCHITECTURE LLVM_CPU FEATURE...    one for each level of CPU, best first
    source   FILE SIZE MTIME_NS SHA256
    kernel   NAME RETURN_TYPE ARGUMENT_TYPE...

It is not JSON because importing a parser would cost each backend more than loading the library.
"""

import os

from pg_quotsel.native import cpu

FILE_NAME = "manifest.txt"
SYMBOL_PREFIX = "quotsel_kernel_"
PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__))
# In a server's installation, this has the packages that it imports.
DEPENDENCY_FOLDER = os.path.join(os.path.dirname(PACKAGE_FOLDER), "dependencies")

# Only the names and types in this file are compiled.
_READ_AT_RUN_TIME = "estimator/tuning.py"

Manifest = dict[str, list[list[str]]]


def read(folder: str) -> Manifest:
    """Return the words of a folder's manifest, by kind of line."""
    manifest: Manifest = {"library": [], "source": [], "kernel": []}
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


def best_library(manifest: Manifest) -> tuple[str, str] | None:
    """Return the file and the level of the first library that this CPU can run."""
    present = cpu.features()
    for file, architecture, level, *needed in manifest["library"]:
        if architecture == cpu.architecture() and present.issuperset(needed):
            return file, level
    return None


def changed_source(manifest: Manifest) -> str | None:
    """Return a file that is no longer what the libraries were built from."""
    for name, *stamp, digest in manifest["source"]:
        if source_stamp(name) != stamp and source_digest(name) != digest:
            return name
    return None
