"""Named layouts for raw memory, like the structs of C. The planning path imports this module.

    class Pair(Record):
        rows: float
        column: int

Python packs one with `bytes(Pair(2.5, 1))`, and unpacks some with `Pair.read`. A kernel reads and
writes them in place: see `primitives.records`.
"""

from struct import Struct, pack, unpack

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Annotated as Annotated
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

    class Annotated:
        """`Annotated[list[float], 16]` is an array, and `Annotated[bytes, 16]` one of characters.

        Only messages have them. Importing the real one would slow each connection down.
        """

        def __class_getitem__(cls, arguments):
            kind, length = arguments
            return Array(getattr(kind, "__args__", [kind])[0], length)


_FORMATS = {"float": "d", "int": "q", "lanes": "64s"}


class Array:
    """A field of `length` numbers, records or bytes."""

    __name__ = "array"

    def __init__(self, element: "Any", length: int) -> None:
        self.element, self.length = element, length
        self.size: int = length * ({float: 8, int: 8, bytes: 1}.get(element) or element.form.size)

    def pack(self, value: "Any") -> bytes:
        if self.element in (float, int):
            return pack(f"={len(value)}{_FORMATS[self.element.__name__]}", *value)
        return bytes(value) if self.element is bytes else b"".join(map(bytes, value))

    def unpack(self, data: bytes) -> "Any":
        if self.element in (float, int):
            return list(unpack(f"={self.length}{_FORMATS[self.element.__name__]}", data))
        return data if self.element is bytes else self.element.read(data, 0, self.length)


class Layout(type):
    """The class of every record class, by which Numba recognises one."""


class Record(metaclass=Layout):
    """A subclass's annotations are its fields, in order and without padding."""

    kinds: "ClassVar[dict[str, str]]"
    arrays: "ClassVar[dict[str, Array]]"
    form: "ClassVar[Struct]"

    def __init_subclass__(cls) -> None:
        fields = cls.__annotations__
        cls.kinds = {name: kind.__name__ for name, kind in fields.items()}
        cls.arrays = {name: kind for name, kind in fields.items() if isinstance(kind, Array)}
        formats = {name: _FORMATS.get(kind, "Q") for name, kind in cls.kinds.items()}
        formats.update({name: f"{array.size}s" for name, array in cls.arrays.items()})
        cls.form = Struct("=" + "".join(formats.values()))

    def __init__(self, *values: object, **named: object) -> None:
        self.__dict__.update(zip(self.kinds, values, strict=False), **named)

    def __bytes__(self) -> bytes:
        values = self.__dict__
        if self.arrays:
            values = values | {n: a.pack(values.get(n, ())) for n, a in self.arrays.items()}
        return self.form.pack(*[values.get(name, 0) for name in self.kinds])

    @classmethod
    def read(cls, data: "Any", offset: int = 0, count: int = 1) -> "list[Self]":
        """Return copies of so many records, from a byte offset on."""
        size = cls.form.size
        records = [cls(*cls.form.unpack_from(data, offset + i * size)) for i in range(count)]
        for name, array in cls.arrays.items():
            for record in records:
                setattr(record, name, array.unpack(getattr(record, name)))
        return records
