"""The building blocks, each called through a compiled probe."""

import numba
import numpy as np
import pytest

from pg_quotsel.kernels.algebra import cholesky, transforms
from pg_quotsel.kernels.primitives import elementary
from pg_quotsel.kernels.primitives.lanes import WIDTH, load, store
from pg_quotsel.kernels.primitives.memory import floats_at, integers_at
from pg_quotsel.native.library import WATCH
from tests.mathematics.mask_problems import mask_matrix


@numba.njit
def exp_and_log(first, second, count):
    for i in range(0, count, WIDTH):
        store(floats_at(first), i, elementary.exp(load(floats_at(first), i)))
        store(floats_at(second), i, elementary.log(load(floats_at(second), i)))


@numba.njit
def transform_each(supersets, subsets, minima, size):
    transforms.superset_sums(floats_at(supersets), size)
    transforms.subset_sums(floats_at(subsets), size)
    transforms.subset_minima(floats_at(minima), size)


@numba.njit
def factor_and_solve(matrix, pivots, vector, order, watch):
    cholesky.factor(floats_at(matrix), order, floats_at(pivots), integers_at(watch))
    cholesky.solve(floats_at(matrix), order, floats_at(pivots), floats_at(vector))


def addresses(*arrays):
    return [array.ctypes.data for array in arrays]


def test_exp_and_log_are_accurate_over_their_ranges():
    rng = np.random.default_rng(0)
    exponents = rng.uniform(-600, 600, 8000)
    numbers = np.concatenate([10 ** rng.uniform(-307, 307, 4000), rng.uniform(0.5, 2, 4000)])
    exponents[:2], numbers[0] = (0, -1e300), 1
    powers, logarithms = exponents.copy(), numbers.copy()
    exp_and_log(*addresses(powers, logarithms), 8000)
    np.testing.assert_allclose(powers, np.exp(exponents), rtol=1e-15)
    np.testing.assert_allclose(logarithms, np.log(numbers), rtol=1e-15)


@pytest.mark.parametrize("predicates", range(3, 10))
def test_transforms_match_the_explicit_matrix(predicates):
    size = 1 << predicates
    values, matrix = np.random.default_rng(0).random(size), mask_matrix(predicates, range(size))
    supersets, subsets, minima = results = np.tile(values, (3, 1))
    transform_each(*addresses(*results), size)
    np.testing.assert_allclose(supersets, matrix @ values, rtol=1e-13)
    np.testing.assert_allclose(subsets, values @ matrix, rtol=1e-13)
    np.testing.assert_array_equal(minima, np.where(matrix.T, values, 1).min(axis=1))


@pytest.mark.parametrize("order", [8, 16, 72])
@pytest.mark.parametrize("singular", [False, True])
def test_cholesky_solves_badly_scaled_systems(order, singular):
    rng = np.random.default_rng(order)
    root = rng.normal(size=(order, 2 * order))
    if singular:
        root[5] = root[2]
    scale = 10 ** rng.uniform(-20, 20, order)
    matrix = root @ root.T * np.outer(scale, scale)
    wanted = matrix @ (rng.normal(size=order) / scale)
    upper, pivots, solution = np.triu(matrix), np.empty(order), wanted.copy()
    factor_and_solve(*addresses(upper, pivots, solution), order, WATCH)
    np.testing.assert_allclose(matrix @ solution / scale, wanted / scale, atol=1e-10)
