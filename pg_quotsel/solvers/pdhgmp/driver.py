"""Q1 and Qinf repair by PDHGMp (Moerkotte et al. 2015, Algorithms 2 and 3), tuned.

The iteration is the paper's, on the scaled facts, with the total mass as one more row in place of a
projection onto the simplex. It runs in epochs. Each restarts from the mean of the last, on a
renewed working set of atoms, and with new diagonal steps

    tau_i = X_i / sum_k (Y_k A_ki / b_k)        sigma_k = Y_k / sum_i (X_i A_ki / b_k)

which meet the step condition for any positive X and Y. Here X and Y follow the sizes of x and p.
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra.quotient import project_epigraph, q_shrink
from pg_quotsel.kernels.algebra.transforms import transposed_product
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import interrupted
from pg_quotsel.kernels.primitives.lanes import WIDTH, load, store
from pg_quotsel.kernels.primitives.memory import (
    copy,
    exhausted,
    fill,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.solvers.pdhgmp import working_set
from pg_quotsel.solvers.pdhgmp.working_set import WorkingSet
from pg_quotsel.solvers.problems.quotient import (
    Problem,
    known_bounds,
    least_cost,
    lower_bound,
    objective,
    record_gap,
    sum_by_row,
)

# An epoch is this long, plus this share of all iterations so far.
_FIRST_EPOCH = 16
_EPOCH_GROWTH = 1 / 16
# X and Y are at least these shares of an atom's cap and of a fact's weight.
_LEAST_MASS = 0.5
_LEAST_PRICE = 0.5
# How far the ratio of dual to primal steps may drift from 1.
_BALANCE_RANGE = 30.0
# The slots of the scalar variables: the level xi of Qinf, and the multiplier of the total mass.
XI, MEAN_XI, XI_STEP, NU, LEADING_NU, MEAN_NU, NU_STEP, BALANCE, _SCALARS = range(9)


class Duals(NamedTuple):
    """Arrays by fact. p is the multiplier of u, and r that of the level 1 + xi / w in Qinf."""

    p: Pointer
    r: Pointer
    leading_p: Pointer  # extrapolated
    leading_r: Pointer
    mean_p: Pointer
    mean_r: Pointer
    p_step: Pointer
    r_step: Pointer
    u: Pointer
    by_row: Pointer
    scalars: Pointer


@kernel
def _set_steps(problem: Problem, members: WorkingSet, count: int, duals: Duals) -> None:
    """Choose the steps, and clear the extrapolation."""
    scalars, balance = duals.scalars, duals.scalars[BALANCE]
    share = _LEAST_PRICE if problem.norm == codes.Q1 else _LEAST_PRICE / problem.facts
    xi_size, xi_column, worth = scalars[XI] + _LEAST_MASS, 0.0, 0.0
    for k in range(problem.facts):
        w = problem.weight[k]
        duals.p_step[k] = abs(duals.p[k]) + share * w
        duals.r_step[k] = balance * (abs(duals.r[k]) + share * w) * w / xi_size
        xi_column += (abs(duals.r[k]) + share * w) / w
        worth += share * w
    scalars[XI_STEP] = xi_size / (balance * xi_column)
    sum_by_row(problem, duals.by_row, problem.rows, duals.p_step)
    duals.by_row[0] = nu_size = abs(scalars[NU]) + worth / problem.facts
    working_set.price(problem, members, count, duals.by_row)
    for i in range(count):
        members.mean_x[i] = members.x[i] + _LEAST_MASS * problem.cap[members.atoms[i]]
        members.step[i] = members.mean_x[i] / (balance * members.cost[i])
    working_set.multiply(problem, members, count, members.mean_x, duals.by_row)
    scalars[NU_STEP] = balance * nu_size / duals.by_row[0]
    for k in range(problem.facts):
        reach = max(duals.by_row[problem.row_of[k]] * problem.scale[k], 1e-30)
        duals.p_step[k] *= balance / reach
    copy(duals.leading_p, duals.p, problem.facts)
    copy(duals.leading_r, duals.r, problem.facts)
    scalars[LEADING_NU] = scalars[NU]


@kernel
def _iterate(problem: Problem, members: WorkingSet, count: int, duals: Duals, share: float) -> None:
    """Take one step, and give it this share of the running means."""
    scalars = duals.scalars
    sum_by_row(problem, duals.by_row, problem.rows, duals.leading_p)
    duals.by_row[0] = scalars[LEADING_NU]
    working_set.price(problem, members, count, duals.by_row)
    for i in range(count):
        members.x[i] = max(0.0, members.x[i] - members.step[i] * members.cost[i])
        members.mean_x[i] = (1.0 - share) * members.mean_x[i] + share * members.x[i]
    if problem.norm == codes.QINF:
        slope = 1.0
        for k in range(problem.facts):
            slope += duals.leading_r[k] / problem.weight[k]
        scalars[XI] = max(0.0, scalars[XI] - scalars[XI_STEP] * slope)
        scalars[MEAN_XI] = (1.0 - share) * scalars[MEAN_XI] + share * scalars[XI]

    working_set.multiply(problem, members, count, members.x, duals.by_row)
    change = scalars[NU_STEP] * (duals.by_row[0] - 1.0)
    scalars[NU] += change
    scalars[LEADING_NU] = scalars[NU] + change
    scalars[MEAN_NU] = (1.0 - share) * scalars[MEAN_NU] + share * scalars[NU]
    for k in range(problem.facts):
        sigma, w = duals.p_step[k], problem.weight[k]
        u = duals.by_row[problem.row_of[k]] * problem.scale[k] + duals.p[k] / sigma
        if problem.norm == codes.Q1:
            p = min(w, sigma * (u - q_shrink(u, w / sigma, 1.0)))
        else:
            # Stretching u by b makes the metric of the two steps Euclidean.
            b = math.sqrt(sigma / duals.r_step[k])
            level = 1.0 + scalars[XI] / w + duals.r[k] / duals.r_step[k]
            near_u, near_level = project_epigraph(b * u, level, b)
            p, r = sigma * (b * u - near_u) / b, duals.r_step[k] * (level - near_level)
            duals.r[k], duals.leading_r[k] = r, 2.0 * r - duals.r[k]
            duals.mean_r[k] = (1.0 - share) * duals.mean_r[k] + share * r
        duals.p[k], duals.leading_p[k] = p, 2.0 * p - duals.p[k]
        duals.mean_p[k] = (1.0 - share) * duals.mean_p[k] + share * p


@kernel
def _rebalance(
    problem: Problem, members: WorkingSet, count: int, duals: Duals, x: Pointer, p: Pointer
) -> None:
    """Shift the steps towards whichever side moved further from (x, p) in the epoch."""
    primal = dual = 0.0
    for i in range(count):
        primal += (members.mean_x[i] - x[i]) ** 2 / members.step[i]
    for k in range(problem.facts):
        dual += (duals.mean_p[k] - p[k]) ** 2 / duals.p_step[k]
    if primal > 0.0 and dual > 0.0:
        balance = duals.scalars[BALANCE] * (dual / primal) ** 0.25
        duals.scalars[BALANCE] = min(max(balance, 1.0 / _BALANCE_RANGE), _BALANCE_RANGE)


@kernel
def _improve(
    problem: Problem, members: WorkingSet, count: int, duals: Duals, best: Pointer, upper: float
) -> float:
    """Make a distribution of the mean x, keep it if it is the best so far, and return the best."""
    working_set.multiply(problem, members, count, members.mean_x, duals.by_row)
    # Atom 0 is in no fact, so it can take up the error in the total mass.
    rest = duals.by_row[0] - members.mean_x[0]
    mass = max(1.0, rest)
    for k in range(problem.facts):
        duals.u[k] = duals.by_row[problem.row_of[k]] * problem.scale[k] / mass
    value = objective(problem, duals.u)
    if not value < upper:
        return upper
    fill(best, problem.size, 0.0)
    for i in range(count):
        best[members.atoms[i]] = members.mean_x[i]
    best[0] = mass - rest
    return value


@kernel
def _certify(problem: Problem, duals: Duals, upper: float, violation: Pointer) -> float:
    """Return a lower bound from p, and set how far each atom's reduced cost is below zero."""
    sum_by_row(problem, duals.by_row, problem.rows, duals.p)
    duals.by_row[0] = duals.scalars[NU]
    transposed_product(violation, problem.size, problem.masks, duals.by_row, problem.rows)
    floor = least_cost(problem, violation, upper) - duals.scalars[NU]
    for i in range(0, problem.size, WIDTH):
        store(violation, i, 0.0 - load(violation, i) * load(problem.inverse_load, i))
    return lower_bound(problem, duals.p, floor, upper)


@kernel
def _start(problem: Problem, members: WorkingSet, duals: Duals, x: Pointer, p: Pointer) -> int:
    """Make members of the atoms that have mass, and derive the other variables from x and p."""
    count = 0
    for atom in range(problem.size):
        if atom == 0 or x[atom] > 1e-6 * problem.cap[atom] > 0.0:
            members.atoms[count], members.x[count], members.mean_x[count] = atom, x[atom], x[atom]
            count += 1
    working_set.multiply(problem, members, count, members.x, duals.by_row)
    for k in range(problem.facts):
        u, w = duals.by_row[problem.row_of[k]] * problem.scale[k], problem.weight[k]
        duals.p[k] = min(p[k], w) if problem.norm == codes.Q1 else p[k]
        duals.r[k] = -abs(p[k]) * min(1.0, u * u)
        duals.scalars[NU] -= duals.p[k] * u
        if p[k] != 0.0 and u > 0.0:
            duals.scalars[XI] += abs(duals.r[k]) * (max(u, 1.0 / u) - 1.0)
    duals.scalars[BALANCE] = 1.0
    return count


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
    """Improve the distribution `best` and the multipliers until their gap is within tolerance.

    The report holds the objective, gap and iterations of any earlier solve that found them.
    """
    size, facts = problem.size, problem.facts
    # Only the pages that the members reach are ever touched.
    by_atom = split(take_floats(arena, 6 * size), size, 6)
    members = WorkingSet(take_integers(arena, size), *by_atom[:5])
    epoch_x = by_atom[5]
    stride = facts + WIDTH + _SCALARS
    by_fact = split(take_floats(arena, 12 * stride), stride, 12)
    duals, epoch_p = Duals(*by_fact[:11]), by_fact[11]
    if exhausted(arena):
        return codes.OUT_OF_MEMORY
    fill(duals.p, 12 * stride, 0.0)
    count = _start(problem, members, duals, best, multipliers)

    upper, lower = known_bounds(problem, report)
    earlier, done = report[codes.ITERATIONS], 0
    while not interrupted(watch):
        upper = _improve(problem, members, count, duals, best, upper)
        interrupted(watch)
        bound = _certify(problem, duals, upper, members.dense)
        if bound > lower:
            lower = bound
            copy(multipliers, duals.p, facts)
        report[codes.ITERATIONS] = earlier + done
        if record_gap(report, upper, lower) <= tolerance:
            return codes.CONVERGED
        if done == limit:
            return codes.ITERATION_LIMIT
        interrupted(watch)
        count = working_set.renew(problem, members, count, members.dense)
        interrupted(watch)
        _set_steps(problem, members, count, duals)
        copy(epoch_x, members.x, count)
        copy(epoch_p, duals.p, facts)
        length = min(_FIRST_EPOCH + int(done * _EPOCH_GROWTH), limit - done)
        for step in range(length):
            if interrupted(watch):
                break
            _iterate(problem, members, count, duals, 1.0 / (step + 1))
        done += length
        _rebalance(problem, members, count, duals, epoch_x, epoch_p)
        copy(duals.p, duals.mean_p, facts)
        copy(duals.r, duals.mean_r, facts)
        duals.scalars[XI], duals.scalars[NU] = duals.scalars[MEAN_XI], duals.scalars[MEAN_NU]
    return codes.INTERRUPTED
