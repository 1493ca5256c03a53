"""Maximum entropy, exact and soft, by Newton's method on the dual.

The problem is to minimise KL(x | prior) + sum_k w_k KL((Ax)_k | b_k) over distributions x, where
KL(y | b) = y log(y / b) - y + b, and exact facts have w = infinity. Its solution is proportional to
prior * exp(A'lam), where lam minimises the convex function

    F(lam) = log Z(lam) + sum_k w_k b_k (exp(-lam_k / w_k) - 1).

The gradient of F is s - t, with s = Ax and t = b exp(-lam / w). Newton's method is applied to
log s = log t, which is nearly linear in lam, and treats a rare conjunct like a common one.
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels import cholesky, codes
from pg_quotsel.kernels.elementary import exp, log
from pg_quotsel.kernels.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.facts import Facts, assign_rows, check_facts, mark_excluded_atoms, weight_of
from pg_quotsel.kernels.interrupts import interrupted
from pg_quotsel.kernels.lanes import (
    WIDTH,
    absolute,
    if_less,
    largest,
    load,
    maximum,
    padded,
    spread,
    store,
    total,
)
from pg_quotsel.kernels.memory import (
    address_of,
    advance,
    close_arena,
    copy,
    exhausted,
    fill,
    open_arena,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.transforms import subset_sums, superset_sums, transposed_product

_IMPOSSIBLE = -1e300
_NEGLIGIBLE = 1e-40


class Model(NamedTuple):
    size: int
    rows: int
    order: int
    masks: Pointer
    log_prior: Pointer
    sums: Pointer
    log_b: Pointer
    softness: Pointer
    lam: Pointer
    trial: Pointer
    step: Pointer
    s: Pointer
    t: Pointer
    residual: Pointer
    pivots: Pointer
    matrix: Pointer


@kernel
def _evaluate(m: Model, lam: Pointer) -> tuple[float, float]:
    transposed_product(m.sums, m.size, m.masks, lam, m.rows)
    highest = spread(-math.inf)
    for i in range(0, m.size, WIDTH):
        exponent = load(m.sums, i) + load(m.log_prior, i)
        store(m.sums, i, exponent)
        highest = maximum(highest, exponent)
    shift = largest(highest)
    for i in range(0, m.size, WIDTH):
        store(m.sums, i, exp(load(m.sums, i) - shift))
    superset_sums(m.sums, m.size)
    for j in range(m.rows):
        m.s[j] = m.sums[m.masks[j]] / m.sums[0]
    squares, worst = spread(0.0), spread(0.0)
    for j in range(0, m.order, WIDTH):
        t = exp(load(m.log_b, j) - load(lam, j) * load(m.softness, j))
        r = log((load(m.s, j) + _NEGLIGIBLE) / (t + _NEGLIGIBLE))
        store(m.t, j, t)
        store(m.residual, j, r)
        squares += r * r
        worst = maximum(worst, absolute(r))
    return total(squares), largest(worst)


@kernel
def _newton(m: Model, tolerance: float, limit: int, report: Pointer, watch: Pointer) -> int:
    merit, worst = _evaluate(m, m.lam)
    for iteration in range(limit + 1):
        report[codes.ITERATIONS], report[codes.GAP] = iteration, worst
        if worst <= tolerance:
            return codes.CONVERGED
        if iteration == limit:
            break
        cholesky.gather_gram(m.matrix, m.order, m.sums, m.masks, m.rows)
        for j in range(m.rows):
            s, t = m.s[j] + _NEGLIGIBLE, m.t[j]
            m.matrix[j * m.order + j] += (
                m.sums[0] * s * (m.softness[j] * t / (t + _NEGLIGIBLE) + 1e-13)
            )
            m.step[j] = -m.sums[0] * s * m.residual[j]
        cholesky.factor(m.matrix, m.order, m.pivots, watch)
        cholesky.solve(m.matrix, m.order, m.pivots, m.step)
        m.step[0] = 0.0
        length = 1.0
        while True:
            if interrupted(watch):
                return codes.INTERRUPTED
            for j in range(m.order):
                m.trial[j] = m.lam[j] + length * m.step[j]
            trial_merit, worst = _evaluate(m, m.trial)
            if trial_merit < merit * (1.0 - 1e-4 * length):
                break
            length *= 0.5
            if length < 1e-14:
                _evaluate(m, m.lam)
                return codes.STALLED
        merit = trial_merit
        copy(m.lam, m.trial, m.order)
    return codes.ITERATION_LIMIT


@kernel
def _fit(arena, facts, predicates, prior, tolerance, limit, selectivities, report, watch):
    atoms = 1 << predicates
    size = max(atoms, WIDTH)
    row_of, masks = take_integers(arena, facts.length), take_integers(arena, facts.length + 1)
    log_prior, sums = take_floats(arena, size), take_floats(arena, size)
    excluded = take_floats(arena, size)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    rows = assign_rows(facts, row_of, masks, sums)
    if rows > codes.MAX_NEWTON_CONJUNCTS:
        report[codes.DETAIL] = rows - 1
        return codes.TOO_MANY_CONJUNCTS
    n = padded(rows)
    v = take_floats(arena, (9 + n) * n)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    fill(v, 9 * n, 0.0)
    m = Model(
        size,
        rows,
        n,
        masks,
        log_prior,
        sums,
        v,
        advance(v, n),
        advance(v, 2 * n),
        advance(v, 3 * n),
        advance(v, 4 * n),
        advance(v, 5 * n),
        advance(v, 6 * n),
        advance(v, 7 * n),
        advance(v, 8 * n),
        advance(v, 9 * n),
    )
    fill(m.s, n, 1.0)
    for k in range(facts.length):
        if row_of[k] > 0:
            m.softness[row_of[k]] += weight_of(facts, k)
            m.log_b[row_of[k]] += weight_of(facts, k) * math.log(facts.selectivities[k])
    for j in range(1, rows):
        m.log_b[j] /= m.softness[j]
        m.softness[j] = 1.0 / m.softness[j] if address_of(facts.weights) != 0 else 0.0
    mark_excluded_atoms(facts, excluded, sums, size)
    fill(log_prior, size, 0.0)
    if address_of(prior) != 0:
        copy(log_prior, prior, atoms)
        for i in range(0, size, WIDTH):
            mass = load(log_prior, i)
            store(log_prior, i, if_less(mass, 1e-300, _IMPOSSIBLE, log(mass)))
    else:
        for j in range(1, rows):
            if masks[j] & (masks[j] - 1) == 0:
                log_prior[masks[j]] = m.log_b[j] - math.log(max(-math.expm1(m.log_b[j]), 1e-12))
        subset_sums(log_prior, size)
    for i in range(size):
        if i >= atoms or excluded[i] > 0.0:
            log_prior[i] = _IMPOSSIBLE
    status = _newton(m, tolerance, limit, report, watch)
    for i in range(atoms):
        selectivities[i] = sums[i] / sums[0]
    return status


@entry_point(
    "i64*",
    "f64*",
    "f64*",
    "i64",
    "i64",
    "f64*",
    "f64",
    "i64",
    "f64*",
    "f64*",
    "i64",
    "f64*",
    "i64*",
)
def fit_entropy(
    conjuncts,
    given,
    weights,
    count,
    predicates,
    prior,
    tolerance,
    limit,
    selectivities,
    multipliers,
    warm,
    report,
    watch,
):
    facts = Facts(conjuncts, given, weights, count)
    status = check_facts(facts, (1 << predicates) - 1, report)
    if status == 0:
        arena = open_arena()
        status = _fit(
            arena, facts, predicates, prior, tolerance, limit, selectivities, report, watch
        )
        close_arena(arena)
    return status
