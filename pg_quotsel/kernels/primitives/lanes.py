"""Eight floats as one value, with the arithmetic operators.

LLVM gives up vectorising a loop over many raw pointers, which might overlap. A loop written on
lanes is vector code by construction, and LLVM splits it into whatever registers the CPU has.
Wherever lanes are expected, a number stands for eight copies of itself.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from pg_quotsel.kernels.primitives.entry import intrinsic, kernel

WIDTH = 8

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)
_MANTISSA_BITS = 52


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, _INDICES(order))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `emit(builder, *vectors)` so that it sees each number as a vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = []
        for kind, value in zip(signature.args, args, strict=True):
            if kind != LANES:
                number = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
                operands.append(_shuffle(builder, first, first, [0] * WIDTH))
            else:
                operands.append(value)
        return emit(builder, *operands)

    return generate


def _define_operator(instruction: str, *functions: Any) -> None:
    def result_type(left: Any, right: Any) -> Any:
        numeric = all(isinstance(kind, _LanesType | types.Number) for kind in (left, right))
        return LANES if numeric and LANES in (left, right) else None

    generate = _lowering(lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]))
    for function in functions:
        type_callable(function)(lambda _context: result_type)
        for kinds in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
            lower_builtin(function, *kinds)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


def _unary(emit: Callable[..., Any], result: Any = LANES) -> Callable[..., Any]:
    return intrinsic(lambda _typing, x: (result(x), _lowering(emit)))


def _binary(emit: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(lambda _typing, x, y: (LANES(x, y), _lowering(emit)))


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        prototype = ir.FunctionType(_FLOATS, [_FLOATS])
        full_name = f"llvm.{name}.v{WIDTH}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, prototype, full_name), [x]
        )

    return emit


def _pick(comparison: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.select(builder.fcmp_ordered(comparison, y, x), y, x)


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        for bit in (4, 2, 1):
            x = combine(builder, x, _shuffle(builder, x, x, [i ^ bit for i in range(WIDTH)]))
        return builder.extract_element(x, ir.IntType(32)(0))

    return _unary(emit, types.float64)


def _lattice_sums(partner_has_bit: bool) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        for bit in (1, 2, 4):
            order = [i ^ bit if bool(i & bit) != partner_has_bit else WIDTH for i in range(WIDTH)]
            x = builder.fadd(x, _shuffle(builder, x, _FLOATS([0.0] * WIDTH), order))
        return x

    return _unary(emit)


def _emit_subset_minima(builder: Any, x: Any) -> Any:
    for bit in (1, 2, 4):
        x = _pick("<")(builder, x, _shuffle(builder, x, x, [i & ~bit for i in range(WIDTH)]))
    return x


def _emit_low_bits_as_exponent(builder: Any, x: Any) -> Any:
    bits = builder.shl(builder.bitcast(x, _WORDS), _WORDS([_MANTISSA_BITS] * WIDTH))
    return builder.bitcast(bits, _FLOATS)


def _emit_biased_exponent(builder: Any, x: Any) -> Any:
    bits = builder.lshr(builder.bitcast(x, _WORDS), _WORDS([_MANTISSA_BITS] * WIDTH))
    return builder.sitofp(builder.trunc(bits, _INDICES), _FLOATS)


spread = _unary(lambda _builder, x: x)
sqrt = _unary(_llvm_function("sqrt"))
absolute = _unary(_llvm_function("fabs"))
# Where the second operand is NaN, these two return the first.
maximum = _binary(_pick(">"))
minimum = _binary(_pick("<"))
total = _reduction(lambda builder, x, y: builder.fadd(x, y))
largest = _reduction(_pick(">"))
smallest = _reduction(_pick("<"))
superset_sums_within = _lattice_sums(partner_has_bit=True)
subset_sums_within = _lattice_sums(partner_has_bit=False)
subset_minima_within = _unary(_emit_subset_minima)
low_bits_as_exponent = _unary(_emit_low_bits_as_exponent)
biased_exponent = _unary(_emit_biased_exponent)


@intrinsic
def positions(_typing: Any) -> Any:
    """Return 0, 1, ..., 7."""
    return LANES(), lambda *_: _FLOATS([float(i) for i in range(WIDTH)])


@intrinsic
def if_less(_typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where left < right, and `otherwise` in the rest."""
    return LANES(left, right, then, otherwise), _lowering(
        lambda builder, x, y, a, b: builder.select(builder.fcmp_ordered("<", x, y), a, b)
    )


def _vector_address(builder: Any, element: Any, args: Any) -> Any:
    kind = ir.VectorType(ir.DoubleType() if element.bitwidth == 64 else ir.FloatType(), WIDTH)
    return builder.bitcast(builder.gep(args[0], [args[1]]), kind.as_pointer()), kind


@intrinsic
def load(_typing: Any, pointer: Any, _index: Any) -> Any:
    """Return pointer[index : index + 8], from floats of 32 or 64 bits."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        address, _ = _vector_address(builder, pointer.dtype, args)
        return builder.fpext(builder.load(address, align=4), _FLOATS)

    return LANES(pointer, types.int64), generate


@intrinsic
def store(_typing: Any, pointer: Any, _index: Any, _value: Any) -> Any:
    """Set pointer[index : index + 8]."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        address, kind = _vector_address(builder, pointer.dtype, args)
        builder.store(builder.fptrunc(args[2], kind), address, align=4)
        return context.get_dummy_value()

    return types.void(pointer, types.int64, LANES), generate


@kernel
def padded(count: int) -> int:
    """Round a length up to whole lanes."""
    return (count + WIDTH - 1) & -WIDTH
