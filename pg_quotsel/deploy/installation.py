"""Where a PostgreSQL installation keeps its files, as pg_config tells."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from pg_quotsel.deploy.programs import run_program
from pg_quotsel.errors import QuotselError


@dataclass(frozen=True)
class Installation:
    """One PostgreSQL installation. Folders have the names that pg_config gives them."""

    bindir: Path
    libdir: Path
    pkglibdir: Path
    sharedir: Path
    includedir_server: Path
    pgxs: Path
    version: str
    major: int
    configure: str

    @property
    def pg_config(self) -> Path:
        return self.bindir / "pg_config"

    @property
    def extension_folder(self) -> Path:
        return self.sharedir / "extension"

    @property
    def hook_library(self) -> Path:
        return self.pkglibdir / "pg_quotsel.so"

    @property
    def python_folder(self) -> Path:
        """The folder of the installed package, with `dependencies/` beside the package."""
        return self.pkglibdir / "pg_quotsel_python"


def find_installation(pg_config: str | Path | None = None) -> Installation:
    """Describe the installation of this pg_config, by default the first one on PATH."""
    program = pg_config or shutil.which("pg_config")
    if program is None:
        raise QuotselError(
            "pg_config is not on PATH.\n"
            "Name it with --pg-config, or run: sudo apt-get install postgresql"
        )
    values = dict(re.findall(r"^([A-Z_-]+) = (.*)$", run_program(program), re.MULTILINE))
    major = re.match(r"PostgreSQL (\d+)", values.get("VERSION", ""))
    if major is None:
        raise QuotselError(f"{program} is not PostgreSQL's pg_config")
    return Installation(
        bindir=Path(values["BINDIR"]),
        libdir=Path(values["LIBDIR"]),
        pkglibdir=Path(values["PKGLIBDIR"]),
        sharedir=Path(values["SHAREDIR"]),
        includedir_server=Path(values["INCLUDEDIR-SERVER"]),
        pgxs=Path(values["PGXS"]),
        version=values["VERSION"],
        major=int(major[1]),
        configure=values["CONFIGURE"],
    )
