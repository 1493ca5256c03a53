"""What compiled Python may use besides NumPy and `math`. `build/primitives.py` compiles each one.

The estimator is ordinary Python: a debugger runs it as it stands, and the build has Numba compile
every function that its entry reaches. Three things differ once it is compiled:

- An index is not checked, and dividing by zero gives an infinity.
- Arrays and lists are not freed one by one, but when the entry or a `scratch` function returns.
- A record may be an argument or an element of an array, but may not be in a list.
"""

import ctypes
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from pg_quotsel.kernels.record import Record

Bytes = NDArray[np.uint8]
Shorts = NDArray[np.uint16]
Words = NDArray[np.uint32]
Int32s = NDArray[np.int32]
Integers = NDArray[np.int64]
Float32s = NDArray[np.float32]
Floats = NDArray[np.float64]

Function = TypeVar("Function", bound=Callable[..., Any])
Number = TypeVar("Number", bound=np.generic)
Fields = TypeVar("Fields", bound=Record, covariant=True)


class Records(Protocol[Fields]):
    """A structured array. An element's fields are its attributes, and are written in place."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Fields]: ...
    @overload
    def __getitem__(self, index: int) -> Fields: ...
    @overload
    def __getitem__(self, index: slice) -> "Records[Fields]": ...


@functools.cache
def _dtype_of(kind: Any) -> Any:
    if not issubclass(kind, Record):
        return np.dtype(kind)
    assert not kind.kinds.keys() & set(dir(np.record)), "NumPy's attribute would hide the field"
    fields = [(name, "f8" if its == "float" else "i8") for name, its in kind.kinds.items()]
    return np.dtype((np.record, fields))


def size_of(kind: type) -> int:
    """Return the bytes of one record or NumPy number."""
    return int(_dtype_of(kind).itemsize)


@overload
def view(data: Bytes, kind: type[Fields], start: int, count: int) -> Records[Fields]: ...
@overload
def view(data: Bytes, kind: type[Number], start: int, count: int) -> NDArray[Number]: ...
def view(data: Bytes, kind: Any, start: int, count: int) -> Any:
    """Return `count` records or numbers that begin at a byte. They must lie inside the data."""
    if not 0 <= start <= start + count * size_of(kind) <= len(data):
        raise ValueError("a section lies outside its data")
    return data[start : start + count * size_of(kind)].view(_dtype_of(kind))


def new_records(kind: type[Fields], count: int) -> Records[Fields]:
    """Return records of zeros."""
    return view(np.zeros(count * size_of(kind), np.uint8), kind, 0, count)


def copy_into(target: NDArray[Any], source: NDArray[Any]) -> None:
    """Set `target[: len(source)] = source`, which Numba would take seconds to compile."""
    assert len(source) <= len(target)
    for i in range(len(source)):
        target[i] = source[i]


def count_bits(word: int) -> int:
    return int(word).bit_count()


def bit_length(word: int) -> int:
    return int(word).bit_length()


def wrapping_product(one: int, other: int) -> int:
    """Multiply as signed 64-bit integers do, for hashes."""
    return (int(one) * int(other) + 2**63) % 2**64 - 2**63


def milliseconds() -> float:
    return 1e3 * time.monotonic()


def scratch(function: Function) -> Function:
    """Mark a function whose arrays are freed on its return. It may add to no list of its caller."""
    setattr(function, "is_scratch", True)  # noqa: B010
    return function


def bytes_at(address: int, size: int) -> Bytes:
    """Return memory that someone else owns."""
    memory = (ctypes.c_uint8 * int(size)).from_address(int(address))
    return np.frombuffer(memoryview(memory), np.uint8)


def pointer_to(array: Any) -> Any:
    """Return an array as a C function takes it. An empty one is null."""
    return array.ctypes.data if len(array) else 0


def call_address(address: int, arguments: tuple[Any, ...]) -> int:
    """Call a C function of 64-bit numbers and pointers, which returns an integer."""
    kinds = [ctypes.c_double if isinstance(each, float) else ctypes.c_int64 for each in arguments]
    return int(ctypes.CFUNCTYPE(ctypes.c_int64, *kinds)(int(address))(*arguments))
