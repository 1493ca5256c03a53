"""The repair and the fit as cone programmes, and three general solvers for them."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import ecos
import numpy as np
import scs
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]


class Conic(NamedTuple):
    """Minimise cost'v with rhs - matrix v in the cones. The first variables are atoms / scale."""

    cost: Floats
    matrix: Any
    rhs: Floats
    zeros: int
    nonnegatives: int
    second_order: int  # cones of three entries
    exponential: int
    scale: Floats


def incidence(predicates: int, conjuncts: list[int]) -> NDArray[np.bool_]:
    """Return the matrix A."""
    masks = np.array(conjuncts)[:, None]
    return np.asarray(np.arange(1 << predicates) & masks == masks)


def column_scale(contains: NDArray[np.bool_], given: Floats) -> Floats:
    """Return the scale that gives each column a largest entry of 1, once rows are divided by b."""
    return np.asarray(np.where(contains, given[:, None], 1.0).min(axis=0))


def _interleave(*blocks: Any) -> Any:
    """Stack blocks of equal height so that their k-th rows form the k-th cone."""
    stacked = sparse.vstack(blocks, format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(len(blocks), -1).T.ravel()]


def _variables(*counts: int) -> list[Any]:
    """Return the matrices that pick out each group of variables."""
    identity, ends = sparse.eye_array(sum(counts), format="csr"), np.cumsum(counts)
    return [identity[end - count : end] for count, end in zip(counts, ends, strict=True)]


def _scaled_rows(contains: NDArray[np.bool_], given: Floats, scale: Floats) -> tuple[Any, Any]:
    return sparse.csr_array(scale[None, :]), sparse.csr_array(contains * scale / given[:, None])


def repair_model(contains: NDArray[np.bool_], given: Floats, scale: Floats, norm: str) -> Conic:
    """Return the repair, with t >= u and t u >= 1 for each scaled fact u."""
    facts, atoms = contains.shape
    v, u, level = _variables(atoms, facts, facts if norm == "q1" else 1)
    t = level if norm == "q1" else sparse.vstack([level] * facts)
    mass, rows = _scaled_rows(contains, given, scale)
    matrix = sparse.vstack([mass @ v, rows @ v - u, -v, u - t, -_interleave(t + u, t - u, 0 * u)])
    rhs = np.concatenate([[1.0], np.zeros(2 * facts + atoms), np.tile([0.0, 0.0, 2.0], facts)])
    return Conic(level.sum(axis=0), matrix, rhs, 1 + facts, atoms + facts, facts, 0, scale)


def entropy_model(
    contains: NDArray[np.bool_], given: Floats, scale: Floats, prior: Floats, weights: Floats | None
) -> Conic:
    """Return the fit, where (-e, v, 1) in the exponential cone says that e >= v log v."""
    facts, atoms = contains.shape
    soft = 0 if weights is None else facts
    v, u, atom_terms, fact_terms = _variables(atoms, soft, atoms, soft)
    mass, rows = _scaled_rows(contains, given, scale)
    cost = scale @ atom_terms + scale * np.log(scale / prior) @ v
    if weights is not None:
        cost += weights * given @ (fact_terms - u)
    terms, arguments = sparse.vstack([atom_terms, fact_terms]), sparse.vstack([v, u])
    cones = _interleave(terms, -arguments, 0 * terms)
    matrix = sparse.vstack([mass @ v, rows @ v - u if soft else rows @ v, cones])
    rhs = np.concatenate([[1.0], np.full(facts, float(not soft)), np.tile([0, 0, 1], atoms + soft)])
    return Conic(cost, matrix, rhs, 1 + facts, 0, 0, atoms + soft, scale)


def _compressed(matrix: Any) -> Any:
    result = sparse.csc_matrix(matrix)
    result.eliminate_zeros()
    result.sort_indices()
    return result


def _timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return solve(), time.process_time() - start


def run_clarabel(model: Conic, tolerance: float, time_limit: float) -> tuple[Floats, float]:
    """Return the solution, and the CPU time without the setup."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, time_limit, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    cones = [clarabel.ZeroConeT(model.zeros), clarabel.NonnegativeConeT(model.nonnegatives)]
    cones += [clarabel.SecondOrderConeT(3)] * model.second_order
    cones += [clarabel.ExponentialConeT()] * model.exponential
    quadratic = sparse.csc_matrix((len(model.cost),) * 2)
    matrix = _compressed(model.matrix)
    solver = clarabel.DefaultSolver(quadratic, model.cost, matrix, model.rhs, cones, settings)
    solution, seconds = _timed(solver.solve)
    return np.array(solution.x), seconds


def run_ecos(model: Conic, tolerance: float, _time_limit: float) -> tuple[Floats, float]:
    """Return the solution, and ECOS's own solve time, or the call's CPU time if that is less."""
    order = np.arange(model.zeros, len(model.rhs))
    # ECOS has the last two entries of an exponential cone the other way round.
    triples = order[len(order) - 3 * model.exponential :].reshape(-1, 3)
    triples[:, 1:] = triples[:, :0:-1].copy()
    rows = sparse.csr_matrix(model.matrix)
    cones = {"l": model.nonnegatives, "q": [3] * model.second_order, "e": model.exponential}
    conic = _compressed(rows[order]), model.rhs[order], cones
    equalities = _compressed(rows[: model.zeros]), model.rhs[: model.zeros]
    options = dict.fromkeys(("abstol", "reltol", "feastol"), tolerance)
    solution, seconds = _timed(
        lambda: ecos.solve(model.cost, *conic, *equalities, verbose=False, **options)
    )
    return solution["x"], min(solution["info"]["timing"]["tsolve"], seconds)


def run_scs(model: Conic, tolerance: float, time_limit: float) -> tuple[Floats, float]:
    """Return the solution, and the CPU time without the setup and its factorisation."""
    solver = scs.SCS(
        {"A": _compressed(model.matrix), "b": model.rhs, "c": model.cost},
        {
            "z": model.zeros,
            "l": model.nonnegatives,
            "q": [3] * model.second_order,
            "ep": model.exponential,
        },
        eps_abs=tolerance,
        eps_rel=tolerance,
        time_limit_secs=time_limit,
        verbose=False,
    )
    solution, seconds = _timed(solver.solve)
    return solution["x"], seconds


RIVALS = {"Clarabel": run_clarabel, "ECOS": run_ecos, "SCS": run_scs}
