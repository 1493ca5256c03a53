"""The decorators that make a function a kernel, or an entry point of the shared library."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numba
from numba import extending, types

# A raw C pointer. It is indexed like an array, with no bounds and no negative indices.
Pointer: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives an infinity: compiled ahead of time, a kernel has no way to raise.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}

_SCALARS = {
    "f64": types.float64,
    "f32": types.float32,
    "i64": types.int64,
    "i32": types.int32,
    "i16": types.int16,
    "i8": types.int8,
    "u64": types.uint64,
    "u32": types.uint32,
    "u16": types.uint16,
    "u8": types.uint8,
    "void": types.void,
}


class EntryPoint(NamedTuple):
    """A kernel that is callable from C, with the names of its C types."""

    dispatcher: Any
    returns: str
    arguments: tuple[str, ...]

    @property
    def signature(self) -> Any:
        """The Numba signature."""
        return _numba_type(self.returns)(*map(_numba_type, self.arguments))


ENTRY_POINTS: dict[str, EntryPoint] = {}


def _numba_type(name: str) -> Any:
    return types.CPointer(_SCALARS[name[:-1]]) if name.endswith("*") else _SCALARS[name]


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call. It must not make arrays or raise."""
    compile_lazily = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
    # With no wrapper, a call from Python would jump to a null address.
    dispatcher = compile_lazily(function)
    dispatcher._compile_for_args = _refuse_python_call
    return cast(Function, dispatcher)


def _refuse_python_call(*_arguments: object, **_keywords: object) -> None:
    raise TypeError("only compiled code can call a kernel; use native.library.kernel(name)")


def scalar(function: Function) -> Function:
    """Compile a function of numbers that Python, CPU kernels and CUDA kernels can all call."""
    return cast(Function, numba.njit(error_model="numpy")(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define a kernel by the LLVM instructions that it stands for."""
    return cast(Callable[..., Any], extending.intrinsic(prefer_literal=True)(definition))


def entry_point(*arguments: str, returns: str = "i64") -> Callable[[Function], Function]:
    """Export a kernel under its own name, given its C types such as "f64*" and "i64".

    Its module must be listed in KERNEL_MODULES. Other kernels can still call it.
    """

    def register(function: Function) -> Function:
        known = ENTRY_POINTS.get(function.__name__)
        if known and known.dispatcher.__module__ != function.__module__:
            raise ValueError(f"two entry points are named {function.__name__}")
        dispatcher = kernel(function)
        ENTRY_POINTS[function.__name__] = EntryPoint(dispatcher, returns, arguments)
        return dispatcher

    return register
