"""A new Debian 12 in a folder, with mounts and processes of its own."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

from pg_quotsel.deploy.programs import run_program

_ENTER = 'mount --rbind /dev "$0/dev" && mount -t proc proc "$0/proc" && echo in && read _'
_ENVIRONMENT = {
    "PATH": "/usr/sbin:/usr/bin",
    "LANG": "C.UTF-8",
    "DEBIAN_FRONTEND": "noninteractive",
}


class Root:
    def __init__(self, folder, holder):
        self.folder, self._holder = folder, holder
        self.environment = dict(_ENVIRONMENT)

    def command(self, script):
        spaces = (
            f"--mount=/proc/{self._holder}/ns/mnt",
            f"--pid=/proc/{self._holder}/ns/pid_for_children",
        )
        variables = (f"{name}={value}" for name, value in self.environment.items())
        return [
            "nsenter",
            *spaces,
            "chroot",
            self.folder,
            "env",
            "-i",
            *variables,
            "sh",
            "-ec",
            script,
        ]

    def run(self, script):
        return run_program(*self.command(script))

    def path(self, name):
        return self.folder / name.lstrip("/")

    def share_pip_settings(self):
        """Let pip reach its index as it does outside."""
        for name in ("PIP_INDEX_URL", "PIP_DEFAULT_TIMEOUT", "https_proxy"):
            if name in os.environ:
                self.environment[name] = os.environ[name]
        if certificates := os.environ.get("PIP_CERT"):
            self.environment["PIP_CERT"] = "/etc/pip.crt"
            shutil.copy(certificates, self.path("/etc/pip.crt"))


@contextmanager
def clean_root(folder: Path, *packages):
    """Everything that was started within it ends with the block."""
    # As in Docker's images, a package starts no service.
    no_services = 'printf "#!/bin/sh\\nexit 101\\n" | install /dev/stdin "$1/usr/sbin/policy-rc.d"'
    options = [f"--essential-hook={no_services}", *(f"--include={name}" for name in packages)]
    run_program("mmdebstrap", "--quiet", "--variant=apt", *options, "bookworm", folder)
    command = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c", _ENTER, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"in\n"
        yield Root(folder, holder.pid)
    shutil.rmtree(folder)
