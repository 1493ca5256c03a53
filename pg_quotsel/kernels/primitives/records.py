"""The layouts of `kernels.record` inside a kernel.

`pair = record_at(Pair, pointer, i)` is the i-th such record in the memory, and `pair.rows` reads or
writes its field in place. A NamedTuple of pointers names several arrays of one length, which
`take_arrays` allocates together.
"""

import functools
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model, typeof_impl

from pg_quotsel.kernels.primitives.entry import Pointer, intrinsic
from pg_quotsel.kernels.primitives.lanes import LANES, WIDTH
from pg_quotsel.kernels.primitives.memory import take_floats
from pg_quotsel.kernels.record import Layout, Record

_WORD_BYTES = 8
# A plain `Pointer` is Any, and is taken to point to floats.
_TYPES = {"float": types.float64, "int": types.int64, "lanes": LANES}
_TYPES["Any"] = types.CPointer(types.float64)


class RecordType(types.Record):  # type: ignore[misc]
    """NumPy has no type for lanes, so to it a record is only so many bytes."""

    @property
    def dtype(self) -> Any:
        return np.dtype((np.void, self.size))

    def can_convert_to(self, _typing: Any, _other: Any) -> None:
        return None


def _numba_type(kind: str) -> Any:
    return _TYPES.get(kind) or types.CPointer(getattr(types, kind))


@functools.cache
def record_type(layout: type[Record], kind: type = RecordType) -> Any:
    fields, offset = [], 0
    for name, its_kind in layout.kinds.items():
        fields.append((name, {"type": _numba_type(its_kind), "offset": offset}))
        offset += _WORD_BYTES * (WIDTH if its_kind == "lanes" else 1)
    return kind(fields, offset, aligned=False)


register_model(RecordType)(models.RecordModel)
typeof_impl.register(Layout)(lambda layout, _context: types.TypeRef(record_type(layout)))

Fields = TypeVar("Fields", bound=Record)
Arrays = TypeVar("Arrays")

if TYPE_CHECKING:

    def record_at(layout: type[Fields], pointer: Pointer, index: int) -> Fields: ...
    def local_record(layout: type[Fields]) -> Fields: ...
    def take_arrays(arena: Pointer, layout: type[Arrays], length: int) -> Arrays: ...

else:

    @intrinsic
    def record_at(_typing, layout, pointer, _index):
        """Return record `index` of the array that starts at the pointer."""
        result = layout.instance_type

        def generate(context, builder, _signature, args):
            return builder.gep(builder.bitcast(args[1], context.get_value_type(result)), [args[2]])

        return result(layout, pointer, types.int64), generate

    @intrinsic
    def local_record(_typing, layout):
        """Return a record of zeros, which lives on the caller's stack."""
        result = layout.instance_type

        def generate(context, builder, _signature, _args):
            kind = ir.ArrayType(ir.IntType(64), result.size // _WORD_BYTES)
            space = cgutils.alloca_once(builder, kind, zfill=True)
            return builder.bitcast(space, context.get_value_type(result))

        return result(layout), generate

    @intrinsic
    def take_arrays(_typing, arena, layout, _length):
        """Return a NamedTuple of uninitialised arrays, each of that length."""
        fields = layout.instance_class.__annotations__.values()
        kinds = [_numba_type(field.__name__) for field in fields]
        result = types.BaseTuple.from_types(kinds, layout.instance_class)

        def generate(context, builder, _signature, args):
            word, count = ir.IntType(64), len(kinds)
            block = context.compile_internal(
                builder,
                lambda arena, length: take_floats(arena, count * length),
                types.CPointer(types.float64)(arena, types.int64),
                [args[0], args[2]],
            )
            starts = [builder.gep(block, [builder.mul(args[2], word(i))]) for i in range(count)]
            typed = map(builder.bitcast, starts, map(context.get_value_type, kinds))
            return context.make_tuple(builder, result, list(typed))

        return result(arena, layout, types.int64), generate
