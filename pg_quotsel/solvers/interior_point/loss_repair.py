"""The entry point for repair under a norm or a divergence, and for the bounds on a conjunct."""

import math

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra.divergences import Generator
from pg_quotsel.kernels.algebra.families import ABSOLUTE, POWER, SQUARED
from pg_quotsel.kernels.algebra.transforms import subset_sums
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import WIDTH, padded
from pg_quotsel.kernels.primitives.memory import (
    advance,
    close_arena,
    exhausted,
    fill,
    open_arena,
    take_floats,
    take_integers,
)
from pg_quotsel.solvers.interior_point.loss_barrier import Barrier, minimise
from pg_quotsel.solvers.interior_point.loss_terms import FIELDS, GIVEN, SCALE, Terms, record
from pg_quotsel.solvers.problems.facts import (
    Facts,
    assign_rows,
    check_facts,
    mark_excluded_atoms,
    too_many_for_newton,
    weight_of,
)

_DEFAULT_LIMIT = 500
_SMOOTH_DAMPING = 1e-12
# A linear programme has no curvature of its own, and needs more to get through degenerate optima.
_LINEAR_DAMPING = 1e-5


@kernel
def _rank_bits(conjunct: int, used: int) -> int:
    """Return the conjunct over the predicates in `used`, numbered from 0."""
    ranked, bit = 0, 1
    while conjunct != 0:
        lowest = used & -used
        if conjunct & lowest:
            ranked |= bit
            conjunct ^= lowest
        used, bit = used ^ lowest, 2 * bit
    return ranked


@kernel
def _count_bits(bits: int) -> int:
    count = 0
    while bits != 0:
        bits, count = bits & (bits - 1), count + 1
    return count


@kernel
def _start(s: Barrier, terms: Terms, excluded: Pointer) -> None:
    """Spread each fact over its atoms, and give an atom the harmonic sum of what it is offered."""
    fill(s.x, s.size, 0.0)
    s.x[0] = s.size
    for k in range(terms.length):
        mask = s.masks[terms.row_of[k]]
        s.x[mask] = max(s.x[mask], (s.size >> _count_bits(mask)) / record(terms, k)[GIVEN])
    subset_sums(s.x, s.size)
    mass = 0.0
    for i in range(s.size):
        s.x[i] = 0.0 if excluded[i] > 0.0 else 1.0 / s.x[i]
        mass += s.x[i]
    s.x[0] += 1.0 - mass
    interrupted(s.watch)


@kernel
def _list_terms(
    facts: Facts, row_of: Pointer, family: int, kept_rows: Pointer, out: Pointer, watch: Pointer
) -> int:
    """Fill in a record for each positive fact, and return their number."""
    kept = 0
    for k in range(facts.length):
        if row_of[k] > 0 and not interrupted(watch):
            fact = advance(out, kept * FIELDS)
            fill(fact, FIELDS, 0.0)
            b = max(facts.selectivities[k], codes.SMALLEST_SELECTIVITY)
            fact[GIVEN], fact[SCALE] = b, weight_of(facts, k) * (b * b if family == SQUARED else b)
            kept_rows[kept] = row_of[k]
            kept += 1
    return kept


@kernel
def _damping(facts: Facts, family: int) -> tuple[float, float]:
    """Return a damping that is shaped like the loss's own curvature, and far below it."""
    lightest = math.inf
    for k in range(facts.length):
        lightest = min(lightest, weight_of(facts, k))
    amount = lightest * (_LINEAR_DAMPING if family == ABSOLUTE else _SMOOTH_DAMPING)
    return (0.0, amount) if family == SQUARED else (amount, 0.0)


@kernel
def _solve(
    arena: Pointer,
    given: Facts,
    family: int,
    alpha: float,
    goal: tuple[int, float, float],
    rule: tuple[float, int],
    repaired: Pointer,
    report: Pointer,
    watch: Pointer,
) -> int:
    count, used = given.length, goal[0]
    for k in range(count):
        used |= given.conjuncts[k]
    if _count_bits(used) > codes.MAX_PREDICATES:
        report[codes.DETAIL] = _count_bits(used)
        return codes.TOO_MANY_PREDICATES
    size = max(1 << _count_bits(used), WIDTH)
    # A cache line between the arrays keeps them from competing for the same cache sets.
    n = size + WIDTH
    indices, atoms = take_integers(arena, 4 * count + 1), take_floats(arena, 6 * n)
    records = take_floats(arena, FIELDS * count)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    row_of, kept_rows = advance(indices, count), advance(indices, 2 * count)
    masks, excluded = advance(indices, 3 * count), advance(atoms, n)
    for k in range(count):
        if interrupted(watch):
            return codes.INTERRUPTED
        indices[k] = _rank_bits(given.conjuncts[k], used)
    facts = Facts(indices, given.selectivities, given.weights, count)
    rows = assign_rows(facts, row_of, masks, atoms)
    if too_many_for_newton(rows, report):
        return codes.TOO_MANY_CONJUNCTS
    order = padded(rows)
    by_row = take_floats(arena, (4 + order) * order)
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    mark_excluded_atoms(facts, excluded, atoms, size)
    # A squared difference is b² times the generator of chi-square.
    phi = Generator(POWER if family == SQUARED else family, alpha, math.copysign(1, alpha - 1), 1.0)
    kept = _list_terms(facts, row_of, family, kept_rows, records, watch)
    terms = Terms(phi, kept, kept_rows, records)
    damping = _damping(facts, family)
    s = Barrier(
        size, rows, order, _rank_bits(goal[0], used), goal[1], goal[2], damping, watch, masks,
        atoms, excluded, advance(atoms, 2 * n), advance(atoms, 3 * n), advance(atoms, 4 * n),
        advance(atoms, 5 * n), by_row, advance(by_row, order), advance(by_row, 2 * order),
        advance(by_row, 3 * order), advance(by_row, 4 * order),
    )  # fmt: skip
    _start(s, terms, excluded)
    status = minimise(s, terms, facts, rule, repaired, report)
    return codes.INTERRUPTED if interrupted(watch) else status


@entry_point(
    "i64*", "f64*", "f64*", "i64", "i64", "f64", "i64", "f64", "f64", "f64", "i64", "f64*", "f64*",
    "i64*",
)  # fmt: skip
def minimise_loss(
    conjuncts: Pointer,
    selectivities: Pointer,
    weights: Pointer,
    count: int,
    family: int,
    alpha: float,
    target: int,
    sign: float,
    yardstick: float,
    tolerance: float,
    limit: int,
    repaired: Pointer,
    report: Pointer,
    watch: Pointer,
) -> int:
    """Minimise the facts' loss plus `sign` times the selectivity of `target`."""
    facts = Facts(conjuncts, selectivities, weights, count)
    status = check_facts(facts, 2**63 - 1, report)
    if status == 0:
        arena, goal = open_arena(), (target, sign, yardstick)
        rule = tolerance, limit if limit >= 0 else _DEFAULT_LIMIT
        status = _solve(arena, facts, family, alpha, goal, rule, repaired, report, watch)
        close_arena(arena)
    return status
