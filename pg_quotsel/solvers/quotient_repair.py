"""Q1 and Qinf repair of facts on masks, one problem at a time or in batches."""

import operator
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pg_quotsel.errors import InvalidInput
from pg_quotsel.kernels import codes
from pg_quotsel.native.arguments import (
    Facts,
    address,
    predicate_count,
    stopping_rule,
    whole_number,
)
from pg_quotsel.native.library import WATCH, kernel
from pg_quotsel.native.solve import DEFAULT_TOLERANCE, run_repair
from pg_quotsel.solvers.mask_facts import Floats, numeric_array, packed_facts, starting_vector

Norm = Literal["q1", "qinf"]
Algorithm = Literal["auto", "pdhg", "interior_point"]

_NORMS = {"q1": codes.Q1, "qinf": codes.QINF}
_ALGORITHMS = {"auto": codes.AUTO, "pdhg": codes.PDHG, "interior_point": codes.INTERIOR_POINT}
# Several chunks for each thread even out problems of unequal difficulty.
_CHUNKS_PER_THREAD = 8


@dataclass(frozen=True, eq=False)
class QuotientRepair:
    """Consistent selectivities whose objective is certified within 1 + gap of the least."""

    repaired: Floats
    predicates: tuple[int, ...]  # the bits that the facts mention
    atoms: Floats  # a distribution that gives `repaired`; bit i of an index is predicates[i]
    multipliers: Floats  # by fact: the dual point behind the gap
    objective: float
    status: str
    gap: float
    iterations: int


@dataclass(frozen=True, eq=False)
class QuotientRepairs:
    """The repairs of a batch, with one row or entry for each problem."""

    repaired: Floats
    objective: Floats
    status: NDArray[np.str_]
    gap: Floats
    iterations: NDArray[np.int64]


def _code(table: dict[str, int], name: str, kind: str) -> int:
    if not isinstance(name, str) or name not in table:
        raise InvalidInput(f"unknown {kind} {name!r}: use one of {', '.join(table)}")
    return table[name]


def _weight_scale(
    norm: Norm, conjuncts: ArrayLike, selectivities: ArrayLike, weights: ArrayLike | None
) -> Floats:
    """Return what the kernel divided Q1 by: the largest weight of a fact that counts."""
    if norm != "q1" or weights is None:
        return np.ones(())
    counted = np.not_equal(conjuncts, 0) & np.greater(selectivities, 0)
    return np.asarray(np.where(counted, weights, 0.0).max(axis=-1, initial=0.0))


def repair_quotients(
    conjuncts: ArrayLike,
    selectivities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    norm: Norm = "q1",
    algorithm: Algorithm = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    start: QuotientRepair | None = None,
) -> QuotientRepair:
    """Return the consistent selectivities nearest to the given ones in quotient error.

    "q1" minimises sum(w q), and "qinf" minimises 1 + max(w (q - 1)) / max(w). `start` is an earlier
    result for the same conjuncts, from which PDHGMp goes on.
    """
    facts = packed_facts(conjuncts, selectivities, weights)
    choices = _code(_NORMS, norm, "norm"), _code(_ALGORITHMS, algorithm, "algorithm")
    # A negative conjunct is left for the kernel to refuse.
    used = max(reduce(operator.or_, facts.conjuncts, 0), 0)
    predicates = tuple(bit for bit in range(used.bit_length()) if used >> bit & 1)
    size = 1 << predicate_count(len(predicates))
    atoms = starting_vector(start.atoms if start else None, size, "atoms")
    multipliers = starting_vector(
        start.multipliers if start else None, len(facts.conjuncts), "facts"
    )
    solution = atoms.ctypes.data, multipliers.ctypes.data, start is not None
    result, objective = run_repair(
        facts, *choices, stopping_rule(tolerance, max_iterations), solution
    )
    return QuotientRepair(
        np.asarray(result.repaired),
        predicates,
        atoms,
        multipliers,
        objective * float(_weight_scale(norm, conjuncts, selectivities, weights)),
        result.status,
        result.gap,
        result.iterations,
    )


def repair_quotients_batch(
    conjuncts: ArrayLike,
    selectivities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    norm: Norm = "q1",
    algorithm: Algorithm = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    threads: int | None = None,
) -> QuotientRepairs:
    """Repair each row of `selectivities`, all on the same conjuncts. The weights broadcast.

    `threads` is by default the number of CPUs that this process may use, and changes no result.
    """
    given = np.ascontiguousarray(numeric_array(selectivities, "selectivities", 2), np.float64)
    problems, count = given.shape
    masks = packed_facts(conjuncts, np.zeros(count), None).conjuncts
    by_row = _weights_by_row(weights, given.shape)
    settings = (_code(_NORMS, norm, "norm"), _code(_ALGORITHMS, algorithm, "algorithm"))
    rule = stopping_rule(tolerance, max_iterations)
    threads = len(os.sched_getaffinity(0)) if threads is None else whole_number(threads, "threads")
    if threads == 0:
        raise InvalidInput("threads must be at least 1, not 0")
    repaired, reports = np.empty_like(given), np.zeros((problems, codes.REPORT_LENGTH))
    statuses = np.zeros(problems, np.int64)
    solve = kernel("repair_quotients")
    inputs, row_weights, outputs, row_reports = map(
        _row_addresses, (given, by_row, repaired, reports)
    )

    def solve_rows(rows: range) -> None:
        # The kernel runs without the GIL, so this loop must do little else.
        for row in rows:
            statuses[row] = status = solve(
                address(masks), inputs[row], row_weights[row], count, *settings, *rule,
                outputs[row], None, None, 0, row_reports[row], WATCH,
            )  # fmt: skip
            if status < 0:
                error = Facts(masks, given[row].tolist(), by_row[row].tolist()).refusal(
                    status, reports[row].tolist()
                )
                raise (
                    type(error)(f"problem {row}: {error}")
                    if isinstance(error, InvalidInput)
                    else error
                )

    if threads == 1:
        solve_rows(range(problems))
    else:
        length = 1 + problems // (threads * _CHUNKS_PER_THREAD)
        chunks = (range(problems)[first : first + length] for first in range(0, problems, length))
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(solve_rows, chunks))
    return QuotientRepairs(
        repaired,
        reports[:, codes.OBJECTIVE] * _weight_scale(norm, masks, given, by_row),
        np.array(codes.STATUS_NAMES)[statuses],
        reports[:, codes.GAP],
        reports[:, codes.ITERATIONS].astype(np.int64),
    )


def _weights_by_row(weights: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    """Return a view of that shape whose rows are contiguous."""
    if weights is None:
        weights = np.ones(shape[1])
    try:
        rows = np.atleast_2d(np.asarray(weights, np.float64))
        rows = np.ascontiguousarray(np.broadcast_to(rows, (len(rows), shape[1])))
        return np.broadcast_to(rows, shape)
    except (TypeError, ValueError) as error:
        raise InvalidInput(
            f"the weights do not fit selectivities of shape {shape}: {error}"
        ) from None


def _row_addresses(matrix: Floats) -> list[int]:
    first, stride = matrix.ctypes.data, matrix.strides[0]
    return [first + row * stride for row in range(len(matrix))]
