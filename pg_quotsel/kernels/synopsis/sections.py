"""Reading a synopsis in place. Its offsets and sizes have been checked, its contents have not."""

from typing import Any

from numba import types

from pg_quotsel.kernels.layout import PREAMBLE_BYTES, Column, Header, Pair
from pg_quotsel.kernels.primitives.entry import intrinsic, kernel
from pg_quotsel.kernels.primitives.memory import pointer_cast
from pg_quotsel.kernels.primitives.records import record_at

_COLUMNS_START, _COLUMN_BYTES = PREAMBLE_BYTES + Header.form.size, Column.form.size

bytes_at = pointer_cast(types.uint8)
shorts_at = pointer_cast(types.uint16)
float32s_at = pointer_cast(types.float32)
int32s_at = pointer_cast(types.int32)
words_at = pointer_cast(types.uint32)


@intrinsic
def leading_zeros(_typing: Any, _word: Any) -> Any:
    """Return how many of an integer's highest bits are clear."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


@kernel
def header_of(synopsis: int) -> Header:
    return record_at(Header, bytes_at(synopsis + PREAMBLE_BYTES), 0)


@kernel
def column_of(synopsis: int, index: int) -> Column:
    return record_at(Column, bytes_at(synopsis + _COLUMNS_START), index)


@kernel
def pair_of(synopsis: int, index: int) -> Pair:
    start = _COLUMNS_START + header_of(synopsis).column_count * _COLUMN_BYTES
    return record_at(Pair, bytes_at(synopsis + start), index)
