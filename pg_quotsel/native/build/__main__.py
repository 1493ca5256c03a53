"""Build the kernels into the folder on the command line."""

import argparse
import sys
from pathlib import Path

from pg_quotsel.errors import QuotselError
from pg_quotsel.native import cpu
from pg_quotsel.native.build import build_library
from pg_quotsel.native.library import BUILT_FOLDER

parser = argparse.ArgumentParser(description="Compile pg_quotsel's kernels ahead of time.")
parser.add_argument("folder", nargs="?", type=Path, default=Path(BUILT_FOLDER))
parser.add_argument("--every-cpu", action="store_true", help="and not for this one alone")
arguments = parser.parse_args()
try:
    print(build_library(arguments.folder, targets=cpu.targets() if arguments.every_cpu else ()))
except QuotselError as error:
    sys.exit(str(error))
