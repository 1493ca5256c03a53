"""Checking an operator's arguments, and broadcasting a compiled loop over them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pg_quotsel.checks import refuse_masked
from pg_quotsel.errors import InvalidInput

Floats = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(loop: Function) -> Function:
    """Compile a loop over arrays when it is first called."""
    return cast(Function, numba.njit(error_model="numpy", nogil=True)(loop))


def real(values: ArrayLike, name: str) -> Floats:
    """Return the values as an array of floats."""
    refuse_masked(values, name)
    try:
        result = np.asarray(values)
    except ValueError as error:
        raise InvalidInput(f"{name} must form an array: {error}") from None
    if result.dtype.kind not in "biuf":
        raise InvalidInput(f"{name} must be real, not {result.dtype}")
    return result.astype(np.float64, copy=False)


def _require(values: Floats, good: NDArray[np.bool_], name: str, wanted: str) -> Floats:
    if not good.all():
        raise InvalidInput(f"{name} must be {wanted}, not {values[~good].flat[0]}")
    return values


def finite(values: ArrayLike, name: str) -> Floats:
    """Return the values as finite floats."""
    result = real(values, name)
    return _require(result, np.isfinite(result), name, "finite")


def positive(values: ArrayLike, name: str) -> Floats:
    """Return the values as finite floats above zero."""
    result = finite(values, name)
    return _require(result, result > 0.0, name, "positive")


def nonnegative(values: ArrayLike, name: str) -> Floats:
    """Return the values as finite floats from zero up."""
    result = finite(values, name)
    return _require(result, result >= 0.0, name, "zero or more")


def one_number(check: Callable[[ArrayLike, str], Floats], value: ArrayLike, name: str) -> float:
    """Return a single value that passes one of the checks above."""
    if check(value, name).ndim:
        raise InvalidInput(f"{name} must be one number, not {value!r}")
    return float(check(value, name))


def broadcast(*arrays: Floats) -> tuple[Floats, ...]:
    """Return views of one shape."""
    try:
        return tuple(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise InvalidInput(f"the shapes {shapes} do not broadcast") from None


def apply(loop: Callable[..., Floats], *arrays: Floats) -> tuple[Floats, ...]:
    """Broadcast a loop that maps a row for each argument to a row for each result.

    Scalars give scalars. An element with an argument that is not finite gives NaN.
    """
    stacked = np.array(broadcast(*arrays))
    shape, rows = stacked.shape[1:], stacked.reshape(len(arrays), -1)
    undefined = ~np.isfinite(rows).all(axis=0)
    rows[:, undefined] = 1.0
    results = loop(rows)
    results[:, undefined] = np.nan
    return tuple(result.reshape(shape)[()] for result in results)
