"""Which source files a kernel module is compiled from."""

import ast
import functools
from pathlib import Path

from pg_quotsel.native import manifest


@functools.cache
def _imported_files(name: str, _digest: str) -> set[str]:
    """Return the kernel files that one file might import, in any spelling of the import."""
    folder = Path(manifest.KERNEL_FOLDER)
    dotted = []
    for node in ast.walk(ast.parse((folder / name).read_bytes())):
        if isinstance(node, ast.Import):
            dotted += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = "pg_quotsel.kernels" if node.level else ""
            module = ".".join(filter(None, (package, node.module)))
            dotted += [f"{module}.{alias.name}" for alias in node.names]
    files = {
        f"{path.split('.')[2]}.py" for path in dotted if path.startswith("pg_quotsel.kernels.")
    }
    return {file for file in files if (folder / file).exists()}


def digests(module: str) -> dict[str, str]:
    """Return the hash of a kernel module's file, and of each kernel file that it depends on."""
    found: dict[str, str] = {}
    pending = [f"{module}.py"]
    while pending:
        name = pending.pop()
        if name not in found:
            found[name] = manifest.source_digest(name)
            pending += _imported_files(name, found[name])
    return dict(sorted(found.items()))
