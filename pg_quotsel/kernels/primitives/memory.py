"""Raw pointers, and scratch memory from the C heap in place of Numba's runtime.

A solver opens an arena, takes its arrays, checks `exhausted` once, and its entry point closes the
arena. Nothing is shared between calls, so kernels are re-entrant and safe in threads.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from pg_quotsel.kernels.codes import ARENA_WORDS
from pg_quotsel.kernels.primitives.entry import Pointer, intrinsic, kernel

_WORD = ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()
_CACHE_LINE = 64
# An arena may have a reserve, from its next to its end address, to use before the heap. Large
# blocks of the heap go back to the system when they are freed, and then cost page faults again.
_LAST_BLOCK, _EXHAUSTED, _NEXT, _END = range(ARENA_WORDS)


@intrinsic
def advance(_typing: Any, pointer: Any, _count: Any) -> Any:
    """Return the pointer `count` elements further on."""
    return pointer(pointer, types.int64), lambda _c, builder, _s, args: builder.gep(
        args[0], [args[1]]
    )


@intrinsic
def address_of(_typing: Any, pointer: Any) -> Any:
    """Return a pointer's address, which is 0 for an optional argument that was left out."""
    return types.int64(pointer), lambda _c, builder, _s, args: builder.ptrtoint(args[0], _WORD)


@intrinsic
def count_bits(_typing: Any, _word: Any) -> Any:
    """Return how many bits of an integer are set."""
    return types.int64(types.int64), lambda _c, builder, _s, args: builder.ctpop(args[0])


def pointer_cast(element: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _typing, _address: (types.CPointer(element)(types.int64), generate))


floats_at = pointer_cast(types.float64)
integers_at = pointer_cast(types.int64)


@intrinsic
def malloc(_typing: Any, _size: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(_BYTES, [_WORD])
        function = cgutils.get_or_insert_function(builder.module, prototype, "malloc")
        return builder.ptrtoint(builder.call(function, args), _WORD)

    return types.int64(types.int64), generate


@intrinsic
def free(_typing: Any, _address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [_BYTES])
        function = cgutils.get_or_insert_function(builder.module, prototype, "free")
        builder.call(function, [builder.inttoptr(args[0], _BYTES)])
        return context.get_dummy_value()

    return types.void(types.int64), generate


@intrinsic
def open_arena(_typing: Any) -> Any:
    """Return an empty arena, which lives on the caller's stack."""

    def generate(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        arena = cgutils.alloca_once(builder, _WORD, size=ARENA_WORDS)
        for slot in range(ARENA_WORDS):
            builder.store(_WORD(0), builder.gep(arena, [_WORD(slot)]))
        return arena

    return types.CPointer(types.int64)(), generate


@kernel
def reserve(arena: Pointer, start: int, size: int) -> None:
    """Give an arena some memory of the caller's."""
    arena[_NEXT], arena[_END] = start, start + size


@kernel
def _take_words(arena: Pointer, count: int) -> Any:
    start = (arena[_NEXT] + _CACHE_LINE) & -_CACHE_LINE
    if start + 8 * count + _CACHE_LINE <= arena[_END]:
        arena[_NEXT] = start + 8 * count
        return start
    block = malloc(8 * count + 2 * _CACHE_LINE)
    if block == 0:
        arena[_EXHAUSTED] = 1
        return 0
    integers_at(block)[0] = arena[_LAST_BLOCK]
    arena[_LAST_BLOCK] = block
    return (block + _CACHE_LINE) & -_CACHE_LINE


@kernel
def take_floats(arena: Pointer, count: int) -> Pointer:
    """Return `count` uninitialised floats that start on a cache line."""
    return floats_at(_take_words(arena, count))


@kernel
def take_integers(arena: Pointer, count: int) -> Pointer:
    """Return `count` uninitialised integers that start on a cache line."""
    return integers_at(_take_words(arena, count))


@kernel
def exhausted(arena: Pointer) -> bool:
    """Tell whether any request failed, in which case no array of the arena may be touched."""
    return bool(arena[_EXHAUSTED])


@kernel
def mark(arena: Pointer) -> tuple[int, int]:
    """Return how far the arena has come, for `release`."""
    return arena[_LAST_BLOCK], arena[_NEXT]


@kernel
def release(arena: Pointer, since: tuple[int, int]) -> None:
    """Free what was taken after a mark."""
    while arena[_LAST_BLOCK] != since[0]:
        block = arena[_LAST_BLOCK]
        arena[_LAST_BLOCK] = integers_at(block)[0]
        free(block)
    arena[_NEXT] = since[1]


@kernel
def close_arena(arena: Pointer) -> None:
    """Free everything that was taken from the heap. The arena can then be used again."""
    release(arena, (0, arena[_NEXT]))
    arena[_EXHAUSTED] = 0


@kernel
def fill(target: Pointer, count: int, value: float) -> None:
    """Set `count` elements to one value."""
    for i in range(count):
        target[i] = value


@kernel
def copy(target: Pointer, source: Pointer, count: int) -> None:
    """Copy `count` elements."""
    for i in range(count):
        target[i] = source[i]


@intrinsic
def split(_typing: Any, block: Any, _length: Any, parts: Any) -> Any:
    """Return the starts of a constant number of consecutive arrays of one length."""
    if not isinstance(parts, types.IntegerLiteral):
        return None
    result = types.UniTuple(block, parts.literal_value)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        offsets = (builder.mul(args[1], _WORD(i)) for i in range(result.count))
        return context.make_tuple(builder, result, [builder.gep(args[0], [i]) for i in offsets])

    return result(block, types.int64, parts), generate
