"""Checks of the arguments that become NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pg_quotsel.checks import refuse_masked
from pg_quotsel.errors import InvalidInput

Floats = NDArray[np.float64]


def numeric_array(
    values: ArrayLike, name: str, dimensions: int | None, kinds: str = "iuf"
) -> NDArray[Any]:
    """Return the values as an array of one of NumPy's kinds, with that many dimensions or any."""
    refuse_masked(values, name)
    try:
        result = np.asarray(values)
    except ValueError as error:
        raise InvalidInput(f"{name} must form an array: {error}") from None
    if result.size and result.dtype.kind not in kinds:
        wanted = "real numbers" if "f" in kinds else "integers"
        raise InvalidInput(f"{name} must be {wanted}, not {result.dtype}")
    if dimensions not in (None, result.ndim):
        raise InvalidInput(f"{name} must have {dimensions} dimension(s), not shape {result.shape}")
    return result


def real(values: ArrayLike, name: str) -> Floats:
    """Return the values as an array of floats."""
    return numeric_array(values, name, None, "biuf").astype(np.float64, copy=False)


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
