"""Products with the mask matrix A, which is never formed.

Row k of A marks the atoms that contain conjunct k. So Ax is read off the superset sums of x, and
A'p is the subset sums of p scattered to its conjuncts: n 2^(n-1) additions either way.
"""

from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    load,
    minimum,
    store,
    subset_minima_within,
    subset_sums_within,
    superset_sums_within,
)
from pg_quotsel.kernels.primitives.memory import fill


@kernel
def _add_across_bits(values: Pointer, size: int, towards_subsets: bool) -> None:
    """Sum along every bit that tells vectors apart, two bits to each pass over memory."""
    bit = WIDTH
    while 4 * bit <= size:
        first, step = (3 * bit, -bit) if towards_subsets else (0, bit)
        for block in range(first, size, 4 * bit):
            for vector in range(bit // WIDTH):
                i = block + vector * WIDTH
                a, c = load(values, i), load(values, i + 2 * step)
                b = load(values, i + step) + a
                store(values, i + step, b)
                store(values, i + 2 * step, c + a)
                store(values, i + 3 * step, load(values, i + 3 * step) + c + b)
        bit *= 4
    if bit < size:
        source, target = (bit, 0) if towards_subsets else (0, bit)
        for i in range(0, bit, WIDTH):
            store(values, target + i, load(values, target + i) + load(values, source + i))


@kernel
def superset_sums(values: Pointer, size: int) -> None:
    """Turn atom masses into the selectivity of every conjunct. `size` is 2^n, at least 8."""
    for i in range(0, size, WIDTH):
        store(values, i, superset_sums_within(load(values, i)))
    _add_across_bits(values, size, True)


@kernel
def subset_sums(values: Pointer, size: int) -> None:
    """Give each atom the sum over the conjuncts that it contains. `size` is 2^n, at least 8."""
    for i in range(0, size, WIDTH):
        store(values, i, subset_sums_within(load(values, i)))
    _add_across_bits(values, size, False)


@kernel
def subset_minima(values: Pointer, size: int) -> None:
    """Give each atom the least value of the conjuncts that it contains."""
    for i in range(0, size, WIDTH):
        store(values, i, subset_minima_within(load(values, i)))
    bit = WIDTH
    while bit < size:
        for block in range(0, size, 2 * bit):
            for i in range(block, block + bit, WIDTH):
                store(values, i + bit, minimum(load(values, i + bit), load(values, i)))
        bit *= 2


@kernel
def transposed_product(
    result: Pointer, size: int, masks: Pointer, values: Pointer, count: int
) -> None:
    """Set result = A'values, for the rows `masks`."""
    fill(result, size, 0.0)
    for k in range(count):
        result[masks[k]] += values[k]
    subset_sums(result, size)
