"""Running the programs that a build or a sandbox needs."""

import shlex
import subprocess
from pathlib import Path
from typing import Any

from pg_quotsel.errors import QuotselError


def run_program(*arguments: str | Path, **options: Any) -> str:
    """Return a program's output, or raise an error that carries it. Options are Popen's."""
    command = [str(argument) for argument in arguments]
    try:
        result: subprocess.CompletedProcess[str] = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            **options,
        )
    except OSError as error:
        raise QuotselError(f"cannot run {command[0]}: {error.strerror}") from error
    if result.returncode != 0:
        output = (result.stdout + result.stderr).strip()
        raise QuotselError(
            f"{shlex.join(command)} failed with status {result.returncode}\n{output}".strip()
        )
    return result.stdout
