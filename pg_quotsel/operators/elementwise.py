"""Broadcasting a compiled loop over an operator's arguments."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from pg_quotsel.arrays import Floats, broadcast

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(loop: Function) -> Function:
    """Compile a loop over arrays when it is first called."""
    return cast(Function, numba.njit(error_model="numpy", nogil=True)(loop))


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
