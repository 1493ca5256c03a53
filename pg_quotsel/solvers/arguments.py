"""Packing Python sequences for the kernels, and turning the kernels' refusals into errors.

The kernels check each value themselves, so good input pays for no loop in Python.
"""

from __future__ import annotations

import struct
from array import array
from functools import lru_cache

from pg_quotsel.checks import WHOLE_NUMBER, refuse_masked, whole_number
from pg_quotsel.errors import InvalidInput, TooLarge
from pg_quotsel.kernels import codes
from pg_quotsel.native import library

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

    from numpy.typing import NDArray

    Conjuncts = Sequence[int] | NDArray[Any]
    Numbers = Sequence[float] | NDArray[Any]

_WANTED = {"q": WHOLE_NUMBER, "d": "a number"}
_ZERO = array("d", [0.0])


def zeros(count: int) -> array[float]:
    """Return a C array for a kernel to fill."""
    return _ZERO * count


def like_input(values: Numbers, *given: object) -> Numbers:
    """Return the values as a NumPy array if anything that was given is one, or converts to one."""
    for each in given:
        if hasattr(each, "__array__"):
            import numpy  # Whoever made that array has paid for the import.

            return numpy.asarray(values)
    return values


@lru_cache(maxsize=64)
def _packer(typecode: str, count: int) -> Callable[..., bytes]:
    return struct.Struct(f"{count}{typecode}").pack


def pack(typecode: str, values: Any, name: str) -> array[Any]:
    """Return the values as a C array, or name the first that does not fit in one."""
    if type(values) is array and values.typecode == typecode:
        return values
    if type(values) is not list:
        if isinstance(values, (str, bytes, bytearray)) or not hasattr(values, "__len__"):
            raise InvalidInput(f"expected a sequence with each {name}, not {values!r}")
        refuse_masked(values, f"the {name} array")
    try:
        # This takes half the time of the array's own conversion.
        return array(typecode, _packer(typecode, len(values))(*values))
    except (TypeError, ValueError, OverflowError, struct.error) as error:
        for value in values if getattr(values, "ndim", 1) else ():
            try:
                array(typecode, [value])
            except (TypeError, ValueError, OverflowError):
                raise InvalidInput(f"{name} {value!r} is not {_WANTED[typecode]}") from None
        raise InvalidInput(f"expected a sequence with each {name}, not {values!r}") from error


def address(values: array[Any] | None) -> int:
    """Return the pointer argument for an array, or null for None."""
    return 0 if values is None else values.buffer_info()[0]


class Facts:
    """Facts as C arrays of one length. `weights` is None when none were given."""

    __slots__ = ("conjuncts", "selectivities", "weights")

    def __init__(
        self,
        conjuncts: Conjuncts,
        selectivities: Numbers,
        weights: Numbers | None = None,
    ) -> None:
        self.conjuncts: array[int] = pack("q", conjuncts, "conjunct")
        self.selectivities: array[float] = pack("d", selectivities, "selectivity")
        self.weights: array[float] | None = (
            None if weights is None else pack("d", weights, "weight")
        )
        count = len(self.conjuncts)
        if len(self.selectivities) != count:
            raise InvalidInput(f"{count} conjuncts but {len(self.selectivities)} selectivities")
        if self.weights is not None and len(self.weights) != count:
            raise InvalidInput(f"{count} conjuncts but {len(self.weights)} weights")
        if count > codes.MAX_FACTS:
            raise TooLarge(f"{count} facts are too many", detail=f"the limit is {codes.MAX_FACTS}")

    def pointers(self) -> tuple[int, int, int, int]:
        """Return the four arguments with which a solver's entry point begins."""
        start, count = self.conjuncts.buffer_info()
        return start, self.selectivities.buffer_info()[0], address(self.weights), count

    def distinct(self) -> int:
        """Return how many different conjuncts there are, apart from 0."""
        return len({*self.conjuncts, 0}) - 1

    def refusal(self, status: int, report: Sequence[float]) -> BaseException:
        """Return the exception for a kernel's negative status."""
        detail = int(report[codes.DETAIL])
        if status == codes.INTERRUPTED:
            return library.cancellation()
        if status == codes.BAD_CONJUNCT:
            conjunct = self.conjuncts[detail]
            fault = "is negative" if conjunct < 0 else "has a bit beyond the last predicate"
            return InvalidInput(f"conjunct {conjunct} {fault}")
        if status == codes.BAD_SELECTIVITY:
            return InvalidInput(f"selectivity {self.selectivities[detail]!r} is not in [0, 1]")
        if status == codes.BAD_WEIGHT and self.weights is not None:
            return InvalidInput(f"weight {self.weights[detail]!r} is not in [1e-30, 1e30]")
        if status == codes.TOO_MANY_PREDICATES:
            return too_many_predicates(detail)
        if status == codes.TOO_MANY_CONJUNCTS:
            return too_many_conjuncts(detail)
        return TooLarge("there is not enough memory for the solve")


def too_many_conjuncts(count: int) -> TooLarge:
    """Return the refusal of a matrix with this many rows to factor."""
    limit = codes.MAX_NEWTON_CONJUNCTS
    return TooLarge(f"{count} distinct conjuncts are too many", detail=f"the limit is {limit}")


def too_many_predicates(count: int) -> TooLarge:
    """Return the refusal of a problem with this many predicates."""
    return TooLarge(
        f"{count} predicates are too many", detail=f"the limit is {codes.MAX_PREDICATES}"
    )


def predicate_count(value: Any) -> int:
    """Return the value as a number of predicates that is within the limit."""
    count = whole_number(value, "the number of predicates")
    if count > codes.MAX_PREDICATES:
        raise too_many_predicates(count)
    return count
