"""The entry points of the maximum-entropy fit, which merge the facts and prepare the prior."""

import math

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra.transforms import subset_sums, superset_sums
from pg_quotsel.kernels.primitives.elementary import log
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import WIDTH, if_less, load, padded, store
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    close_arena,
    copy,
    exhausted,
    fill,
    integers_at,
    open_arena,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.solvers.entropy import dual_newton
from pg_quotsel.solvers.entropy.dual_newton import Dual
from pg_quotsel.solvers.problems.facts import (
    Facts,
    assign_rows,
    check_facts,
    mark_excluded_atoms,
    too_many_for_newton,
    weight_of,
)

_DEFAULT_LIMIT = 500
# The logarithm of zero, kept finite so that no sum becomes NaN.
_IMPOSSIBLE = -1e300
# The default prior leaves this much to the negation of a predicate that is said always to hold.
_LEAST_NEGATION = 1e-12


@kernel
def _merge_facts(facts: Facts, row_of: Pointer, dual: Dual) -> None:
    """Replace the facts on each conjunct by their weighted geometric mean, which is equivalent."""
    for k in range(facts.length):
        if row_of[k] > 0:
            b = max(facts.selectivities[k], codes.SMALLEST_SELECTIVITY)
            dual.softness[row_of[k]] += weight_of(facts, k)
            dual.log_b[row_of[k]] += weight_of(facts, k) * math.log(b)
    for j in range(1, dual.rows):
        dual.log_b[j] /= dual.softness[j]
        dual.softness[j] = 1.0 / dual.softness[j] if address_of(facts.weights) != 0 else 0.0


@kernel
def _set_prior(dual: Dual, prior: Pointer, atoms: int) -> None:
    """Take the logarithm of the given prior, or else of independence."""
    fill(dual.log_prior, dual.size, 0.0)
    if address_of(prior) != 0:
        copy(dual.log_prior, prior, atoms)
        for i in range(0, dual.size, WIDTH):
            mass = load(dual.log_prior, i)
            store(dual.log_prior, i, if_less(mass, 1e-300, _IMPOSSIBLE, log(mass)))
        return
    for j in range(1, dual.rows):
        if dual.masks[j] & (dual.masks[j] - 1) == 0:
            negation = max(-math.expm1(dual.log_b[j]), _LEAST_NEGATION)
            dual.log_prior[dual.masks[j]] = dual.log_b[j] - math.log(negation)
    subset_sums(dual.log_prior, dual.size)


@kernel
def _restrict_support(dual: Dual, excluded: Pointer, atoms: int) -> bool:
    """Empty the excluded atoms, and give up the facts that have none left. Tell if any remain."""
    for i in range(dual.size):
        allowed = (i < atoms) & (excluded[i] == 0.0) & (dual.log_prior[i] > _IMPOSSIBLE)
        dual.log_prior[i] = dual.log_prior[i] if allowed else _IMPOSSIBLE
        dual.sums[i] = allowed
    superset_sums(dual.sums, dual.size)
    for j in range(1, dual.rows):
        if dual.sums[dual.masks[j]] == 0.0:
            dual.log_b[j] = _IMPOSSIBLE
    return bool(dual.sums[0] > 0.0)


@kernel
def _judge_exact(
    facts: Facts, selectivities: Pointer, status: int, tolerance: float, report: Pointer
) -> int:
    """Hold an exact fit to every fact as it was given, merged or dropped though it may be."""
    worst = 1.0
    for k in range(facts.length):
        b, s = facts.selectivities[k], selectivities[facts.conjuncts[k]]
        if b != s:
            b = max(b, codes.SMALLEST_SELECTIVITY) if b > 0.0 else 0.0
            worst = max(worst, b / s, s / b)
    report[codes.GAP] = math.log(worst)
    if report[codes.GAP] <= tolerance:
        return codes.CONVERGED
    # Converged without fitting them all: two facts on one conjunct differ, or one was dropped.
    return codes.INFEASIBLE if status == codes.CONVERGED else status


@kernel
def _fit(
    arena: Pointer,
    facts: Facts,
    atoms: int,
    prior: Pointer,
    tolerance: float,
    limit: int,
    selectivities: Pointer,
    masses: Pointer,
    multipliers: Pointer,
    report: Pointer,
    watch: Pointer,
) -> int:
    size = max(atoms, WIDTH)
    row_of, masks = split(take_integers(arena, 2 * facts.length + 1), facts.length, 2)
    log_prior, sums, excluded = split(take_floats(arena, 3 * size), size, 3)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    rows = assign_rows(facts, row_of, masks, sums)
    if too_many_for_newton(rows, report):
        return codes.TOO_MANY_CONJUNCTS
    order = padded(rows)
    by_row = take_floats(arena, (10 + order) * order)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    fill(by_row, 10 * order, 0.0)
    dual = Dual((0, 0), size, rows, order, masks, log_prior, sums, *split(by_row, order, 11))
    fill(dual.s, order, 1.0)
    _merge_facts(facts, row_of, dual)
    mark_excluded_atoms(facts, excluded, sums, size)
    interrupted(watch)
    _set_prior(dual, prior, atoms)
    interrupted(watch)
    if not _restrict_support(dual, excluded, atoms):
        return codes.INTERRUPTED if interrupted(watch) else codes.EMPTY_PRIOR
    warm = address_of(multipliers) != 0
    for k in range(facts.length if warm else 0):
        if row_of[k] > 0 and abs(multipliers[k]) < 1e15:
            dual.lam[row_of[k]] = multipliers[k]

    status = dual_newton.solve(dual, tolerance, limit, report, watch)
    for k in range(facts.length if warm else 0):
        multipliers[k] = dual.lam[row_of[k]]
    mass = sums[0]
    for i in range(atoms):
        selectivities[i] = sums[i] / mass
    if address_of(masses) != 0:
        dual_newton.weigh_atoms(dual, watch)
        for i in range(atoms):
            masses[i] = sums[i] / mass
    if interrupted(watch):
        return codes.INTERRUPTED
    if address_of(facts.weights) == 0:
        return _judge_exact(facts, selectivities, status, tolerance, report)
    return status


@entry_point("i64*", "f64*", "f64*", "i64", "i64", "f64*", "f64", "i64", *["f64*"] * 4, "i64*")
def fit_entropy(
    conjuncts: Pointer,
    given: Pointer,
    weights: Pointer,
    count: int,
    predicates: int,
    prior: Pointer,
    tolerance: float,
    limit: int,
    selectivities: Pointer,
    masses: Pointer,
    multipliers: Pointer,
    report: Pointer,
    watch: Pointer,
) -> int:
    """Write the selectivity of each of the 2^predicates conjuncts, and return the status.

    Null weights make the facts exact, and a null prior is independence. Unless null, `masses`
    receives the atoms, and `multipliers` holds that of each fact's conjunct: the start, and then
    the solution.
    """
    facts, atoms = Facts(conjuncts, given, weights, count), 1 << predicates
    status = check_facts(facts, atoms - 1, report)
    if status != 0:
        return status
    for i in range(atoms if address_of(prior) != 0 else 0):
        if not 0.0 <= prior[i] <= 1e300:
            report[codes.DETAIL] = i
            return codes.BAD_PRIOR
    arena, limit = open_arena(), limit if limit >= 0 else _DEFAULT_LIMIT
    solution = selectivities, masses, multipliers
    status = _fit(arena, facts, atoms, prior, tolerance, limit, *solution, report, watch)
    close_arena(arena)
    return status


@entry_point("i64", "i64", "f64*", "i64", "f64", "i64", "f64*", "i64*")
def fit_entropy_by_callbacks(
    measure: int, form_gram: int, by_row: Pointer, rows: int, tolerance: float, limit: int,
    report: Pointer, watch: Pointer,
) -> int:  # fmt: skip
    """Fit with the caller's own A. `by_row` holds the arrays of `Dual` from `log_b` on."""
    arrays, limit = split(by_row, padded(rows), 11), limit if limit >= 0 else _DEFAULT_LIMIT
    # Row 0 of s is the total mass, which is all that is read of `sums`.
    s = arrays[5]
    dual = Dual((measure, form_gram), 0, rows, padded(rows), integers_at(0), s, s, *arrays)
    return dual_newton.solve(dual, tolerance, limit, report, watch)
