"""The matrices that the first-order solvers take: dense, sparse, or implied by masks."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, svds

from pg_quotsel.arrays import Floats, finite, numeric_array
from pg_quotsel.errors import InvalidInput
from pg_quotsel.kernels.algebra.transforms import subset_minima, subset_sums, superset_sums
from pg_quotsel.kernels.primitives.lanes import WIDTH
from pg_quotsel.kernels.primitives.memory import floats_at
from pg_quotsel.operators.elementwise import compiled
from pg_quotsel.solvers.arguments import predicate_count

# A Matrix, a two-dimensional array, or a SciPy sparse matrix.
MatrixLike: TypeAlias = Any

_SUPERSET_SUMS, _SUBSET_SUMS, _SUBSET_MINIMA = range(3)


class Matrix(ABC):
    """What the solvers need of a matrix A."""

    shape: tuple[int, int]

    @abstractmethod
    def __matmul__(self, x: Floats) -> Floats:
        """Return Ax."""

    @abstractmethod
    def transposed_times(self, p: Floats) -> Floats:
        """Return A'p."""

    @abstractmethod
    def __abs__(self) -> "Matrix":
        """Return the matrix of the entries' magnitudes."""

    @abstractmethod
    def column_maxima(self, row_factors: Floats) -> Floats:
        """Return each column's largest magnitude, after scaling the rows by positive factors."""

    @abstractmethod
    def gram(self, x: Floats) -> Floats:
        """Return A diag(x) A'."""

    def row_ranges(self) -> tuple[Floats, Floats]:
        """Return numbers between which each row's entries lie."""
        return np.zeros(self.shape[0]), np.ones(self.shape[0])

    def norm(self) -> float:
        """Return the largest singular value."""
        maxima = self.column_maxima(np.ones(self.shape[0]))
        # The Lanczos iteration refuses a single row, a single column and the zero matrix.
        if self.shape[0] == 1 or not maxima.any():
            return float(np.linalg.norm(maxima))
        if self.shape[1] == 1:
            return float(np.linalg.norm(self @ np.ones(1)))
        operator = LinearOperator(
            self.shape,
            lambda x: self @ x.ravel(),
            lambda p: self.transposed_times(p.ravel()),
            dtype=np.float64,
        )
        start = np.random.default_rng(0).normal(size=min(self.shape))
        return float(svds(operator, k=1, v0=start, return_singular_vectors=False)[0])

    def vector(self, values: Floats, axis: int, name: str) -> Floats:
        """Return the values if there is one for each row (axis 0) or each column (axis 1)."""
        if values.shape != (self.shape[axis],):
            raise InvalidInput(f"{name} has shape {values.shape}, and the matrix {self.shape}")
        return values


class StoredMatrix(Matrix):
    """A matrix whose entries are in a NumPy or SciPy array."""

    def __init__(self, entries: Any) -> None:
        self.shape = entries.shape
        self.entries, self._transposed = entries, entries.T

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(self.entries @ x)

    def transposed_times(self, p: Floats) -> Floats:
        return np.asarray(self._transposed @ p)

    def __abs__(self) -> Matrix:
        return StoredMatrix(abs(self.entries))

    def column_maxima(self, row_factors: Floats) -> Floats:
        return _dense(abs(self._transposed * row_factors).max(axis=1)).ravel()

    def gram(self, x: Floats) -> Floats:
        return _dense((self.entries * x) @ self._transposed)

    def row_ranges(self) -> tuple[Floats, Floats]:
        return _dense(self.entries.min(axis=1)).ravel(), _dense(self.entries.max(axis=1)).ravel()


def _dense(entries: Any) -> Floats:
    return np.asarray(entries.toarray() if sparse.issparse(entries) else entries)


@compiled
def _transform(values: Floats, kind: int) -> Floats:
    start = floats_at(np.int64(values.ctypes.data))
    if kind == _SUPERSET_SUMS:
        superset_sums(start, len(values))
    elif kind == _SUBSET_SUMS:
        subset_sums(start, len(values))
    else:
        subset_minima(start, len(values))
    return values


class MaskMatrix(Matrix):
    """The matrix, never formed, whose row k marks the atoms that contain conjunct k.

    It has a column for each of the 2^predicates atoms, atom 0 included.
    """

    def __init__(self, conjuncts: ArrayLike, predicates: int | None = None) -> None:
        masks = numeric_array(conjuncts, "conjuncts", 1, "iu")
        highest = int(masks.max(initial=0))
        atoms = 1 << predicate_count(highest.bit_length() if predicates is None else predicates)
        if masks.min(initial=0) < 0 or highest >= atoms:
            raise InvalidInput(f"conjunct {masks[(masks < 0) | (masks >= atoms)][0]} is no atom")
        self.shape = (len(masks), atoms)
        self._masks, self._size = masks.astype(np.intp), max(atoms, WIDTH)

    def _selectivities(self, x: Floats) -> Floats:
        masses = np.zeros(self._size)
        masses[: self.shape[1]] = x
        return _transform(masses, _SUPERSET_SUMS)

    def __matmul__(self, x: Floats) -> Floats:
        return self._selectivities(x)[self._masks]

    def transposed_times(self, p: Floats) -> Floats:
        by_conjunct = np.bincount(self._masks, p, self._size).astype(np.float64, copy=False)
        return _transform(by_conjunct, _SUBSET_SUMS)[: self.shape[1]]

    def __abs__(self) -> Matrix:
        return self

    def column_maxima(self, row_factors: Floats) -> Floats:
        negated = np.zeros(self._size)
        np.minimum.at(negated, self._masks, -row_factors)
        return -_transform(negated, _SUBSET_MINIMA)[: self.shape[1]]

    def gram(self, x: Floats) -> Floats:
        return np.take(self._selectivities(x), np.bitwise_or.outer(self._masks, self._masks))


def as_matrix(matrix: MatrixLike) -> Matrix:
    """Check a caller's matrix."""
    if sparse.issparse(matrix):
        finite(sparse.csr_array(matrix).data, "the matrix")
        checked: Matrix = StoredMatrix(sparse.csr_array(matrix, dtype=np.float64))
    else:
        checked = (
            matrix if isinstance(matrix, Matrix) else StoredMatrix(finite(matrix, "the matrix"))
        )
    if len(checked.shape) != 2 or 0 in checked.shape:
        raise InvalidInput(f"the matrix needs rows and columns, not the shape {checked.shape}")
    return checked
