"""Reading a synopsis in place. Its offsets and sizes have been checked, its contents have not."""

from typing import Any

from numba import types

from pg_quotsel.kernels.primitives.entry import Pointer, intrinsic, kernel
from pg_quotsel.kernels.primitives.memory import advance, integers_at, pointer_cast
from pg_quotsel.kernels.synopsis import layout

bytes_at = pointer_cast(types.uint8)
shorts_at = pointer_cast(types.uint16)
words_at = pointer_cast(types.uint32)


@intrinsic
def count_bits(_typing: Any, _word: Any) -> Any:
    """Return how many bits of an integer are set."""
    return types.int64(types.int64), lambda _c, builder, _s, args: builder.ctpop(args[0])


@intrinsic
def leading_zeros(_typing: Any, _word: Any) -> Any:
    """Return how many of an integer's highest bits are clear."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


@kernel
def header_of(synopsis: int) -> Pointer:
    return integers_at(synopsis + layout.PREAMBLE_BYTES)


@kernel
def column_of(synopsis: int, index: int) -> Pointer:
    return advance(header_of(synopsis), layout.HEADER_WORDS + index * layout.COLUMN_WORDS)


@kernel
def pair_of(synopsis: int, index: int) -> Pointer:
    first_pair = column_of(synopsis, header_of(synopsis)[layout.COLUMN_COUNT])
    return advance(first_pair, index * layout.PAIR_WORDS)
