"""The interior-point method's variables, and the Newton system that gives their steps.

Fact k sees u = (Ax)_k / b_k, whose multiplier is p. With z the multipliers of x >= 0 and nu that of
the total mass, the central path has z = c + A'(p / b) + nu and x z = mu. Each fact's own conditions
are linearised to

    dp = curvature du + offset + coupling dlevel

where the level is a variable that all facts may share. Eliminating the atoms and the facts leaves
A diag(x / z) A' plus a diagonal, with a row for each distinct conjunct, and that matrix is read off
one superset-sum transform.
"""

from typing import NamedTuple

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra import cholesky
from pg_quotsel.kernels.algebra.transforms import subset_sums, superset_sums, transposed_product
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    if_less,
    largest,
    load,
    maximum,
    padded,
    spread,
    store,
)
from pg_quotsel.kernels.primitives.memory import advance, copy, fill
from pg_quotsel.kernels.primitives.records import Fields, record_at
from pg_quotsel.kernels.record import Record
from pg_quotsel.solvers.problems.quotient import Problem, sum_by_row


class Variables(NamedTuple):
    """Arrays with an entry for each atom, and then for each of the facts' own variables."""

    x: Pointer
    z: Pointer
    dx: Pointer
    dz: Pointer
    inverse_z: Pointer  # damped, and 0 on excluded atoms, which so keep no mass
    costs: Pointer  # c + A'(p / b) + nu
    scratch: Pointer


class ByFact(NamedTuple):
    """Arrays with an entry for each fact."""

    u: Pointer
    p: Pointer
    du: Pointer
    dp: Pointer
    curvature: Pointer
    offset: Pointer
    coupling: Pointer


class ByRow(NamedTuple):
    """The facts' sums on each distinct conjunct. Row 0 is the total mass."""

    compliance: Pointer  # 1 / curvature
    offset: Pointer
    coupling: Pointer  # divided by the curvature
    response: Pointer  # the solution for the coupling
    solution: Pointer  # the change of the row's multiplier
    pivots: Pointer


class Scalars(Record):
    """The variables that have no bounds, and what the terms choose for one problem."""

    nu: float
    level: float
    dlevel: float
    level_curvature: float  # 0 if the facts share no level
    level_pull: float  # the right-hand side of the level's equation
    # A proximal term (damping / x + mass_damping) dx² keeps x / z of the heavy atoms within what a
    # Cholesky factor can resolve. It changes the steps, and not their fixed point.
    damping: float
    mass_damping: float


class State(NamedTuple):
    """Everything that the driver and the terms work on."""

    problem: Problem
    variables: Variables
    facts: ByFact
    rows: ByRow
    matrix: Pointer
    scalars: Scalars
    watch: Pointer


@kernel
def measure(s: State, x: Pointer) -> None:
    """Set the u of x, scaled to a total mass of exactly 1."""
    problem, sums = s.problem, s.variables.scratch
    copy(sums, x, problem.size)
    superset_sums(sums, problem.size)
    inverse_mass = 1.0 / sums[0]
    for k in range(problem.facts):
        s.facts.u[k] = sums[problem.masks[problem.row_of[k]]] * inverse_mass * problem.scale[k]
    interrupted(s.watch)


@kernel
def price(s: State) -> None:
    """Set the atoms' costs under p."""
    problem, costs = s.problem, s.variables.costs
    fill(costs, problem.size, 0.0)
    costs[0] = s.scalars.nu
    costs[problem.target] += problem.request.sign
    for k in range(problem.facts):
        costs[problem.masks[problem.row_of[k]]] += s.facts.p[k] * problem.scale[k]
    subset_sums(costs, problem.size)
    interrupted(s.watch)


@kernel
def factor(s: State) -> None:
    """Form and factor the system, from the facts' curvatures and couplings."""
    problem, v, rows, order = s.problem, s.variables, s.rows, padded(s.problem.rows)
    damping, mass_damping = s.scalars.damping, s.scalars.mass_damping
    for i in range(0, problem.size, WIDTH):
        x = load(v.x, i)
        inverse_z = if_less(0.0, x, 1.0 / (load(v.z, i) + damping + mass_damping * x), 0.0)
        store(v.inverse_z, i, inverse_z)
        store(v.scratch, i, x * inverse_z)
    superset_sums(v.scratch, problem.size)
    if interrupted(s.watch):
        return
    cholesky.gather_gram(s.matrix, order, v.scratch, problem.masks, problem.rows)
    fill(rows.compliance, order, 0.0)
    for k in range(problem.facts):
        rows.compliance[problem.row_of[k]] += s.facts.curvature[k] * problem.scale[k] ** 2
    for j in range(1, problem.rows):
        rows.compliance[j] = 1.0 / rows.compliance[j]
        s.matrix[j * order + j] += rows.compliance[j]
    cholesky.factor(s.matrix, order, rows.pivots, s.watch)
    if problem.norm == codes.QINF:
        _eliminate_level(s)


@kernel
def _eliminate_level(s: State) -> None:
    """Find how the rows respond to the level, and add the curvature that they give it."""
    problem, facts, rows, order = s.problem, s.facts, s.rows, padded(s.problem.rows)
    sum_by_row(problem, rows.coupling, order, facts.coupling)
    for j in range(order):
        rows.coupling[j] *= rows.compliance[j]
        rows.response[j] = rows.coupling[j]
    cholesky.solve(s.matrix, order, rows.pivots, rows.response)
    curvature = s.scalars.level_curvature
    for k in range(problem.facts):
        # Facts on one conjunct add curvature if they pull the level different ways.
        shared = facts.curvature[k] * problem.scale[k] * rows.coupling[problem.row_of[k]]
        curvature += (facts.coupling[k] - shared) ** 2 / facts.curvature[k]
    for j in range(problem.rows):
        curvature += rows.coupling[j] * rows.response[j]
    s.scalars.level_curvature = curvature


@kernel
def solve(s: State, mu: float) -> None:
    """Find du, dp and dlevel for the target mu, corrected by the last steps of the atoms."""
    problem, v, facts, rows = s.problem, s.variables, s.facts, s.rows
    for i in range(0, problem.size, WIDTH):
        aim = mu - load(v.dx, i) * load(v.dz, i)
        dx = (aim - load(v.x, i) * load(v.costs, i)) * load(v.inverse_z, i)
        store(v.dx, i, dx)
        store(v.scratch, i, dx)
    interrupted(s.watch)
    superset_sums(v.scratch, problem.size)
    order, dlevel = padded(problem.rows), 0.0
    sum_by_row(problem, rows.offset, order, facts.offset)
    fill(rows.solution, order, 0.0)
    for j in range(problem.rows):
        rows.solution[j] = v.scratch[problem.masks[j]] + rows.offset[j] * rows.compliance[j]
    cholesky.solve(s.matrix, order, rows.pivots, rows.solution)
    if problem.norm == codes.QINF:
        pull = s.scalars.level_pull
        for j in range(problem.rows):
            pull += rows.coupling[j] * (rows.offset[j] - rows.solution[j])
        s.scalars.dlevel = dlevel = pull / s.scalars.level_curvature
        for j in range(problem.rows):
            rows.solution[j] += rows.response[j] * dlevel
    for k in range(problem.facts):
        j = problem.row_of[k]
        dy = (rows.solution[j] - rows.offset[j]) * rows.compliance[j] - rows.coupling[j] * dlevel
        facts.du[k] = dy * problem.scale[k]
        facts.dp[k] = facts.curvature[k] * facts.du[k] + facts.offset[k]
    interrupted(s.watch)


@kernel
def step_atoms(s: State) -> tuple[float, float]:
    """Finish dx and dz after `solve`, and return the fastest relative falls of x and of z."""
    problem, v = s.problem, s.variables
    damping, mass_damping = s.scalars.damping, s.scalars.mass_damping
    transposed_product(v.dz, problem.size, problem.masks, s.rows.solution, problem.rows)
    primal, dual = spread(0.0), spread(0.0)
    for i in range(0, problem.size, WIDTH):
        x, z, dcost = load(v.x, i), load(v.z, i), load(v.dz, i)
        dx = load(v.dx, i) - x * load(v.inverse_z, i) * dcost
        growth = dx / x
        dz = load(v.costs, i) - z + dcost + (damping + mass_damping * x) * growth
        dz = if_less(0.0, x, dz, 0.0)
        store(v.dx, i, dx)
        store(v.dz, i, dz)
        primal, dual = maximum(primal, 0.0 - growth), maximum(dual, 0.0 - dz / z)
    interrupted(s.watch)
    return largest(primal), largest(dual)


@kernel
def block_of(s: State, layout: type[Fields], array: Pointer, k: int) -> Fields:
    """Return the record of facts k to k + 7, in an array of `Variables`."""
    return record_at(layout, advance(array, s.problem.size), k // WIDTH)
