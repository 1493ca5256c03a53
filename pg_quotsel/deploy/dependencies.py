"""Copying the packages that the server imports out of this Python environment."""

import compileall
import shlex
import shutil
import sys
import warnings
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from pg_quotsel.errors import QuotselError

_REQUIRED = ("numpy", "scipy", "numba", "llvmlite")
_GPU = "numba-cuda[cu12]"


def find_dependencies() -> list[metadata.Distribution]:
    """Return the numerical packages, the GPU's if installed, and all that those require."""
    found: dict[str, metadata.Distribution] = {}
    pending = [(Requirement(name), True) for name in _REQUIRED] + [(Requirement(_GPU), False)]
    seen = set()
    while pending:
        requirement, needed = pending.pop(0)
        name = canonicalize_name(requirement.name)
        if (key := (name, frozenset(requirement.extras))) in seen:
            continue
        seen.add(key)
        try:
            found[name] = metadata.distribution(name)
        except metadata.PackageNotFoundError:
            if needed:
                raise _mend_with_pip(f"the Python package {name} is missing", name) from None
            continue
        pending += [(child, needed) for child in _requirements(found[name], requirement.extras)]
    return [found[name] for name in sorted(found)]


def identify(distributions: list[metadata.Distribution]) -> list[str]:
    """Return text that changes when the packages do: a wheel's record hashes every file."""
    return [
        line
        for distribution in distributions
        for line in sorted((distribution.read_text("RECORD") or "").splitlines())
        # Scripts and pip's own notes name the environment, and are not what the server runs.
        if not line.startswith("..") and ".dist-info/" not in line and ".pyc," not in line
    ]


def copy_dependencies(distributions: list[metadata.Distribution], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for distribution in distributions:
        if distribution.read_text("RECORD") is None:
            raise _mend_with_pip(
                f"{distribution.name} was not installed by pip, so its files are unknown",
                "--ignore-installed",
                distribution.name,
            )
        for file in distribution.files or []:
            source = Path(file.locate())
            if ".." not in file.parts and source.exists():
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                # Keeping the file's time keeps the bytecode that pip compiled valid.
                shutil.copy2(source, folder / file)
    # Other installers compile nothing. Some packages ship templates that are not valid Python.
    with warnings.catch_warnings(action="ignore"):
        compileall.compile_dir(folder, quiet=2)


def _requirements(distribution: metadata.Distribution, extras: set[str]) -> list[Requirement]:
    return [
        requirement
        for requirement in map(Requirement, distribution.requires or [])
        if requirement.marker is None
        or any(requirement.marker.evaluate({"extra": extra}) for extra in {"", *extras})
    ]


def _mend_with_pip(fault: str, *arguments: str) -> QuotselError:
    command = shlex.join([sys.executable, "-m", "pip", "install", *arguments])
    return QuotselError(f"{fault}.\nRun: {command}")
