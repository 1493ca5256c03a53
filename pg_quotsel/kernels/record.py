"""Named layouts for raw memory, like the structs of C. The planning path imports this module.

    class Pair(Record):
        rows: float
        column: int

Python packs one with `bytes(Pair(2.5, 1))`, unpacks some with `Pair.read`, and sees some in place
with `Pair.at`. A kernel reads and writes them in place too: see `primitives.records`.
"""

import ctypes
from struct import Struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, ClassVar, Self, TypeAlias

    Lanes: TypeAlias = Any
    Floats: TypeAlias = Any
    Float32s: TypeAlias = Any
    Integers: TypeAlias = Any
    Int32s: TypeAlias = Any
    Bytes: TypeAlias = Any
else:
    # Besides a float or an int, a field is eight floats, or a pointer to these elements.
    Lanes, Floats, Float32s, Integers, Int32s, Bytes = (
        type(name, (), {}) for name in ("lanes", "float64", "float32", "int64", "int32", "uint8")
    )

_FORMATS = {"float": "d", "int": "q", "lanes": "64s"}


class Layout(type):
    """The class of every record class, by which Numba recognises one."""


class Record(metaclass=Layout):
    """A subclass's annotations are its fields, in order and without padding."""

    kinds: "ClassVar[dict[str, str]]"
    form: "ClassVar[Struct]"
    _structure: "ClassVar[Any]"

    def __init_subclass__(cls) -> None:
        cls.kinds = {name: kind.__name__ for name, kind in cls.__annotations__.items()}
        cls.form = Struct("=" + "".join(_FORMATS.get(kind, "Q") for kind in cls.kinds.values()))
        cls._structure = None

    def __init__(self, *values: object, **named: object) -> None:
        self.__dict__.update(zip(self.kinds, values, strict=False), **named)

    def __bytes__(self) -> bytes:
        return self.form.pack(*[self.__dict__.get(name, 0) for name in self.kinds])

    @classmethod
    def read(cls, data: "Any", offset: int = 0, count: int = 1) -> "list[Self]":
        """Return copies of so many records, from a byte offset on."""
        size = cls.form.size
        return [cls(*cls.form.unpack_from(data, offset + i * size)) for i in range(count)]

    @classmethod
    def at(cls, address: int, count: int = 1) -> "list[Self]":
        """Return views of so many records in memory. A field that is a pointer is its address."""
        if cls._structure is None:
            kinds = {"float": ctypes.c_double}
            fields = [(name, kinds.get(kind, ctypes.c_int64)) for name, kind in cls.kinds.items()]
            cls._structure = type(cls.__name__, (ctypes.Structure,), {"_fields_": fields})
        size = cls.form.size
        return list(map(cls._structure.from_address, range(address, address + count * size, size)))
