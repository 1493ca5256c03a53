"""Running a user's command as a shell would: with its terminal, its signals and its status."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence

from pg_quotsel.deploy.signals import STOP_SIGNALS

_GRACE_SECONDS = 5


def run_in_foreground(command: Sequence[str], environment: Mapping[str, str]) -> int:
    """Return the command's exit status: 128 + N if signal N ended it, 127 if it is not found."""
    # A signal that is ignored here, as under nohup, stays ignored.
    awaited = {number for number in STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN}
    awaited.add(signal.SIGCHLD)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)

    def restore_mask() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    try:
        child = subprocess.Popen(command, env=environment, preexec_fn=restore_mask)
    except OSError as error:
        # A closed folder on PATH, as after su, turns "not found" into "permission denied".
        on_path = shutil.which(command[0], os.F_OK, environment.get("PATH"))
        missing = isinstance(error, FileNotFoundError) or not (os.sep in command[0] or on_path)
        cause = "not found" if missing else error.strerror
        print(f"pg-quotsel: cannot run {command[0]}: {cause}", file=sys.stderr)
        return 127 if missing else 126
    else:
        status = _wait(child, awaited)
        return status if status >= 0 else 128 - status
    finally:
        restore_mask()


def _wait(child: subprocess.Popen[bytes], awaited: set[signal.Signals]) -> int:
    deadline = None
    while (status := child.poll()) is None:
        received = signal.sigtimedwait(awaited, 0.2)
        if received is not None and received.si_signo != signal.SIGCHLD:
            # The terminal, which has no process id, sends Ctrl-C to the command as well.
            if received.si_signo != signal.SIGINT or received.si_pid != 0:
                os.kill(child.pid, received.si_signo)
            # psql outlives Ctrl-C, but nothing may outlive a request to terminate.
            if received.si_signo != signal.SIGINT and deadline is None:
                deadline = time.monotonic() + _GRACE_SECONDS
        if deadline is not None and time.monotonic() > deadline:
            child.kill()
    return status
