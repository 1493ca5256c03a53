"""Q1 and Qinf repair of facts on masks, one problem at a time or in batches."""

import operator
import os
from array import array
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pg_quotsel.arrays import Floats, numeric_array
from pg_quotsel.checks import DEFAULT_TOLERANCE, one_of, refuse_masked, stopping_rule, whole_number
from pg_quotsel.errors import InvalidInput
from pg_quotsel.kernels import codes
from pg_quotsel.solvers.arguments import Facts, predicate_count
from pg_quotsel.solvers.cpu_repair import minimise_quotients
from pg_quotsel.solvers.mask_facts import packed_facts, starting_vector
from pg_quotsel.solvers.methods import AUTO, QUOTIENT_METHODS, Method, algorithm_for
from pg_quotsel.solvers.repair import labelled
from pg_quotsel.solvers.results import Repair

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
    algorithm: str


@dataclass(frozen=True, eq=False)
class QuotientRepairs:
    """The repairs of a batch, with one row or entry for each problem."""

    repaired: Floats
    objective: Floats
    status: NDArray[np.str_]
    gap: Floats
    iterations: NDArray[np.int64]
    algorithm: NDArray[np.str_]


def _method(method: str | None, norm: str | None) -> Method:
    """Return the method that either of the two names for the argument gives."""
    if norm is None:
        return one_of(QUOTIENT_METHODS, "q1" if method is None else method, "method")
    if method not in (None, norm):
        raise InvalidInput(f"method {method!r} and norm {norm!r} differ: give one of them")
    return one_of(QUOTIENT_METHODS, norm, "norm")


def _weight_scale(
    method: Method, conjuncts: ArrayLike, selectivities: ArrayLike, weights: ArrayLike | None
) -> Floats:
    """Return what the kernel divided Q1 by: the largest weight of a fact that counts."""
    if method.norm != codes.Q1 or weights is None:
        return np.ones(())
    counted = np.not_equal(conjuncts, 0) & np.greater(selectivities, 0)
    return np.asarray(np.where(counted, weights, 0.0).max(axis=-1, initial=0.0))


def repair_quotients(
    conjuncts: ArrayLike,
    selectivities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    method: str | None = None,
    norm: str | None = None,
    algorithm: str = AUTO,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    start: QuotientRepair | None = None,
) -> QuotientRepair:
    """Return the consistent selectivities nearest to the given ones in quotient error.

    The method "q1", which is the default, minimises sum(w q), and "qinf" minimises
    1 + max(w (q - 1)) / max(w). `norm` is another name for `method`. `start` is an earlier result
    for the same conjuncts, from which PDHGMp goes on.
    """
    facts = packed_facts(conjuncts, selectivities, weights)
    chosen, rule = _method(method, norm), stopping_rule(tolerance, max_iterations)
    # A negative conjunct is left for the kernel to refuse.
    used = max(reduce(operator.or_, facts.conjuncts, 0), 0)
    predicates = tuple(bit for bit in range(used.bit_length()) if used >> bit & 1)
    size = 1 << predicate_count(len(predicates))
    atoms = starting_vector(start.atoms if start else None, size, "atoms")
    multipliers = starting_vector(
        start.multipliers if start else None, len(facts.conjuncts), "facts"
    )
    result, objective = minimise_quotients(
        facts, chosen, algorithm_for(chosen, algorithm), rule, (atoms, multipliers, bool(start))
    )
    return QuotientRepair(
        np.asarray(result.repaired),
        predicates,
        np.asarray(atoms),
        np.asarray(multipliers),
        objective * float(_weight_scale(chosen, conjuncts, selectivities, weights)),
        result.status,
        result.gap,
        result.iterations,
        result.algorithm,
    )


def repair_quotients_batch(
    conjuncts: ArrayLike,
    selectivities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    method: str | None = None,
    norm: str | None = None,
    algorithm: str = AUTO,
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
    chosen, rule = _method(method, norm), stopping_rule(tolerance, max_iterations)
    algorithm = algorithm_for(chosen, algorithm)
    threads = len(os.sched_getaffinity(0)) if threads is None else whole_number(threads, "threads")
    if threads == 0:
        raise InvalidInput("threads must be at least 1, not 0")

    def solve_rows(rows: range) -> list[tuple[Repair, float]]:
        # The kernels run without the GIL.
        solved = []
        for row in rows:
            facts = Facts(
                masks, array("d", given[row].tobytes()), array("d", by_row[row].tobytes())
            )
            solved.append(labelled(row, minimise_quotients, facts, chosen, algorithm, rule))
        return solved

    if threads == 1:
        solved = solve_rows(range(problems))
    else:
        length = 1 + problems // (threads * _CHUNKS_PER_THREAD)
        chunks = (range(problems)[first : first + length] for first in range(0, problems, length))
        with ThreadPoolExecutor(threads) as pool:
            solved = [pair for chunk in pool.map(solve_rows, chunks) for pair in chunk]
    results, objectives = [result for result, _ in solved], [value for _, value in solved]
    return QuotientRepairs(
        np.array([result.repaired for result in results]).reshape(given.shape),
        np.array(objectives) * _weight_scale(chosen, masks, given, by_row),
        np.array([result.status for result in results], np.str_),
        np.array([result.gap for result in results]),
        np.array([result.iterations for result in results], np.int64),
        np.array([result.algorithm for result in results], np.str_),
    )


def _weights_by_row(weights: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    """Return a view of that shape whose rows are contiguous."""
    if weights is None:
        weights = np.ones(shape[1])
    refuse_masked(weights, "weights")
    try:
        rows = np.atleast_2d(np.asarray(weights, np.float64))
        rows = np.ascontiguousarray(np.broadcast_to(rows, (len(rows), shape[1])))
        return np.broadcast_to(rows, shape)
    except (TypeError, ValueError) as error:
        raise InvalidInput(
            f"the weights do not fit selectivities of shape {shape}: {error}"
        ) from None
