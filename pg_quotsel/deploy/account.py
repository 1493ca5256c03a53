"""The operating-system user that a sandbox's server runs as."""

import os
import pwd
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pg_quotsel.errors import QuotselError


@dataclass(frozen=True)
class Account:
    uid: int
    gid: int

    @property
    def is_current(self) -> bool:
        return self.uid == os.geteuid()

    def process_options(self) -> dict[str, Any]:
        """Return the arguments that make Popen start a process as this user."""
        return {} if self.is_current else {"user": self.uid, "group": self.gid, "extra_groups": []}

    def can_read(self, path: Path) -> bool:
        """Tell, erring towards no, whether this user can reach and read a path."""
        if self.is_current:
            return True
        path = path.resolve()
        reachable = all(parent.stat().st_mode & 0o001 for parent in path.parents)
        needed = 0o005 if path.is_dir() else 0o004
        return reachable and path.stat().st_mode & needed == needed

    def link_or_copy(self, source: Path, destination: Path) -> None:
        """Make `source` appear at `destination`, as a copy if this user cannot follow a link."""
        if self.can_read(source):
            destination.symlink_to(source)
        elif source.is_dir():
            shutil.copytree(source, destination, ignore_dangling_symlinks=True)
        else:
            shutil.copy2(source, destination)

    def create_private_folder(self, folder: Path) -> None:
        folder.mkdir(mode=0o700)
        if not self.is_current:
            os.chown(folder, self.uid, self.gid)


def server_account() -> Account:
    """Return the current user, or `nobody` for root, whom PostgreSQL refuses.

    It is not `postgres`, who could write to the machine's real clusters.
    """
    if os.geteuid() != 0:
        return Account(os.geteuid(), os.getegid())
    try:
        nobody = pwd.getpwnam("nobody")
    except KeyError:
        raise QuotselError(
            "PostgreSQL does not run as root, and there is no user nobody.\n"
            "Run: useradd --system nobody"
        ) from None
    return Account(nobody.pw_uid, nobody.pw_gid)
