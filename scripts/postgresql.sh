#!/usr/bin/env bash
# Prints the pg_config of one major version of PostgreSQL: the one on PATH if it has that version
# and that Python, and otherwise that of conda-forge's build, which is fetched into build/postgresql.
# Usage: scripts/postgresql.sh MAJOR [PYTHON_VERSION]    By default, the Python is that of .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

major=${1:-}
if [[ ! $major =~ ^1[5-8]$ ]]; then
    echo "PG must be 15, 16, 17 or 18, not \"$major\"" >&2
    exit 2
fi
# The server imports the packages of a virtual environment, so PL/Python must have its version.
python=${2:-$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_python_version())')}
if [[ ! $python =~ ^3\.[1-9][0-9]$ ]]; then
    echo "PYTHON_VERSION must be a version such as 3.13, not \"$python\"" >&2
    exit 2
fi
if [[ $(pg_config --version 2>/dev/null) == "PostgreSQL $major."* ]] &&
    grep -qsF "libpython$python" "$(pg_config --pkglibdir)/plpython3.so"; then
    command -v pg_config
    exit
fi

folder=$PWD/build/postgresql/$major-python$python
# An environment cannot be moved into place, so a file marks the complete one.
if [[ ! -f $folder/complete ]]; then
    if ! manager=$(command -v micromamba || command -v mamba || command -v conda); then
        echo "PostgreSQL $major with Python $python needs its pg_config first on PATH," \
            "or micromamba to fetch it" >&2
        exit 3
    fi
    echo "setup: fetching PostgreSQL $major into $folder" >&2
    rm -rf "$folder"
    "$manager" create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge \
        "postgresql-plpython=$major" "python=$python" >&2
    # The headers of 18 ask for this one, which glibc has since merged into locale.h.
    echo '#include <locale.h>' >"$folder/include/xlocale.h"
    touch "$folder/complete"
fi
echo "$folder/bin/pg_config"
