"""quotsel.doctor(): finding what is wrong with an installation. It runs as its caller."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pg_quotsel.native import library, manifest
from pg_quotsel.server import policies, publications, runtime
from pg_quotsel.server.runtime import query
from pg_quotsel.synopsis.format import DamagedSynopsis, Synopsis

_REINSTALL = "Install the package again, or run pg-quotsel install, and restart the server."
# The share of rows written after which autovacuum, by default, would have analyzed twice.
_STALE = 0.2


class Finding(NamedTuple):
    subject: str
    ok: bool
    detail: str
    remedy: str | None


def _finding(subject: str, ok: bool, good: str, bad: str, remedy: str) -> Finding:
    return Finding(subject, ok, good if ok else bad, None if ok else remedy)


def _python() -> Finding:
    """NumPy's compiled modules name the one version of Python that can import them."""
    running = "{}.{}".format(*sys.version_info)
    modules = Path(manifest.DEPENDENCY_FOLDER, "numpy").glob("_core/*.cpython-*.so")
    tags = {module.name.split(".")[1].split("-")[1] for module in modules}
    built = ", ".join(sorted(f"{tag[0]}.{tag[1:]}" for tag in tags))
    fault = f"the packages were installed for Python {built}" if tags else "NumPy is not installed"
    return _finding(
        "python",
        built == running,
        f"PL/Python and the installed packages both use Python {running}",
        f"PL/Python embeds Python {running}, but {fault}",
        f"Install a package that was built with Python {running}, or run pg-quotsel install with "
        "that Python, and restart the server.",
    )


def _versions(loaded: str | None) -> Iterator[Finding]:
    """The files may be newer than what the server has loaded, this module included."""
    source = Path(manifest.PACKAGE_FOLDER, "__init__.py").read_text()
    (installed,) = re.findall(r'^__version__ = "(.*)"', source, re.MULTILINE)
    yield _finding(
        "version",
        loaded == installed,
        f"pg_quotsel {installed} is installed and loaded",
        f"pg_quotsel {installed} is installed, but the server runs {loaded or 'an older one'}",
        "Restart the server.",
    )
    # The extension's version is the first two numbers, since a third changes no SQL.
    ours, wanted = runtime.version(), tuple(map(int, installed.split(".")[:2]))
    name = ".".join(map(str, ours))
    update = "ALTER EXTENSION pg_quotsel UPDATE;"
    yield _finding(
        "extension",
        ours == wanted,
        f"the extension is up to date, at {name}",
        f"the extension is at {name} in this database, but {installed} is installed",
        f"Install pg_quotsel {name} or later, and restart the server." if ours > wanted
        else update if loaded == installed
        else f"Restart the server, and then run: {update}",
    )  # fmt: skip


def _installation() -> Iterator[Finding]:
    state = query(
        """SELECT quotsel._is_preloaded() AS preloaded,
            current_setting('quotsel.enabled')::bool AS on,
        current_setting('quotsel.auto_refresh')::bool AS upkeep,
        current_setting('quotsel.guard')::bool AS guard,
        current_setting('compute_query_id') <> 'off' AS has_ids,
        current_setting('quotsel.version', true) AS loaded""",
        "",
    )[0]
    yield _finding(
        "library",
        state["preloaded"],
        "the library is preloaded",
        "the library is not preloaded, so other connections may plan without it",
        "Add pg_quotsel to shared_preload_libraries, and restart the server.",
    )
    yield from _versions(state["loaded"])
    yield _python()
    kernels = library.describe()
    yield _finding("kernels", library.current().ahead_of_time, kernels, kernels, _REINSTALL)
    yield _finding(
        "settings",
        state["on"],
        "estimates are corrected"
        + ("" if state["upkeep"] else "; only ANALYZE refreshes synopses"),
        "quotsel.enabled is off",
        "SET quotsel.enabled = on;",
    )
    if state["guard"] and not state["has_ids"]:
        fault = "compute_query_id is off, so no statement is timed or handed back to PostgreSQL"
        yield _finding("guard", False, "", fault, "ALTER SYSTEM RESET compute_query_id;")
    if published := publications.publication_fault():
        yield _finding("publications", False, "", published, publications.HINT)


def _tables() -> Iterator[Finding]:
    # A standby counts no writes, and it is the primary that rebuilds.
    is_standby = query("SELECT pg_catalog.pg_is_in_recovery() AS yes", "")[0]["yes"]
    for row in query("SELECT * FROM quotsel._health ORDER BY relation::text, inherited", ""):
        name = row["relation"]
        fault = row["fault"] or (
            "it has no synopsis" if row["built_at"] is None
            else "a column was dropped or retyped" if row["has_retired"]
            else None if is_standby
            else "its synopsis is stale: all its rows may have been written since"
            if row["changed"] >= 1
            else f"its synopsis is stale: {row['changed']:.0%} of its rows were written since"
            if row["changed"] > _STALE
            else None
        )  # fmt: skip
        good = f"its synopsis was built at {row['built_at']}"
        yield _finding(f"table {name}", fault is None, good, str(fault), f"ANALYZE {name};")


def _policies() -> Iterator[Finding]:
    for table, fault, remedy in policies.policy_faults():
        yield Finding(f"policy on {table}", False, fault, remedy)


def synopsis_fault(data: bytes) -> str | None:
    try:
        Synopsis(data)
    except DamagedSynopsis as error:
        return f"its synopsis is ignored: {error}"
    return None


def examine() -> list[Finding]:
    return [*_installation(), *_tables(), *_policies()]
