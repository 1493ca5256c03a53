"""Which source files a kernel module is compiled from. Their names are relative to the package."""

import ast
import functools
from pathlib import Path

from pg_quotsel.native import manifest


@functools.cache
def _imported_files(name: str, _digest: str) -> set[str]:
    """Return the package's modules that one file might import, in any spelling of the import."""
    root = Path(manifest.PACKAGE_FOLDER)
    own = ["pg_quotsel", *name.split("/")]
    imported = []
    for node in ast.walk(ast.parse((root / name).read_bytes())):
        if isinstance(node, ast.Import):
            imported += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = own[: -node.level] if node.level else []
            base += node.module.split(".") if node.module else []
            imported += [base, *([*base, alias.name] for alias in node.names)]
    files = {"/".join(path) + ".py" for package, *path in imported if package == "pg_quotsel"}
    return {file for file in files if (root / file).exists()}


def digests(module: str) -> dict[str, str]:
    """Return the hash of a kernel module's file, and of each file that it depends on."""
    found: dict[str, str] = {}
    pending = [module.replace(".", "/") + ".py"]
    while pending:
        name = pending.pop()
        if name not in found:
            found[name] = manifest.source_digest(name)
            pending += _imported_files(name, found[name])
    return dict(sorted(found.items()))
