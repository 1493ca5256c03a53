"""Named layouts for raw memory, like the structs of C.

    class Pair(Record):
        rows: float
        column: int

In a kernel, `pair = record_at(Pair, pointer, i)` is the i-th such record in the memory, and
`pair.rows` reads or writes its field in place. A field is a number, `Lanes` or a pointer.

A NamedTuple names several arrays of one length, which `take_arrays` allocates together.
"""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model, typeof_impl

from pg_quotsel.kernels.primitives.entry import Pointer, intrinsic
from pg_quotsel.kernels.primitives.lanes import LANES, WIDTH, Lanes
from pg_quotsel.kernels.primitives.memory import take_floats

_WORD_BYTES = 8
_FIELD_TYPES: dict[object, Any] = {float: types.float64, int: types.int64, Lanes: LANES}

# Pointers that name their elements. To `take_arrays`, a plain one is to 64-bit floats.
Floats: TypeAlias = Annotated[Pointer, types.float64]
Integers: TypeAlias = Annotated[Pointer, types.int64]
Int32s: TypeAlias = Annotated[Pointer, types.int32]
Float32s: TypeAlias = Annotated[Pointer, types.float32]


class _Layout(type):
    """The class of every record class, by which Numba recognises one."""

    numba_type: Any


class Record(metaclass=_Layout):
    """A subclass's annotations are its fields, in order and without padding."""

    words: ClassVar[int]

    def __init_subclass__(cls) -> None:
        fields, offset = [], 0
        for name, annotation in cls.__annotations__.items():
            kind = _FIELD_TYPES.get(annotation) or types.CPointer(annotation.__metadata__[0])
            fields.append((name, {"type": kind, "offset": _WORD_BYTES * offset}))
            offset += WIDTH if kind == LANES else 1
        cls.words = offset
        cls.numba_type = _RecordType(fields, _WORD_BYTES * offset, aligned=False)


class _RecordType(types.Record):  # type: ignore[misc]
    """NumPy has no type for lanes, so to it a record is only so many bytes."""

    @property
    def dtype(self) -> Any:
        return np.dtype((np.void, self.size))

    def can_convert_to(self, _typing: Any, _other: Any) -> None:
        return None


register_model(_RecordType)(models.RecordModel)
typeof_impl.register(_Layout)(lambda layout, _context: types.TypeRef(layout.numba_type))

Fields = TypeVar("Fields", bound=Record)
Arrays = TypeVar("Arrays")

if TYPE_CHECKING:

    def record_at(layout: type[Fields], pointer: Pointer, index: int) -> Fields: ...
    def local_record(layout: type[Fields]) -> Fields: ...
    def words_in(layout: type[Record]) -> int: ...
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
    def words_in(_typing, layout):
        """Return a record's size in words of 64 bits."""
        words = layout.instance_type.size // _WORD_BYTES
        return types.int64(layout), lambda *_: ir.IntType(64)(words)

    @intrinsic
    def take_arrays(_typing, arena, layout, _length):
        """Return a NamedTuple of uninitialised arrays, each of that length."""
        fields = layout.instance_class.__annotations__.values()
        kinds = [types.CPointer(getattr(f, "__metadata__", [types.float64])[0]) for f in fields]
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
