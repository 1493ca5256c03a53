"""Building the shared library: python -m pg_quotsel.native.build [FOLDER]."""

import argparse
import fcntl
import hashlib
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from pg_quotsel.errors import QuotselError
from pg_quotsel.kernels import KERNEL_MODULES
from pg_quotsel.native import cpu, manifest, sources
from pg_quotsel.native.library import BUILT_FOLDER


def _fingerprint(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _publish(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a backend never reads half of it."""
    partial = path.with_suffix(".partial")
    partial.write_bytes(content)
    partial.chmod(0o644)
    partial.replace(path)


def _object_file(folder: Path, module: str, digests: dict[str, str], llvm_cpu: str) -> Path:
    """Return a module's object, compiled now unless one from the same inputs is there."""
    compiler = Path(__file__).with_name("objects.py").read_bytes()
    key = _fingerprint(digests, compiler, metadata.version("numba"), cpu.architecture(), llvm_cpu)
    path = folder / f"{module}-{key}.o"
    if not (path.exists() and path.with_suffix(".entries").exists()):
        from pg_quotsel.native import objects  # noqa: PLC0415 - imports Numba

        code, lines = objects.compile_module(module, llvm_cpu)
        _publish(path.with_suffix(".entries"), "\n".join(lines).encode())
        _publish(path, code)
    return path


def _link(library: Path, object_files: list[Path]) -> None:
    partial = library.with_suffix(".partial")
    linker = shlex.split(os.environ.get("CC") or "cc")
    # -z defs turns a kernel that needs Python or Numba's runtime into an error here, not at load.
    options = ["-shared", "-Wl,-z,defs", "-Wl,-z,noexecstack", "-o", str(partial)]
    try:
        command = [*linker, *options, *map(str, object_files), "-lm"]
        subprocess.run(command, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise QuotselError(f"linking the kernels needs a C compiler: no {linker[0]}") from None
    except subprocess.CalledProcessError as error:
        raise QuotselError(f"linking the kernels failed:\n{error.stderr}") from None
    partial.chmod(0o755)
    partial.replace(library)


def build_library(folder: Path, modules: Sequence[str] = KERNEL_MODULES) -> Path:
    """Compile the kernel modules that changed, link them all, and return the library's path."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        llvm_cpu, features = cpu.best_target()
        source_lines, kernel_lines, object_files = {}, [], []
        for module in modules:
            digests = sources.digests(module)
            for name, digest in digests.items():
                source_lines[name] = " ".join(
                    ("source", name, *manifest.source_stamp(name), digest)
                )
            object_files.append(_object_file(folder, module, digests, llvm_cpu))
            kernel_lines += object_files[-1].with_suffix(".entries").read_text().splitlines()
        names = [line.split()[1] for line in kernel_lines]
        if len(set(names)) < len(names):
            raise QuotselError(f"two entry points are named {max(names, key=names.count)}")

        # The name changes with the content, so a manifest never describes another library.
        library = folder / f"kernels-{_fingerprint([path.name for path in object_files])}.so"
        if not library.exists():
            _link(library, object_files)
        target = " ".join(("target", cpu.architecture(), llvm_cpu, *features))
        lines = [f"library {library.name}", target, *source_lines.values(), *kernel_lines]
        _publish(folder / manifest.FILE_NAME, "\n".join(lines).encode())

        current = {path.stem for path in (library, *object_files)}
        for pattern in ("*-*.o", "*-*.entries", "kernels-*.so"):
            for path in folder.glob(pattern.replace("-*", "-" + "[0-9a-f]" * 16)):
                if path.stem not in current:
                    path.unlink()
    return library


def main() -> None:
    """Build into the folder on the command line."""
    parser = argparse.ArgumentParser(description="Compile pg_quotsel's kernels ahead of time.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path(BUILT_FOLDER))
    try:
        print(build_library(parser.parse_args().folder))
    except QuotselError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
