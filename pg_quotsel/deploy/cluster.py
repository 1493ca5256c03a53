"""One throwaway PostgreSQL server: its files, its process and connections to it."""

import os
import re
import signal
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psycopg
import testing.postgresql
from psycopg.conninfo import make_conninfo

from pg_quotsel.deploy.account import Account
from pg_quotsel.deploy.installation import Installation
from pg_quotsel.deploy.programs import run_program
from pg_quotsel.deploy.signals import signals_deferred
from pg_quotsel.errors import InvalidInput, QuotselError

Settings = Mapping[str, str | int | float | bool]

SUPERUSER = "postgres"
DATABASE = "postgres"

_INHERITED_VARIABLES = ("CUDA_", "GLIBC_TUNABLES", "LD_LIBRARY_PATH", "NUMBA_", "OPENBLAS_", "TZ")
# libpq variables that would take a client to another server, or make it refuse this one.
_CONNECTION_VARIABLES = re.compile(
    r"PG(HOST|PORT|USER|DATABASE|PASS|SERVICE|SSL|GSS|REQUIRE|CHANNEL|TARGET|CLUSTER|DATA)"
)


class Cluster(testing.postgresql.Postgresql):  # type: ignore[misc]
    """testing.postgresql's server, run as a chosen user and reached through a private socket."""

    DEFAULT_BOOT_TIMEOUT = 120
    DEFAULT_KILL_TIMEOUT = 60
    child_process: subprocess.Popen[bytes] | None = None

    def __init__(
        self,
        folder: Path,
        prefix: Installation,
        account: Account,
        settings: Settings,
        server_environment: Mapping[str, str],
    ) -> None:
        self.prefix = prefix
        self.socket_folder = folder / "server"
        self.data_folder = self.socket_folder / "data"
        self.log_path = folder / "server.log"
        self._account = account
        self._configuration = dict(settings)
        self._configuration_file = folder / "postgresql.conf"
        self._server_environment = dict(server_environment)
        super().__init__(
            auto_start=0,
            base_dir=str(self.socket_folder),
            initdb=str(prefix.bindir / "initdb"),
            postgres=str(prefix.bindir / "postgres"),
        )
        self.prestart()  # chooses the port
        self.port: int = self.settings["port"]

        # The server may write to socket_folder alone, so root never writes through its links.
        folder.mkdir()
        folder.chmod(0o755)
        account.create_private_folder(self.socket_folder)
        self._write_configuration()

    def connect(
        self, dbname: str = DATABASE, user: str = SUPERUSER, **options: Any
    ) -> psycopg.Connection[Any]:
        """Open a connection, by default in autocommit mode. Options are psycopg.connect's."""
        options = {"autocommit": True, "prepare_threshold": None, **options}
        return psycopg.connect(self.url(dbname, user), **options)

    def url(self, dbname: str = DATABASE, user: str = SUPERUSER) -> str:
        """Return a libpq connection string for the private socket."""
        return make_conninfo(
            host=str(self.socket_folder),
            hostaddr="",  # or PGHOSTADDR would take precedence over the socket
            port=self.port,
            dbname=dbname,
            user=user,
        )

    def environment(self) -> dict[str, str]:
        """Return this process's environment, changed so that libpq clients come to this server."""
        kept = {k: v for k, v in os.environ.items() if not _CONNECTION_VARIABLES.match(k)}
        return kept | {
            "PATH": os.pathsep.join([str(self.prefix.bindir), *os.get_exec_path()]),
            "PGHOST": str(self.socket_folder),
            "PGPORT": str(self.port),
            "PGUSER": SUPERUSER,
            "PGDATABASE": DATABASE,
        }

    def initialize_database(self) -> None:
        self._run(
            "initdb",
            f"--username={SUPERUSER}",
            "--auth-local=trust",  # only the socket folder's owner and root can reach the socket
            "--auth-host=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C.UTF-8",
            "--no-sync",
        )

    def initialize_as_standby(self, primary: "Cluster") -> None:
        self._run(
            "pg_basebackup",
            f"--dbname={primary.url()}",
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
        )

    def start(self) -> None:
        """Start the server, or start it again, and wait until it accepts connections."""
        if self.is_alive():
            return
        command = [self.postgres, "-D", self.data_folder]
        command += ["-c", f"config_file={self._configuration_file}"]
        with self.log_path.open("ab") as log, signals_deferred():
            self.child_process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                # Ctrl-C in psql cancels a query, and must not reach the server.
                start_new_session=True,
                **self._process_options(self._server_environment),
            )
        try:
            self.wait_booting()
        except RuntimeError:
            fault = "did not answer in time" if self.is_alive() else "did not start"
            self.kill()
            raise QuotselError(f"the server {fault}:\n{self.read_bootlog()}") from None

    def stop(self) -> None:
        """Shut down cleanly, keeping the data."""
        self.terminate()

    def kill(self) -> None:
        """End the server with no checkpoint, so that the next start is a crash recovery."""
        if self.child_process is not None and self._owner_pid == os.getpid():
            self.child_process.send_signal(signal.SIGQUIT)
            try:
                self.child_process.wait(self.DEFAULT_KILL_TIMEOUT)
            except subprocess.TimeoutExpired:
                self.child_process.kill()
                self.child_process.wait()
            self.child_process = None

    def is_server_available(self) -> bool:
        return psycopg.pq.PGconn.ping(self.url().encode()) == psycopg.pq.Ping.OK

    def read_bootlog(self) -> str:
        return "\n".join(self.log_path.read_text(errors="replace").splitlines()[-20:])

    def _run(self, program: str, *arguments: str) -> None:
        options = self._process_options({})
        run_program(self.prefix.bindir / program, "-D", self.data_folder, *arguments, **options)

    def _process_options(self, extra_environment: Mapping[str, str]) -> dict[str, Any]:
        environment = {k: v for k, v in os.environ.items() if k.startswith(_INHERITED_VARIABLES)}
        # PL/Python takes its standard library from the first python3 on PATH, so not the user's.
        path = f"{self.prefix.bindir}:/usr/bin:/bin"
        environment |= {"PATH": path, "HOME": str(self.socket_folder), "LANG": "C.UTF-8"}
        # A relocated server's modules must find its own libpq, and not the system's older one.
        libraries = [str(self.prefix.libdir), environment.get("LD_LIBRARY_PATH")]
        environment["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, libraries))
        return {
            "env": environment | dict(extra_environment),
            "cwd": self.socket_folder,
            **self._account.process_options(),
        }

    def _write_configuration(self) -> None:
        """Use a file, since options on the command line would override ALTER SYSTEM."""
        settings = {
            "include": str(self.data_folder / "postgresql.conf"),
            "listen_addresses": "",
            **self._configuration,
            "unix_socket_directories": str(self.socket_folder),
            "port": self.port,
        }
        self._configuration_file.write_text("".join(map(_configuration_line, settings.items())))
        self._configuration_file.chmod(0o644)


def _configuration_line(setting: tuple[str, object]) -> str:
    name, value = setting
    if not re.fullmatch(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)?", name):
        raise InvalidInput(f"{name!r} is not the name of a setting")
    escaped = str(value).replace("\\", "\\\\").replace("'", "''").replace("\n", "\\n")
    return f"{name} = '{escaped}'\n"
