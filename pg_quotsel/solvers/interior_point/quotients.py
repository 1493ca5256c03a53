"""Q1 and Qinf repair by a primal-dual interior-point method with Mehrotra's corrector.

A level t_k bounds the quotient of fact k by two conic constraints:

    t - u >= 0                  with the multiplier alpha
    [[t, 1], [1, u]] >= 0       with the multiplier [[a, c], [c, d]], which says that t u >= 1

Q1 minimises w't. Qinf minimises xi, with t = 1 + xi / w. The atoms x >= 0 have the multipliers z.
Eliminating all of these leaves A diag(x / z) A' plus a diagonal, with a row for each distinct
conjunct, and that matrix is read off one superset-sum transform. The 2 x 2 blocks use the HKM
direction, which is indifferent to t and u being orders of magnitude apart.
"""

from typing import NamedTuple

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra import cholesky
from pg_quotsel.kernels.algebra.transforms import superset_sums, transposed_product
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    Lanes,
    absolute,
    if_less,
    largest,
    load,
    maximum,
    padded,
    spread,
    sqrt,
    store,
    total,
)
from pg_quotsel.kernels.primitives.memory import advance, copy, exhausted, fill, split, take_floats
from pg_quotsel.solvers.problems.quotient import (
    Problem,
    known_bounds,
    least_cost,
    lower_bound,
    objective,
    record_gap,
    sum_by_row,
)

# The fields of a block of eight facts, as offsets: variables, their steps, and Newton terms.
T, U, ALPHA, A, C, D = range(0, 6 * WIDTH, WIDTH)
STEP = 6 * WIDTH
R_ALPHA, R_A, R_C, R_D, KAPPA, INVERSE_DET, INVERSE_H_TT, H_TU = range(
    12 * WIDTH, 20 * WIDTH, WIDTH
)
_FIELDS = 20

_BOUNDARY_FRACTION = 0.99
_CENTRING_LIMIT = 2
# Close to the optimum, this many iterations that improve neither bound mean rounding has won.
_PATIENCE = 10


class Atoms(NamedTuple):
    """Arrays with an entry for each atom."""

    x: Pointer
    z: Pointer
    dx: Pointer
    dz: Pointer
    inverse_z: Pointer  # 0 on excluded atoms, which so keep no mass
    infeasibility: Pointer  # A'p - z
    sums: Pointer


class Terms(NamedTuple):
    """Arrays with an entry for each fact, where dp = curvature du + offset + coupling dxi."""

    actual: Pointer  # the u that x really gives
    p: Pointer
    curvature: Pointer
    offset: Pointer
    coupling: Pointer
    du: Pointer
    blocks: Pointer  # _FIELDS entries for each fact


class System(NamedTuple):
    """The reduced Newton system, with a row for each distinct conjunct."""

    order: int
    compliance: Pointer  # 1 / curvature
    offset: Pointer
    coupling: Pointer  # divided by the curvature
    response: Pointer  # the solution for the coupling
    solution: Pointer
    pivots: Pointer
    matrix: Pointer


@kernel
def _start(problem: Problem, atoms: Atoms, terms: Terms) -> tuple[float, float]:
    """Set a well-centred first point. Return xi, and the multiplier of the total mass."""
    mass = spread(0.0)
    for i in range(0, problem.size, WIDTH):
        mass += load(problem.cap, i)
    inverse_mass = 1.0 / total(mass)
    for i in range(0, problem.size, WIDTH):
        store(atoms.x, i, load(problem.cap, i) * inverse_mass)
    _measure(problem, atoms, terms)
    value = objective(problem, terms.actual)
    mu = value / problem.facts
    for k in range(0, problem.facts, WIDTH):
        block = advance(terms.blocks, k * _FIELDS)
        u, w = load(terms.actual, k), load(problem.weight, k)
        if problem.norm == codes.Q1:
            t = maximum(u, 1.0 / u) + 2.0 * mu / w
        else:
            t = 1.0 + 2.0 * value / w
        dual = mu / (t * u - 1.0)
        store(block, T, t)
        store(block, U, u)
        store(block, ALPHA, mu / (t - u))
        store(block, A, dual * u)
        store(block, C, 0.0 - dual)
        store(block, D, dual * t)
    share = mu * min(1.0, 3.0 * problem.facts / problem.size)
    for i in range(0, problem.size, WIDTH):
        x = load(atoms.x, i)
        store(atoms.z, i, if_less(0.0, x, share / x, 1.0))
    return 2.0 * value, share * problem.size


@kernel
def _measure(problem: Problem, atoms: Atoms, terms: Terms) -> None:
    """Set the u of x, scaled to a total mass of exactly 1."""
    copy(atoms.sums, atoms.x, problem.size)
    superset_sums(atoms.sums, problem.size)
    inverse_mass = 1.0 / atoms.sums[0]
    for k in range(problem.facts):
        selectivity = atoms.sums[problem.masks[problem.row_of[k]]] * inverse_mass
        terms.actual[k] = selectivity * problem.scale[k]


@kernel
def _price(
    problem: Problem, atoms: Atoms, terms: Terms, system: System, nu: float, upper: float
) -> float:
    """Set p and the dual infeasibility, and return the lower bound that p certifies."""
    for k in range(0, problem.facts, WIDTH):
        block = advance(terms.blocks, k * _FIELDS)
        store(terms.p, k, load(block, ALPHA) - load(block, D))
    sum_by_row(problem, system.solution, system.order, terms.p)
    system.solution[0] = nu
    transposed_product(atoms.sums, problem.size, problem.masks, system.solution, problem.rows)
    floor = least_cost(problem, atoms.sums, upper) - nu
    for i in range(0, problem.size, WIDTH):
        z = load(atoms.z, i)
        store(atoms.infeasibility, i, load(atoms.sums, i) - z)
        inverse_z = if_less(0.0, load(problem.cap, i), 1.0 / z, 0.0)
        store(atoms.inverse_z, i, inverse_z)
        store(atoms.sums, i, load(atoms.x, i) * inverse_z)
    if problem.norm == codes.Q1:
        # The bound needs p <= w. Lowering p costs at most this, as w u <= upper.
        for k in range(problem.facts):
            if terms.p[k] > problem.weight[k]:
                floor -= (terms.p[k] / problem.weight[k] - 1.0) * upper
                terms.p[k] = problem.weight[k]
    return lower_bound(problem, terms.p, floor, upper)


@kernel
def _factor(problem: Problem, atoms: Atoms, terms: Terms, system: System, watch: Pointer) -> float:
    """Factor the Newton system, and return the curvature that is left for xi."""
    stiffness = spread(0.0)
    for k in range(0, problem.facts, WIDTH):
        block = advance(terms.blocks, k * _FIELDS)
        t, u = load(block, T), load(block, U)
        a, c, d = load(block, A), load(block, C), load(block, D)
        kappa, inverse = load(block, ALPHA) / (t - u), 1.0 / (t * u - 1.0)
        h_tu = 0.0 - kappa - c * inverse
        # H_tt H_uu - H_tu^2, expanded so that the squares of kappa cancel exactly.
        det = (kappa * (u * a + t * d - 2.0 * c) + a * d + (a * d - c * c) * inverse) * inverse
        store(block, KAPPA, kappa)
        store(block, INVERSE_DET, inverse)
        store(block, H_TU, h_tu)
        if problem.norm == codes.Q1:
            inverse_h_tt = 1.0 / (kappa + u * a * inverse)
            store(block, INVERSE_H_TT, inverse_h_tt)
            store(terms.curvature, k, det * inverse_h_tt * load(problem.scale, k))
        else:
            h_uu, reach = kappa + t * d * inverse, 1.0 / load(problem.weight, k)
            store(terms.curvature, k, h_uu * load(problem.scale, k))
            store(terms.coupling, k, h_tu * reach)
            stiffness += reach * reach * det / h_uu
    sum_by_row(problem, system.compliance, system.order, terms.curvature)
    superset_sums(atoms.sums, problem.size)
    cholesky.gather_gram(system.matrix, system.order, atoms.sums, problem.masks, problem.rows)
    for j in range(1, problem.rows):
        system.compliance[j] = 1.0 / system.compliance[j]
        system.matrix[j * system.order + j] += system.compliance[j]
    cholesky.factor(system.matrix, system.order, system.pivots, watch)
    if problem.norm == codes.Q1:
        return 1.0

    sum_by_row(problem, system.coupling, system.order, terms.coupling)
    for j in range(system.order):
        system.coupling[j] *= system.compliance[j]
        system.response[j] = system.coupling[j]
    cholesky.solve(system.matrix, system.order, system.pivots, system.response)
    curvature = float(total(stiffness))
    for k in range(problem.facts):
        # Facts on one conjunct that pull xi different ways stiffen it.
        spare = terms.coupling[k] - terms.curvature[k] * system.coupling[problem.row_of[k]]
        curvature += spare * spare * problem.scale[k] / terms.curvature[k]
    for j in range(problem.rows):
        curvature += system.coupling[j] * system.response[j]
    return curvature


@kernel
def _aim_facts(problem: Problem, terms: Terms, mu: float) -> float:
    """Set each fact's right-hand side for the target mu, corrected by the steps in its block.

    Return the right-hand side of the equation for xi.
    """
    pull = spread(0.0)
    for k in range(0, problem.facts, WIDTH):
        block = advance(terms.blocks, k * _FIELDS)
        t, u, alpha = load(block, T), load(block, U), load(block, ALPHA)
        dt, du = load(block, STEP + T), load(block, STEP + U)
        da, dc, dd = load(block, STEP + A), load(block, STEP + C), load(block, STEP + D)
        inverse, h_tu = load(block, INVERSE_DET), load(block, H_TU)
        new_alpha = (mu - (dt - du) * load(block, STEP + ALPHA)) / (t - u)
        new_a = (u * (mu - dt * da) + du * dc) * inverse
        new_c = (0.5 * (dt * (da - u * dc) + du * (dd - t * dc)) - mu) * inverse
        r_d = (t * (mu - du * dd) + dt * dc) * inverse - load(block, D)
        store(block, R_ALPHA, new_alpha - alpha)
        store(block, R_A, new_a - load(block, A))
        store(block, R_C, new_c - load(block, C))
        store(block, R_D, r_d)
        drift, w = load(terms.actual, k) - u, load(problem.weight, k)
        offset = new_alpha - alpha - r_d + load(terms.curvature, k) / load(problem.scale, k) * drift
        if problem.norm == codes.Q1:
            free_dt = (new_alpha + new_a - w) * load(block, INVERSE_H_TT)
            store(block, STEP + T, free_dt)
            offset += h_tu * free_dt
        else:
            pull += (new_alpha + new_a - h_tu * drift) / w
        store(terms.offset, k, offset)
    return float(total(pull)) - 1.0


@kernel
def _solve_rows(
    problem: Problem, atoms: Atoms, terms: Terms, system: System, pull: float, curvature: float
) -> float:
    """Solve for the change of each row's multiplier, set du, and return dxi."""
    sum_by_row(problem, system.offset, system.order, terms.offset)
    fill(system.solution, system.order, 0.0)
    for j in range(problem.rows):
        system.solution[j] = atoms.sums[problem.masks[j]] + system.offset[j] * system.compliance[j]
    cholesky.solve(system.matrix, system.order, system.pivots, system.solution)
    dxi = 0.0
    if problem.norm == codes.QINF:
        for j in range(problem.rows):
            pull += system.coupling[j] * (system.offset[j] - system.solution[j])
        dxi = pull / curvature
        for j in range(problem.rows):
            system.solution[j] += system.response[j] * dxi
    for k in range(problem.facts):
        j = problem.row_of[k]
        change = (system.solution[j] - system.offset[j]) * system.compliance[j]
        terms.du[k] = (change - system.coupling[j] * dxi) * problem.scale[k]
    return dxi


@kernel
def _inverse_reach(det: Lanes, linear: Lanes, quadratic: Lanes) -> Lanes:
    """Return 1 / s for the first s at which det + linear s + quadratic s^2 vanishes."""
    return (sqrt(maximum(0.0, linear * linear - 4.0 * det * quadratic)) - linear) / (2.0 * det)


@kernel
def _step_facts(problem: Problem, terms: Terms, dxi: float) -> tuple[float, float]:
    """Set the facts' steps, and return the inverses of the longest primal and dual lengths."""
    primal, dual = spread(0.0), spread(0.0)
    for k in range(0, problem.facts, WIDTH):
        block = advance(terms.blocks, k * _FIELDS)
        t, u = load(block, T), load(block, U)
        a, c, d = load(block, A), load(block, C), load(block, D)
        inverse = load(block, INVERSE_DET)
        du = load(terms.du, k) + (load(terms.actual, k) - u)
        if problem.norm == codes.Q1:
            dt = load(block, STEP + T) - load(block, H_TU) * load(block, INVERSE_H_TT) * du
        else:
            dt = dxi / load(problem.weight, k)
        dalpha = load(block, R_ALPHA) - load(block, KAPPA) * (dt - du)
        da = load(block, R_A) - (u * a * dt - c * du) * inverse
        dc = load(block, R_C) - 0.5 * ((u * c - a) * dt + (t * c - d) * du) * inverse
        dd = load(block, R_D) - (t * d * du - c * dt) * inverse
        store(block, STEP + T, dt)
        store(block, STEP + U, du)
        store(block, STEP + ALPHA, dalpha)
        store(block, STEP + A, da)
        store(block, STEP + C, dc)
        store(block, STEP + D, dd)
        primal = maximum(primal, (du - dt) / (t - u))
        primal = maximum(primal, _inverse_reach(t * u - 1.0, t * du + u * dt, dt * du))
        dual = maximum(dual, 0.0 - dalpha / load(block, ALPHA))
        linear = a * dd + d * da - 2.0 * c * dc
        dual = maximum(dual, _inverse_reach(a * d - c * c, linear, da * dd - dc * dc))
    return largest(primal), largest(dual)


@kernel
def _direction(
    problem: Problem,
    atoms: Atoms,
    terms: Terms,
    system: System,
    mu: float,
    curvature: float,
    watch: Pointer,
) -> tuple[float, float, float]:
    """Find the Newton step towards mu. Return its two lengths to the boundary, and dxi."""
    for i in range(0, problem.size, WIDTH):
        x, inverse_z = load(atoms.x, i), load(atoms.inverse_z, i)
        dx = (mu - load(atoms.dx, i) * load(atoms.dz, i)) * inverse_z - x
        store(atoms.dx, i, dx)
        store(atoms.sums, i, dx - x * inverse_z * load(atoms.infeasibility, i))
    interrupted(watch)
    superset_sums(atoms.sums, problem.size)
    dxi = _solve_rows(problem, atoms, terms, system, _aim_facts(problem, terms, mu), curvature)
    facts_primal, facts_dual = _step_facts(problem, terms, dxi)
    interrupted(watch)
    transposed_product(atoms.dz, problem.size, problem.masks, system.solution, problem.rows)
    primal, dual = spread(facts_primal), spread(facts_dual)
    for i in range(0, problem.size, WIDTH):
        x, dz = load(atoms.x, i), load(atoms.dz, i) + load(atoms.infeasibility, i)
        growth = dz * load(atoms.inverse_z, i)
        dx = load(atoms.dx, i) - x * growth
        store(atoms.dx, i, dx)
        store(atoms.dz, i, dz)
        primal = maximum(primal, 0.0 - dx / x)
        dual = maximum(dual, 0.0 - growth)
    interrupted(watch)
    return 1.0 / largest(primal), 1.0 / largest(dual), dxi


@kernel
def _complementarity(
    problem: Problem, atoms: Atoms, terms: Terms, primal: float, dual: float
) -> float:
    """Return the duality gap after steps of the given lengths."""
    gap = spread(0.0)
    for i in range(0, problem.size, WIDTH):
        x = load(atoms.x, i) + primal * load(atoms.dx, i)
        gap += x * (load(atoms.z, i) + dual * load(atoms.dz, i))
    for k in range(0, problem.facts, WIDTH):
        block = advance(terms.blocks, k * _FIELDS)
        t = load(block, T) + primal * load(block, STEP + T)
        u = load(block, U) + primal * load(block, STEP + U)
        gap += (t - u) * (load(block, ALPHA) + dual * load(block, STEP + ALPHA))
        gap += t * (load(block, A) + dual * load(block, STEP + A))
        gap += u * (load(block, D) + dual * load(block, STEP + D))
        gap += 2.0 * (load(block, C) + dual * load(block, STEP + C))
    return float(total(gap))


@kernel
def _take_step(
    problem: Problem, atoms: Atoms, terms: Terms, primal: float, dual: float, xi: float
) -> None:
    """Move along the steps, and clear them for the next predictor."""
    for i in range(0, problem.size, WIDTH):
        store(atoms.x, i, load(atoms.x, i) + primal * load(atoms.dx, i))
        store(atoms.z, i, load(atoms.z, i) + dual * load(atoms.dz, i))
        store(atoms.dx, i, spread(0.0))
    for k in range(0, problem.facts, WIDTH):
        block = advance(terms.blocks, k * _FIELDS)
        for field in range(0, STEP, WIDTH):
            length = primal if field < ALPHA else dual
            store(block, field, load(block, field) + length * load(block, STEP + field))
            store(block, STEP + field, spread(0.0))
        if problem.norm == codes.QINF:
            # The levels fall by orders of magnitude, and would drift apart if each were updated.
            store(block, T, 1.0 + xi / load(problem.weight, k))


@kernel
def _misalignment(problem: Problem, terms: Terms) -> float:
    """Return how far the 2 x 2 blocks are from commuting with their multipliers.

    On the central path they commute, and u is off by about the gap. Beside it, where the objective
    is smooth, u can be off by the gap's square root.
    """
    worst = spread(0.0)
    for k in range(0, problem.facts, WIDTH):
        block = advance(terms.blocks, k * _FIELDS)
        commutator = load(block, U) * load(block, D) - load(block, T) * load(block, A)
        worst = maximum(worst, absolute(commutator))
    return float(largest(worst))


@kernel
def solve(
    arena: Pointer,
    problem: Problem,
    best: Pointer,
    multipliers: Pointer,
    tolerance: float,
    limit: int,
    report: Pointer,
    watch: Pointer,
) -> int:
    """Find a distribution `best` and multipliers whose gap is within the tolerance.

    The start is always cold, but `best` changes only if it beats the objective in the report.
    """
    # One more vector keeps the arrays from competing for the same cache sets.
    stride, facts, order = problem.size + WIDTH, problem.facts, padded(problem.rows)
    atoms = Atoms(*split(take_floats(arena, 7 * stride), stride, 7))
    terms = Terms(*split(take_floats(arena, (6 + _FIELDS) * facts), facts, 7))
    system = System(order, *split(take_floats(arena, (6 + order) * order), order, 7))
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    for by_atom in (atoms.x, atoms.z, atoms.dx, atoms.dz, atoms.inverse_z, atoms.infeasibility):
        fill(by_atom, stride, 0.0)
        interrupted(watch)
    fill(terms.actual, (6 + _FIELDS) * facts, 0.0)
    fill(system.compliance, 6 * order, 0.0)
    xi, nu = _start(problem, atoms, terms)
    degree = 3 * facts
    for i in range(problem.size):
        degree += problem.cap[i] > 0.0

    upper, lower = known_bounds(problem, report)
    earlier = report[codes.ITERATIONS]
    status, centrings, idle = codes.ITERATION_LIMIT, 0, 0
    for iteration in range(limit + 1):
        report[codes.ITERATIONS], last_width = earlier + iteration, upper - lower
        interrupted(watch)
        _measure(problem, atoms, terms)
        value = objective(problem, terms.actual)
        if value < upper or value - lower <= tolerance * lower:
            upper = value
            copy(best, atoms.x, problem.size)
        interrupted(watch)
        bound = _price(problem, atoms, terms, system, nu, upper)
        if bound > lower:
            lower = bound
            copy(multipliers, terms.p, facts)
        if record_gap(report, upper, lower) <= tolerance:
            status = codes.CONVERGED
            aligned = (
                problem.norm == codes.QINF or _misalignment(problem, terms) <= tolerance * upper
            )
            if aligned or centrings == _CENTRING_LIMIT:
                break
            centrings += 1
        if interrupted(watch) or iteration == limit:
            break
        gap = _complementarity(problem, atoms, terms, 0.0, 0.0)
        idle = idle + 1 if max(gap, 0.99 * last_width) < upper - lower < 1e-4 * lower else 0
        if idle == _PATIENCE or not gap > 1e-15 * lower:
            return codes.CONVERGED if centrings else codes.STALLED

        curvature, mu = _factor(problem, atoms, terms, system, watch), gap / degree
        if centrings == 0:
            primal, dual, _ = _direction(problem, atoms, terms, system, 0.0, curvature, watch)
            predicted = _complementarity(problem, atoms, terms, min(primal, 1.0), min(dual, 1.0))
            mu *= min(predicted / gap, 1.0) ** 3
        primal, dual, dxi = _direction(problem, atoms, terms, system, mu, curvature, watch)
        primal, dual = min(1.0, _BOUNDARY_FRACTION * primal), min(1.0, _BOUNDARY_FRACTION * dual)
        xi, nu = xi + primal * dxi, nu + dual * system.solution[0]
        _take_step(problem, atoms, terms, primal, dual, xi)
    return status
