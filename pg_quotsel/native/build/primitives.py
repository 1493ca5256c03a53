"""Compiling ordinary Python: Numba's forms of `native.primitives`, and of all that uses them."""

import inspect
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_constant
from numba.extending import (
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
    typeof_impl,
)
from numba.np.arrayobj import populate_array

from pg_quotsel.kernels.primitives import memory, records
from pg_quotsel.kernels.record import Record
from pg_quotsel.native import primitives
from pg_quotsel.native.build import runtime

_WORD = ir.IntType(64)
_CLOCK_MONOTONIC = 1
# Sums may be reordered, which makes them vector code.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_written_out: set[Callable[..., Any]] = set()


def _emits(function: Callable[..., Any], typer: Callable[..., Any]) -> Callable[..., Any]:
    """Give a primitive its result's type, and its instructions in the function that follows."""
    _written_out.add(function)
    type_callable(function)(lambda _context: typer)
    return lower_builtin(function, types.VarArg(types.Any))  # type: ignore[no-any-return]


def _words(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    pairs = zip(kinds, values, strict=True)
    return [context.cast(builder, value, kind, types.int64) for kind, value in pairs]


def _bytes_of(context: Any, kind: Any) -> Any:
    return _WORD(context.get_abi_sizeof(context.get_data_type(kind)))


def _array(context: Any, builder: Any, kind: Any, start: Any, count: Any) -> Any:
    array, size = context.make_array(kind)(context, builder), _bytes_of(context, kind.dtype)
    data = builder.bitcast(start, array.data.type)
    populate_array(array, data=data, shape=[count], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()


@_emits(primitives.size_of, lambda kind: types.int64)
def _size_of(context: Any, _builder: Any, signature: Any, _args: Any) -> Any:
    return _bytes_of(context, signature.args[0].instance_type)


@_emits(primitives.view, lambda data, kind, start, count: types.Array(kind.instance_type, 1, "C"))
def _view(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    assert signature.args[0] == types.uint8[::1]
    data = context.make_array(signature.args[0])(context, builder, args[0])
    start, count = _words(context, builder, signature.args[2:], args[2:])
    # Compared without sign, a negative number is too large.
    fitting = builder.udiv(
        builder.sub(data.nitems, start), _bytes_of(context, signature.return_type.dtype)
    )
    outside = builder.or_(
        builder.icmp_unsigned(">", start, data.nitems), builder.icmp_unsigned(">", count, fitting)
    )
    with builder.if_then(outside, likely=False):
        context.call_conv.return_user_exc(builder, ValueError, ("a section lies outside its data",))
    return _array(context, builder, signature.return_type, builder.gep(data.data, [start]), count)


@_emits(primitives.bytes_at, lambda address, size: types.uint8[::1])
def _bytes_at(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, size = _words(context, builder, signature.args, args)
    start = builder.inttoptr(address, cgutils.voidptr_t)
    return _array(context, builder, signature.return_type, start, size)


@_emits(primitives.pointer_to, lambda array: types.CPointer(array.dtype))
def _pointer_to(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.select(cgutils.is_null(builder, array.nitems), array.data.type(None), array.data)


@_emits(primitives.count_bits, lambda word: types.int64)
def _count_bits(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.ctpop(*_words(context, builder, signature.args, args))


@_emits(primitives.bit_length, lambda word: types.int64)
def _bit_length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    [word] = _words(context, builder, signature.args, args)
    return builder.sub(_WORD(64), builder.ctlz(word, cgutils.false_bit))


@_emits(primitives.wrapping_product, lambda one, other: types.int64)
def _wrapping_product(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.mul(*_words(context, builder, signature.args, args))


@_emits(primitives.milliseconds, lambda: types.float64)
def _milliseconds(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
    time, number = cgutils.alloca_once(builder, _WORD, size=2), ir.DoubleType()
    prototype = ir.FunctionType(cgutils.int32_t, [cgutils.int32_t, time.type])
    clock = cgutils.get_or_insert_function(builder.module, prototype, "clock_gettime")
    builder.call(clock, [cgutils.int32_t(_CLOCK_MONOTONIC), time])
    seconds, nanoseconds = (
        builder.sitofp(builder.load(builder.gep(time, [_WORD(i)])), number) for i in range(2)
    )
    return builder.fadd(builder.fmul(seconds, number(1e3)), builder.fmul(nanoseconds, number(1e-6)))


@_emits(primitives.call_address, lambda address, arguments: types.int64)
def _call_address(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
    values = cgutils.unpack_tuple(builder, args[1])
    prototype = ir.FunctionType(_WORD, [value.type for value in values])
    return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), values)


def _compile_scratch(function: Callable[..., Any]) -> None:
    result = function.__annotations__["return"]
    assert result in (None, int, float), f"{function.__name__} would return freed memory"
    inner = FunctionType(function.__code__, function.__globals__, function.__name__)
    _compile(inner)

    def released(*arguments: Any) -> Any:
        mark = memory.mark(runtime.arena())
        result = inner(*arguments)
        memory.release(runtime.arena(), mark)
        return result

    released.__qualname__ = f"{function.__qualname__}_released"
    overload(function, jit_options=_OPTIONS, strict=False)(lambda *_: released)


def _compile(function: Callable[..., Any]) -> None:
    overload(function, jit_options=_OPTIONS, strict=False)(lambda *_: function)


def compile_on_demand(*prefixes: str) -> None:
    """Let compiled code call the functions of the imported modules whose names begin so."""
    for name, module in list(sys.modules.items()):
        if name.startswith((*prefixes, primitives.__name__)):
            for function in vars(module).values():
                is_own = inspect.isfunction(function) and function.__module__ == name
                if is_own and function not in _written_out:
                    (_compile_scratch if hasattr(function, "is_scratch") else _compile)(function)


class _ConstantsType(records.RecordType):
    pass


def read_at_run_time(constants: Record) -> None:
    """Have compiled code read this record from the address that its entry is given."""
    kind = records.record_type(type(constants), _ConstantsType)
    register_model(_ConstantsType)(models.RecordModel)
    typeof_impl.register(type(constants))(lambda _value, _context: kind)

    def load(context: Any, builder: Any, _kind: Any, _value: Any) -> Any:
        slot = builder.gep(runtime.address_table(builder), [_WORD(runtime.CONSTANTS)])
        return builder.inttoptr(builder.load(slot), context.get_value_type(kind))

    lower_constant(_ConstantsType)(load)
