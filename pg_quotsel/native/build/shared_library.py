"""Compiling the kernel modules that changed, and linking them into one shared library."""

import fcntl
import hashlib
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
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


def object_file(folder: Path, module: str, digests: dict[str, str], llvm_cpu: str) -> Path:
    """Return a module's object, compiled now unless one from the same inputs is there."""
    compiler = sources.digests("native.build.objects")
    key = _fingerprint(digests, compiler, metadata.version("numba"), cpu.architecture(), llvm_cpu)
    path = folder / f"{module}-{key}.o"
    if not (path.exists() and path.with_suffix(".entries").exists()):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
        environment["NUMBA_DISABLE_INTEL_SVML"] = "1"
        environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[3]), *sys.path])
        python = [_python(), "-P", *(["-B"] if sys.dont_write_bytecode else [])]
        command = [*python, "-m", "pg_quotsel.native.build.objects", module, llvm_cpu, str(path)]
        _run(f"compiling {module}", command, environment)
    return path


def _link(library: Path, object_files: list[Path]) -> None:
    partial = library.with_suffix(".partial")
    linker = shlex.split(os.environ.get("CC") or "cc")
    # -z defs turns a kernel that needs Python or Numba's runtime into an error here, not at load.
    options = ["-shared", "-Wl,-z,defs", "-Wl,-z,noexecstack", "-o", str(partial)]
    _run("linking the kernels", [*linker, *options, *map(str, object_files), "-lm"])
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
    target: tuple[str, tuple[str, ...]] | None = None,
) -> Path:
    """Compile the kernel modules that changed, link them all, and return the library's path.

    `target` is an LLVM CPU with the features that it needs, by default the best for this machine.
    """
    folder.mkdir(parents=True, exist_ok=True)
    llvm_cpu, features = target or cpu.best_target()
    with (folder / "lock").open("w") as lock, ThreadPoolExecutor(os.cpu_count()) as pool:
        fcntl.flock(lock, fcntl.LOCK_EX)
        digests = {module: sources.digests(module) for module in modules}
        # Stamped before compiling, so that a file edited meanwhile shows as changed.
        source_lines = {
            name: " ".join(("source", name, *manifest.source_stamp(name), digest))
            for files in digests.values()
            for name, digest in files.items()
        }
        objects = list(pool.map(lambda m: object_file(folder, m, digests[m], llvm_cpu), modules))
        kernel_lines = [
            line
            for path in objects
            for line in path.with_suffix(".entries").read_text().split("\n")
        ]
        names = [line.split()[1] for line in kernel_lines]
        if len(set(names)) < len(names):
            raise QuotselError(f"two entry points are named {max(names, key=names.count)}")

        # The name changes with the content, so a manifest never describes another library.
        library = folder / f"kernels-{_fingerprint([path.name for path in objects])}.so"
        if not library.exists():
            _link(library, objects)
        target_line = " ".join(("target", cpu.architecture(), llvm_cpu, *features))
        lines = [f"library {library.name}", target_line, *source_lines.values(), *kernel_lines]
        _write_manifest(folder, lines)
        _remove_superseded(folder, [library, *objects])
    return library
