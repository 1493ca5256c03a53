#!/usr/bin/env bash
# Builds dist/postgresql-MAJOR-quotsel_VERSION_ARCH.deb, and installs what that needs.
# PG_CONFIG chooses the server. GPU=1 builds a second package too, with Numba and CUDA.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() { echo "deb: $*" >&2; exit 1; }

apt_get() {
    local command=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
    ((EUID == 0)) || command=(sudo "${command[@]}")
    "${command[@]}" update || true
    "${command[@]}" --yes --no-install-recommends "$@" >/dev/null
}

command -v apt-get >/dev/null || fail "this needs Debian. Elsewhere, use pg-quotsel install --destdir"
[[ -n ${PG_CONFIG:-} ]] || pg_config --version &>/dev/null || apt_get install postgresql
export PG_CONFIG=${PG_CONFIG:-pg_config}
bindir=$("$PG_CONFIG" --bindir) || fail "$PG_CONFIG is not a pg_config"
major=$("$PG_CONFIG" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
[[ $bindir == "/usr/lib/postgresql/$major/bin" ]] || fail "$bindir is not a Debian package's PostgreSQL"
PG_CONFIG=$bindir/pg_config

package=postgresql-$major-quotsel
version=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' pg_quotsel/__init__.py)
maintainer="${DEBFULLNAME:-The pg_quotsel project} <${DEBEMAIL:-pg-quotsel@example.invalid}>"
time=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
profiles=${GPU:+pkg.pg-quotsel.gpu}

output=$PWD/dist
# Not below the checkout, since debhelper fails on a path with a space.
work=$(mktemp --directory --tmpdir pg_quotsel-deb-XXXXXX)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/source" "$output"
tar --create --exclude=__pycache__ --exclude=_built --exclude='*.o' --exclude='*.so' \
    LICENSE README.md debian docs pg_quotsel planner_hook pyproject.toml sql |
    tar --extract --directory="$work/source"
cd "$work/source"

# package.NAME.in is for the main package, and each.NAME.in for both.
for template in debian/*.in; do
    text=$(<"$template")
    text=${text//PGVERSION/$major}
    text=${text//BINDIR/$bindir}
    text=${text//PKGLIBDIR/$("$PG_CONFIG" --pkglibdir)}
    name=$(basename "$template" .in)
    case $name in
        package.*) names=("$package.${name#*.}") ;;
        each.*) names=("$package"{,-gpu}".${name#*.}") ;;
        *) names=("$name") ;;
    esac
    for name in "${names[@]}"; do printf '%s\n' "${text//MAINTAINER/"$maintainer"}" >"debian/$name"; done
done
cat >debian/changelog <<END
pg-quotsel ($version) unstable; urgency=medium

  * Version $version.

 -- $maintainer  $(date --utc --rfc-email --date="@$time")
END

dpkg-checkbuilddeps &>/dev/null || apt_get build-dep ./
# The options of the make that started this are not meant for debian/rules.
env -u MFLAGS -u MAKELEVEL MAKEFLAGS=--silent DH_QUIET=1 dpkg-buildpackage --build=binary --no-sign \
    --no-pre-clean ${profiles:+--build-profiles=$profiles}
for file in ../*.deb; do
    mv "$file" "$output/"
    echo "deb: built dist/${file#../}"
done
