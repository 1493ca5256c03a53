"""Compiling the kernel modules that changed, and linking a library for each level of CPU."""

import fcntl
import hashlib
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from itertools import chain
from pathlib import Path

from pg_quotsel.errors import QuotselError
from pg_quotsel.kernels import KERNEL_MODULES
from pg_quotsel.native import cpu, manifest, sources

_KEY_LENGTH = 16


def _fingerprint(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_KEY_LENGTH]


def _run(task: str, command: list[str], environment: dict[str, str] | None = None) -> None:
    try:
        subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise QuotselError(f"{task} needs {command[0]}, which is not installed") from None
    except subprocess.CalledProcessError as error:
        raise QuotselError(f"{task} failed:\n{error.stderr}") from None


def _python() -> str:
    """In a server, `sys.executable` may be the server, or any Python on its PATH."""
    own = Path(sys.base_exec_prefix, "bin", "python{}.{}".format(*sys.version_info))
    return str(own) if own.exists() else sys.executable


def object_files(
    folder: Path, module: str, digests: dict[str, str], llvm_cpus: Sequence[str]
) -> list[Path]:
    """Return a module's object for each CPU, compiling those that are not there yet."""
    inputs = digests, sources.digests("native.build.objects"), metadata.version("numba")
    paths = {
        name: folder / f"{module}-{_fingerprint(*inputs, cpu.architecture(), name)}.o"
        for name in llvm_cpus
    }
    missing = [
        word
        for name, path in paths.items()
        if not (path.exists() and path.with_suffix(".entries").exists())
        for word in (name, str(path))
    ]
    if missing:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
        environment["NUMBA_DISABLE_INTEL_SVML"] = "1"
        environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[3]), *sys.path])
        python = [_python(), "-P", *(["-B"] if sys.dont_write_bytecode else [])]
        command = [*python, "-m", "pg_quotsel.native.build.objects", module, *missing]
        _run(f"compiling {module}", command, environment)
    return list(paths.values())


def _link(library: Path, objects: Sequence[Path]) -> None:
    partial = library.with_suffix(".partial")
    linker = shlex.split(os.environ.get("CC") or "cc")
    # -z defs turns a kernel that needs Python or Numba's runtime into an error here, not at load.
    options = ["-shared", "-Wl,-z,defs,-z,noexecstack,-z,relro,-z,now", "-o", str(partial)]
    _run("linking the kernels", [*linker, *options, *map(str, objects), "-lm"])
    partial.chmod(0o755)
    partial.replace(library)


def _write_manifest(folder: Path, lines: list[str]) -> None:
    """Replace the manifest in one step, so that a backend never reads half of it."""
    partial = folder / "manifest.partial"
    partial.write_text("\n".join(lines) + "\n")
    partial.chmod(0o644)
    partial.replace(folder / manifest.FILE_NAME)


def _remove_superseded(folder: Path, current: list[Path]) -> None:
    stems = {path.stem for path in current}
    for path in folder.glob("*-" + "[0-9a-f]" * _KEY_LENGTH + ".*"):
        if path.stem not in stems and path.suffix in (".o", ".entries", ".so", ".partial"):
            path.unlink()


def build_library(
    folder: Path,
    modules: Sequence[str] = KERNEL_MODULES,
    targets: Sequence[cpu.Target] = (),
) -> Path:
    """Compile the kernel modules that changed, link them, and return the first library's path.

    `targets` come best first. The default is the best one for this machine alone.
    """
    folder.mkdir(parents=True, exist_ok=True)
    targets = targets or [cpu.best_target()]
    cpus = [name for name, _ in targets]
    with (folder / "lock").open("w") as lock, ThreadPoolExecutor(os.cpu_count()) as pool:
        fcntl.flock(lock, fcntl.LOCK_EX)
        digests = {module: sources.digests(module) for module in modules}
        # Stamped before compiling, so that a file edited meanwhile shows as changed.
        source_lines = {
            name: " ".join(("source", name, *manifest.source_stamp(name), digest))
            for files in digests.values()
            for name, digest in files.items()
        }
        objects = list(pool.map(lambda m: object_files(folder, m, digests[m], cpus), modules))
        kernel_lines = [
            line
            for path, *_ in objects
            for line in path.with_suffix(".entries").read_text().split("\n")
        ]
        names = [line.split()[1] for line in kernel_lines]
        if len(set(names)) < len(names):
            raise QuotselError(f"two entry points are named {max(names, key=names.count)}")

        libraries, library_lines = [], []
        for (llvm_cpu, features), own in zip(targets, zip(*objects, strict=True), strict=True):
            # The name changes with the content, so a manifest never describes another library.
            library = folder / f"kernels-{llvm_cpu}-{_fingerprint([p.name for p in own])}.so"
            if not library.exists():
                _link(library, own)
            libraries.append(library)
            words = "library", library.name, cpu.architecture(), llvm_cpu, *features
            library_lines.append(" ".join(words))
        _write_manifest(folder, [*library_lines, *source_lines.values(), *kernel_lines])
        _remove_superseded(folder, [*libraries, *chain(*objects)])
    return libraries[0]
