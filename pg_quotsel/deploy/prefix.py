"""A private copy of a PostgreSQL installation, made mostly of links.

PostgreSQL finds its library and share folders relative to its own executable, so a copy of
`postgres` in a tree of the same shape loads extensions from that tree.
"""

import os
import re
import shutil
from pathlib import Path

from pg_quotsel.deploy.account import Account
from pg_quotsel.deploy.files import make_readable
from pg_quotsel.deploy.installation import Installation, find_installation
from pg_quotsel.deploy.programs import run_program
from pg_quotsel.errors import QuotselError

# These resolve links to find where they are, so they have to be copies.
_RELOCATED_PROGRAMS = ("postgres", "pg_config", "pg_ctl")


def create_prefix(
    original: Installation, root: Path, reader: Account, *, with_ours: bool = False
) -> Installation:
    """Mirror an installation under `root` for `reader` to run, by default less its pg_quotsel."""
    writable = [original.bindir, original.pkglibdir, original.sharedir, original.extension_folder]
    others = [original.libdir, original.includedir_server, *_bundled_library_folders(original)]
    base = os.path.commonpath(writable + others)

    def mirrored(path: Path) -> Path:
        return root / path.relative_to(base)

    for folder in writable:
        mirrored(folder).mkdir(parents=True, exist_ok=True)
    for program in _RELOCATED_PROGRAMS:
        shutil.copy2(original.bindir / program, mirrored(original.bindir))

    for folder in dict.fromkeys(writable + others):
        mirror = mirrored(folder)
        if not mirror.exists():
            mirror.parent.mkdir(parents=True, exist_ok=True)
            if folder.exists():
                reader.link_or_copy(folder, mirror)
        elif mirror.resolve().is_relative_to(root.resolve()):
            _fill(mirror, folder, reader, with_ours)
    make_readable(root)

    prefix = find_installation(mirrored(original.pg_config))
    if prefix.pkglibdir == original.pkglibdir:
        for program in _RELOCATED_PROGRAMS:
            _rewrite_paths(prefix.bindir / program, base, root)
        prefix = find_installation(prefix.pg_config)
    # Installing into a prefix that still points at the original would change a real server.
    for folder in (prefix.pkglibdir, prefix.sharedir):
        if not folder.resolve().is_relative_to(root.resolve()):
            raise QuotselError(f"the PostgreSQL in {original.bindir} cannot be relocated")
    return prefix


def _rewrite_paths(program: Path, base: str, root: Path) -> None:
    """Move the folders that a program has built in, where padding leaves room for that.

    Conda writes its prefix over a longer one, and such a program does not look beside itself.
    """

    def moved(found: re.Match[bytes]) -> bytes:
        path = os.fsencode(root) + found[1]
        return path.ljust(len(found[0]), b"\0") if len(path) < len(found[0]) else found[0]

    pattern = re.escape(os.fsencode(base)) + rb"(/[\w/]*)\0+"
    program.write_bytes(re.sub(pattern, moved, program.read_bytes()))


def _fill(mirror: Path, folder: Path, reader: Account, with_ours: bool) -> None:
    present = {path.name for path in mirror.iterdir()}
    for path in folder.iterdir():
        ours = re.match(r"\.?pg_quotsel(\.|--|_python)", path.name)
        if path.name not in present and (with_ours or not ours) and path.exists():
            reader.link_or_copy(path, mirror / path.name)


def _bundled_library_folders(installation: Installation) -> list[Path]:
    """Return the folders of the libraries that programs find relative to themselves."""
    programs = [installation.bindir / name for name in ("postgres", "psql")]
    listing = run_program("ldd", *filter(Path.exists, programs))
    libraries = re.findall(r"=> (.*/\.\./.*) \(0x", listing)
    return [Path(os.path.normpath(library)).parent for library in libraries]
