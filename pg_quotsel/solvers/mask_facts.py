"""Packing NumPy arrays of facts on masks for the kernels."""

from array import array

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats, numeric_array
from pg_quotsel.errors import InvalidInput
from pg_quotsel.solvers.arguments import Facts, zeros


def packed_floats(values: ArrayLike, name: str) -> "array[float]":
    """Return a vector as a C array, without a loop in Python."""
    return array("d", numeric_array(values, name, 1).astype(np.float64, copy=False).tobytes())


def packed_facts(
    conjuncts: ArrayLike, selectivities: ArrayLike, weights: ArrayLike | None
) -> Facts:
    """Return vectors of one length as the kernels take them."""
    return Facts(
        numeric_array(conjuncts, "conjuncts", 1, "iu").tolist(),
        packed_floats(selectivities, "selectivities"),
        None if weights is None else packed_floats(weights, "weights"),
    )


def starting_vector(previous: Floats | None, length: int, name: str) -> "array[float]":
    """Return a copy of an earlier solution's vector for a kernel to overwrite, or else zeros."""
    if previous is None:
        return zeros(length)
    if previous.shape != (length,):
        raise InvalidInput(f"the start has {previous.size} {name}, and the problem has {length}")
    return packed_floats(previous, name)
