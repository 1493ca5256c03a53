"""Proving that a problem on a stored matrix has no solution, by Farkas's lemma.

A proof is a combination p of the rows with A'p <= 0. HiGHS looks for one, but its tolerances are
absolute, so each is checked here against the sizes of its own terms. A problem is thus never called
infeasible because its entries are small.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pg_quotsel.arrays import Floats
from pg_quotsel.solvers.matrix.matrices import Matrix, StoredMatrix

# A sum that cancels to this share of its terms is 0. Any less would reject proofs for rounding.
_ROUNDING = 1e-14
# What HiGHS may leave in place of a 0, once the entries are near 1.
_NOISE = 1e-9
# More rounds undo a bad scaling along longer chains of sparse rows, at two products each.
_SCALING_ROUNDS = 20
# HiGHS cannot be cancelled. After this many seconds the question is left open.
_TIME_LIMIT = 10.0


def _equilibrated(entries: Any) -> Any:
    """Scale the rows and columns to geometric means near 1, exactly, by powers of two."""
    scaled = sparse.coo_array(entries, copy=True)
    scaled.eliminate_zeros()
    fractions, exponents = np.frexp(scaled.data)
    for index in scaled.coords * _SCALING_ROUNDS:
        means = np.bincount(index, exponents) / np.maximum(np.bincount(index), 1)
        exponents -= np.rint(means).astype(exponents.dtype)[index]
    scaled.data = np.ldexp(fractions, exponents)
    return scaled.tocsr()


def _find_proof(rows: Any, gains: Floats, lowest: float | None) -> Floats:
    """Return the p >= lowest with gains'p = 1 whose A'p is furthest below 0, or else zeros."""
    from scipy.optimize import linprog  # Slow to import, and most matrices never need it.

    count, columns = rows.shape
    found = linprog(
        np.append(np.zeros(count), 1.0),
        sparse.hstack([rows.T, np.full((columns, 1), -1.0)]),
        np.zeros(columns),
        [np.append(gains, 0.0)],
        [1.0],
        bounds=[(lowest, None)] * count + [(-1.0, None)],
        options={"presolve": False, "time_limit": _TIME_LIMIT},
    )
    if not found.success or found.fun > _NOISE:
        return np.zeros(count)
    p: Floats = found.x[:-1]
    p[np.abs(p) < _NOISE * np.abs(p).max()] = 0.0
    # One step of refinement takes the sums that should vanish down to rounding error.
    tight = rows[p != 0.0][:, p @ rows > -_NOISE * (np.abs(p) @ abs(rows))].T
    p[p != 0.0] -= lsqr(tight, tight @ p[p != 0.0], atol=1e-6, btol=1e-6)[0]
    holds = (p @ rows <= _ROUNDING * (np.abs(p) @ abs(rows))).all()
    return p if holds and (lowest is None or p.min() >= lowest) else np.zeros(count)


def zero_rows(matrix: Matrix) -> Iterator[NDArray[np.bool_]]:
    """Yield growing sets of rows in which no x >= 0 with Ax >= 0 is positive, easy ones first."""
    if not isinstance(matrix, StoredMatrix):
        return
    entries = matrix.entries
    zero, signed = (entries > 0.0).sum(axis=1) == 0, (entries < 0.0).sum(axis=1) > 0
    yield zero
    while signed.any() and not zero.all() and entries.sum(axis=1).min() <= 0.0:
        # If the signed rows can be positive, a trace of every atom makes the others so too.
        rows = signed | zero.any()
        found = _find_proof(_equilibrated(entries[rows]), 1.0 * ~zero[rows], 0.0) > 0.0
        if not (found & ~zero[rows]).any():
            return
        zero[rows] |= found
        yield zero


def always_negative(matrix: Matrix) -> bool:
    """Tell whether every distribution x makes some row of Ax negative."""
    if not isinstance(matrix, StoredMatrix) or matrix.entries.sum(axis=1).min() >= 0.0:
        return False
    rows = _equilibrated(matrix.entries[(matrix.entries < 0.0).sum(axis=1) > 0])
    p = _find_proof(rows, np.ones(rows.shape[0]), 0.0)
    return bool((p @ rows < -_ROUNDING * (p @ abs(rows))).all())


def out_of_reach(matrix: StoredMatrix, b: Floats) -> bool:
    """Tell whether no x >= 0 has Ax = b."""
    both = _equilibrated(sparse.hstack([sparse.coo_array(matrix.entries), b[:, np.newaxis]]))
    b = both[:, [-1]].toarray().ravel()
    p = _find_proof(both[:, :-1], b, None)
    return bool(p @ b > _ROUNDING * (np.abs(p) @ np.abs(b)))
