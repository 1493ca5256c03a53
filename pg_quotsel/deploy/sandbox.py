"""A throwaway cluster with pg_quotsel installed and preloaded."""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from psycopg import sql

from pg_quotsel.deploy.account import Account, server_account
from pg_quotsel.deploy.builds import build_dependencies
from pg_quotsel.deploy.cache import open_cache
from pg_quotsel.deploy.cluster import SUPERUSER, Cluster, Settings
from pg_quotsel.deploy.installation import Installation, find_installation
from pg_quotsel.deploy.installer import install, install_hook
from pg_quotsel.deploy.prefix import create_prefix
from pg_quotsel.deploy.requirements import check_requirements
from pg_quotsel.deploy.signals import signals_deferred, termination_raises
from pg_quotsel.deploy.sources import is_installed_in
from pg_quotsel.errors import QuotselError

_LOOPBACK = "127.0.0.1"


class Sandbox(Cluster):
    """A running server in a temporary folder. Use it in a `with` block, which removes it.

    The extension is installed into a private prefix, and not created in any database.

    Args:
        settings: Lines for postgresql.conf.
        pg_config: Chooses the PostgreSQL to run. By default, the first on PATH.
        preload: shared_preload_libraries, in order.
        hook_only: Install the shared library alone, for a server without PL/Python.
        tcp: Listen on loopback too, where the superuser needs `password`.
        copt: Extra flags for compiling the hook, such as a sanitizer's.
        server_environment: Extra variables for the server's process, such as LD_PRELOAD.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        pg_config: str | Path | None = None,
        preload: Sequence[str] = ("pg_quotsel",),
        hook_only: bool = False,
        tcp: bool = False,
        copt: str = "",
        server_environment: Mapping[str, str] | None = None,
    ) -> None:
        original = find_installation(pg_config)
        is_built = is_installed_in(original.python_folder)
        if not is_built:
            check_requirements(original, hook_only=hook_only)
        account = server_account()
        self.password = secrets.token_urlsafe(24) if tcp else None
        configuration = {
            "shared_preload_libraries": ",".join(preload),
            "listen_addresses": _LOOPBACK if tcp else "",
            **(settings or {}),
        }
        self._standbys: list[Cluster] = []
        self._signal_handlers = ExitStack()
        self._cleanup = ExitStack()
        try:
            self._signal_handlers.enter_context(termination_raises())
            with signals_deferred():
                self.folder = _create_folder(account)
                self._cleanup.callback(shutil.rmtree, self.folder, ignore_errors=True)
            prefix = create_prefix(original, self.folder / "prefix", account, with_ours=is_built)
            if not is_built:
                self._install(prefix, account, hook_only, copt)
            super().__init__(
                self.folder / "primary", prefix, account, configuration, server_environment or {}
            )
            self.initialize_database()
            self.start()
            if self.password:
                self._set_password(self.password)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End the server and its standbys, and remove their files."""
        with self._signal_handlers, signals_deferred(), self._cleanup:
            for cluster in [*self._standbys, self]:
                cluster.kill()

    def environment(self) -> dict[str, str]:
        over_tcp = {"PGHOST": _LOOPBACK, "PGPASSWORD": self.password} if self.password else {}
        return super().environment() | over_tcp

    def standby(self, settings: Settings | None = None) -> Cluster:
        """Start a streaming hot standby of this server, which ends when the sandbox does."""
        standby = Cluster(
            self.folder / f"standby{len(self._standbys)}",
            self.prefix,
            self._account,
            {**self._configuration, "listen_addresses": "", **(settings or {})},
            self._server_environment,
        )
        self._standbys.append(standby)
        standby.initialize_as_standby(self)
        standby.start()
        return standby

    def _install(self, prefix: Installation, account: Account, hook_only: bool, copt: str) -> None:
        cache = self._cleanup.enter_context(open_cache())

        def link_dependencies(folder: Path) -> None:
            account.link_or_copy(build_dependencies(cache), folder)

        if hook_only:
            install_hook(prefix, cache, copt=copt)
        else:
            install(prefix, cache, copt=copt, every_cpu=False, place_dependencies=link_dependencies)

    def _set_password(self, password: str) -> None:
        with self.connect() as connection:
            # Hashed here, so that a statement log never shows it.
            verifier = connection.pgconn.encrypt_password(
                password.encode(), SUPERUSER.encode(), b"scram-sha-256"
            )
            statement = sql.SQL("ALTER ROLE CURRENT_USER PASSWORD {}")
            connection.execute(statement.format(verifier.decode()))


def _create_folder(account: Account) -> Path:
    """Create a folder that only this user and the server's can enter."""
    for parent in (Path(name).resolve() for name in (tempfile.gettempdir(), "/tmp", "/var/tmp")):
        # A socket's path has at most 107 bytes, and make and libpq split at spaces and commas.
        plain = re.fullmatch(r"[\w/.-]{1,50}", str(parent), re.ASCII)
        if (
            plain
            and os.access(parent, os.W_OK)
            and account.can_read(parent)
            and not os.statvfs(parent).f_flag & os.ST_NOEXEC
        ):
            folder = Path(tempfile.mkdtemp(prefix="pg_quotsel-", dir=parent))
            if not account.is_current:
                os.chown(folder, -1, account.gid)
                folder.chmod(0o750)
            return folder
    raise QuotselError(
        "no temporary folder can hold a server.\n"
        "Set TMPDIR to a folder with a short, plain name, from which programs may be run."
    )
