"""Noticing, from inside a kernel, that the caller wants to stop."""

from typing import Any

from llvmlite import ir
from numba import types

from pg_quotsel.kernels.codes import CANCELLED, FLAG_ADDRESS, HANDLER_ADDRESS
from pg_quotsel.kernels.primitives.entry import Pointer, intrinsic, kernel

_INT = ir.IntType(32)


@intrinsic
def _read_flag(_typing: Any, _address: Any) -> Any:
    # A signal handler writes the flag, so the load must not be hoisted out of a loop.
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], _INT.as_pointer()), "monotonic", 4)

    return types.int32(types.int64), generate


@intrinsic
def call_back(_typing: Any, _address: Any) -> Any:
    """Call the C function at that address, which has no arguments and no result."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        handler = ir.FunctionType(ir.VoidType(), []).as_pointer()
        builder.call(builder.inttoptr(args[0], handler), [])
        return context.get_dummy_value()

    return types.void(types.int64), generate


@kernel
def interrupted(watch: Pointer) -> bool:
    """Poll for an interrupt, given `native.library.WATCH`, and tell whether to give up.

    A set flag runs the caller's handler on the spot, so work that is not cancelled loses nothing.
    Once true, this stays true until the kernel returns: an inner loop can just leave.
    """
    if watch[FLAG_ADDRESS] != 0 and not watch[CANCELLED] and _read_flag(watch[FLAG_ADDRESS]):
        call_back(watch[HANDLER_ADDRESS])
    return bool(watch[CANCELLED])
