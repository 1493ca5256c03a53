"""Setting the package up inside a backend."""

from __future__ import annotations

import ctypes
import sys

import plpy

from pg_quotsel.errors import QuotselError
from pg_quotsel.estimator.protocol import PROTOCOL
from pg_quotsel.native import library

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from contextlib import AbstractContextManager
    from types import ModuleType
    from typing import Any, ParamSpec, TypeVar

    Arguments = ParamSpec("Arguments")
    Result = TypeVar("Result")

_plans: dict[str, Any] = {}
pending = ctypes.c_int32.in_dll(ctypes.CDLL(None), "InterruptPending")


def start(home: str, protocol: int) -> Callable[[str], ModuleType]:
    """Return the function through which SQL functions find this package's modules."""
    # quotsel._import put it there. From now on the package finds its own modules.
    if home in sys.path:
        sys.path.remove(home)
    if protocol != PROTOCOL:
        plpy.error(
            "the loaded pg_quotsel library and the installed Python package are different releases",
            hint="Restart the server.",
            sqlstate="55000",
        )
    library.current().numba_context = _own_packages
    if not library.current().ahead_of_time:
        plpy.log(f"pg_quotsel kernels: {library.describe()}")

    library.watch_interrupts(ctypes.addressof(pending), check_for_interrupts)
    return _module


def _module(name: str) -> ModuleType:
    # Version 1.0 of the extension has another name for the writer.
    full_name = f"{__package__}.{'writer' if name == 'steward' else name}"
    return sys.modules.get(full_name) or __import__(full_name, fromlist=["_"])


def check_for_interrupts() -> None:
    """Let PostgreSQL act on a cancel, a timeout or a request to end the connection."""
    # PL/Python never looks for one, but any query does.
    if pending.value:
        plpy.execute("SELECT")


def _own_packages() -> AbstractContextManager[None]:
    from pg_quotsel.server.dependencies import own_packages  # Planning alone never needs it.

    return own_packages()


def query(text: str, types: str, *arguments: object) -> Any:
    """Run SQL with parameters of these space-separated types, preparing it only once."""
    plan = _plans.get(text)
    if plan is None:
        qualified = [name if "." in name else f"pg_catalog.{name}" for name in types.split()]
        plan = _plans[text] = plpy.prepare(text, qualified)
    return plan.execute(arguments)


def version() -> tuple[int, ...]:
    """Return the version of this database's extension, which may be older than the package."""
    statement = """SELECT extversion FROM pg_catalog.pg_extension
        WHERE extname OPERATOR(pg_catalog.=) 'pg_quotsel'"""
    return tuple(map(int, query(statement, "")[0]["extversion"].split(".")))


def require(**arguments: object) -> None:
    """Refuse a NULL argument, or an array with a NULL in it."""
    for name, value in arguments.items():
        if value is None:
            plpy.error(f"{name} must not be null", sqlstate="22004")
        if isinstance(value, list) and None in value:
            plpy.error(f"{name} must not contain nulls", sqlstate="22004")


def sql_function(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Report the package's errors under their SQLSTATEs."""

    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except QuotselError as error:
            more = {"detail": error.detail, "hint": error.hint}
            sentences = {key: f"{text[0].upper()}{text[1:]}." for key, text in more.items() if text}
            plpy.error(error.message, sqlstate=error.sqlstate, **sentences)
            raise  # not reached

    return call
