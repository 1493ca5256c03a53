"""Loading the kernels: from the library built ahead of time if it fits, or else through the JIT."""

from __future__ import annotations

import ctypes
import os

from pg_quotsel.errors import Interrupted, QuotselError, Upgraded
from pg_quotsel.kernels.codes import CANCELLED, FLAG_ADDRESS, HANDLER_ADDRESS, WATCH_LENGTH
from pg_quotsel.native import manifest

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from contextlib import AbstractContextManager
    from typing import Any

BUILT_FOLDER = os.path.join(os.path.dirname(__file__), "_built")

_C_TYPES: dict[str, Any] = {
    "f64": ctypes.c_double,
    "f32": ctypes.c_float,
    "i64": ctypes.c_int64,
    "i32": ctypes.c_int32,
    "i16": ctypes.c_int16,
    "i8": ctypes.c_int8,
    "u64": ctypes.c_uint64,
    "u32": ctypes.c_uint32,
    "u16": ctypes.c_uint16,
    "u8": ctypes.c_uint8,
    "void": None,
}


def _prototype(returns: str, arguments: Sequence[str]) -> Any:
    return ctypes.CFUNCTYPE(
        *(ctypes.c_void_p if "*" in name else _C_TYPES[name] for name in (returns, *arguments))
    )


def _as_installed() -> AbstractContextManager[object]:
    from contextlib import nullcontext  # Slow to import, and planning never needs it.

    return nullcontext()


def missing_numba() -> str | None:
    """If this copy was installed without Numba, say how to add it."""
    folder = manifest.DEPENDENCY_FOLDER
    if not os.path.isdir(folder) or os.path.isdir(os.path.join(folder, "numba")):
        return None
    major = next((name for name in reversed(folder.split(os.sep)) if name.isdigit()), "MAJOR")
    return (
        f"this installation has no Numba, which the package postgresql-{major}-quotsel-gpu adds, "
        "as does `pg-quotsel install` with the extra gpu"
    )


class Library:
    """The kernels of one build folder, or the JIT's if that folder has none that fit."""

    def __init__(self, folder: str) -> None:
        # Whatever imports Numba runs inside this, which a server replaces to find its own copy.
        self.numba_context: Callable[[], AbstractContextManager[object]] = _as_installed
        self._signatures: dict[str, list[str]] = {}
        self._shared: ctypes.CDLL | None = None
        try:
            self.description = self._load(folder)
        except FileNotFoundError as error:
            self.description = f"JIT, because {error.filename} is missing"
        except (OSError, ValueError, LookupError) as error:
            self.description = f"JIT, because the library in {folder} cannot be loaded: {error}"

    @property
    def ahead_of_time(self) -> bool:
        """Whether the built library is in use."""
        return self._shared is not None

    def _load(self, folder: str) -> str:
        record = manifest.read(folder)
        # Checked first: an illegal instruction in one backend restarts the whole server.
        best = manifest.best_library(record)
        if best is None:
            built = ", ".join(" ".join(words[1:3]) for words in record["library"])
            return f"JIT, because this CPU can run none of the libraries, which are for {built}"
        if name := manifest.changed_source(record):
            return f"JIT, because {name} has changed since the library was built"
        self._path = path = os.path.join(folder, best[0])
        description = f"compiled ahead of time for {best[1]}: {path}"
        self._signatures = {name: signature for name, *signature in record["kernel"]}
        self._shared = ctypes.CDLL(path)
        return description

    def kernel(self, name: str) -> Any:
        """Return an entry point as a ctypes function."""
        if self._shared is not None and name in self._signatures:
            # The file's name follows its sources. Newer Python may pass it what it cannot read.
            if not os.path.exists(self._path):
                raise Upgraded("pg_quotsel was upgraded or removed", hint="restart the server")
            returns, *arguments = self._signatures[name]
            return _prototype(returns, arguments)((manifest.SYMBOL_PREFIX + name, self._shared))
        if lack := missing_numba():
            raise QuotselError(f"the kernels need the {self.description}", hint=lack)
        with self.numba_context():
            from pg_quotsel.native import jit

            address, (returns, *arguments) = jit.compile_entry_point(name)
        return _prototype(returns, arguments)(address)


_library: Library | None = None
_kernels: dict[str, Any] = {}


def current() -> Library:
    """Return this process's library, loading it on first use."""
    global _library
    if _library is None:
        _library = Library(BUILT_FOLDER)
    return _library


def kernel(name: str) -> Any:
    """Return an entry point. It takes a pointer as an address, as bytes, or as None for null."""
    function = _kernels.get(name)
    if function is None:
        function = _kernels[name] = current().kernel(name)
    return function


def exception_of(status: int) -> BaseException:
    """Return the exception that compiled code raised, given its entry point's result.

    That is the address of Numba's description: a pickle, which is a constant of the library.
    """
    import pickle  # Slow to import, and seldom needed.

    start, size = ctypes.c_void_p.from_address(status), ctypes.c_int32.from_address(status + 8)
    kind, arguments, place = pickle.loads(ctypes.string_at(start, size.value))
    error: BaseException = kind(*arguments or ())
    if place and len(place) == 3:
        error.add_note("raised in {}, at {}:{}".format(*place))
    return error


def describe() -> str:
    """Say which kernels are in use and why, without compiling any."""
    return current().description


_watch = (ctypes.c_int64 * WATCH_LENGTH)()
# What a long kernel takes as its `watch` argument.
WATCH = ctypes.addressof(_watch)
_handlers: list[Any] = []
_cancellations: list[BaseException] = []


def c_function(callback: Callable[[], object], watch: Any) -> Any:
    """Return a callback for a kernel. An exception cannot unwind one, so it cancels the watch."""

    def call() -> None:
        try:
            callback()
        except BaseException as error:
            _cancellations.append(error)
            watch[CANCELLED] = 1

    return ctypes.CFUNCTYPE(None)(call)


def watch_interrupts(flag_address: int | None, callback: Callable[[], object] | None) -> None:
    """Have long kernels call `callback` whenever the int32 at `flag_address` is not zero.

    If it raises, the solve stops with that exception. If it returns, the solve carries on where it
    was. The watch is for the whole process, and None ends it.
    """
    _watch[FLAG_ADDRESS] = 0
    if not flag_address or callback is None:
        return
    # Earlier handlers are kept too, since one of them may be running.
    _handlers.append(c_function(callback, _watch))
    _watch[HANDLER_ADDRESS] = ctypes.cast(_handlers[-1], ctypes.c_void_p).value or 0
    _watch[FLAG_ADDRESS] = flag_address


def cancellation() -> BaseException:
    """Return what to raise for a kernel that answered INTERRUPTED, and rearm the watch."""
    _watch[CANCELLED] = 0
    return _cancellations.pop() if _cancellations else Interrupted("the solve was cancelled")
