"""The variables of a solve.

The total mass is one more fact after the last, on conjunct 0 and with an infinite weight. Only a
working set of atoms, the members, takes part. Member k is the own atom of fact k: the one whose
true predicates are exactly its conjunct. The members after those come and go.
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels.algebra.tested_sums import BLOCK
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import count_bits, fill
from pg_quotsel.kernels.record import Float32s, Int32s, Record
from pg_quotsel.solvers.pdhgmp.tuning import by_norm
from pg_quotsel.solvers.problems.quotient import Problem


class Scalars(Record):
    members: int
    best_members: int
    leaves: int  # the first facts, each of which is in no own atom but its own
    sizes: int  # bit s is set if some conjunct has s predicates
    level: float  # ξ, the weighted excess that Qinf allows
    balance: float


class Duals(NamedTuple):
    """Arrays by fact. The entries after the mass have no effect."""

    masks: Int32s
    change: Float32s  # the last step of p, over b
    product: Float32s  # A times the members' change
    scale: Pointer  # 1 / b
    weight: Pointer
    reach: Pointer  # 1 / w
    size: Pointer  # the conjunct's predicates, or -1 if another fact moves its own atom
    u: Pointer  # Ax / b
    target: Pointer  # the last proximal point of u
    p: Pointer
    step: Pointer
    mean: Pointer
    anchor: Pointer  # p as the epoch began
    scratch: Pointer
    sums: Pointer


class Members(NamedTuple):
    """Arrays by member. The entries after the last member are empty, and have no step."""

    lacking: Int32s  # the complement of the atom
    best_lacking: Int32s
    change: Float32s  # the last step of x
    product: Float32s  # A' times the duals' change
    x: Pointer
    cost: Pointer  # A'(p / b)
    step: Pointer
    mean: Pointer
    anchor: Pointer
    best: Pointer


class State(NamedTuple):
    problem: Problem
    scalars: Scalars
    duals: Duals
    members: Members
    dense: Pointer  # scratch, by atom


@kernel
def describe_facts(s: State) -> None:
    """Copy the facts in, and make empty members of their own atoms."""
    problem, duals, mass = s.problem, s.duals, s.problem.facts
    # The heaviest fact on each conjunct is the one to move its own atom.
    heaviest = duals.scratch
    fill(heaviest, problem.rows, 0.0)
    for k in range(mass):
        heaviest[problem.row_of[k]] = max(heaviest[problem.row_of[k]], problem.weight[k])
    for k in range(mass + BLOCK):
        duals.masks[k], duals.scale[k], duals.weight[k], duals.size[k] = 0, 0.0, math.inf, -1.0
    duals.scale[mass], duals.size[mass], s.scalars.sizes = 1.0, 0.0, 1
    for k in range(mass):
        row = problem.row_of[k]
        duals.masks[k], duals.scale[k] = problem.masks[row], problem.scale[k]
        duals.weight[k] = problem.weight[k]
        if problem.weight[k] == heaviest[row]:
            heaviest[row], duals.size[k] = 0.0, count_bits(problem.masks[row])
            s.scalars.sizes |= 1 << count_bits(problem.masks[row])
    for k in range(mass + BLOCK):
        duals.reach[k], duals.target[k], duals.p[k] = 1.0 / duals.weight[k], 1.0, 0.0
        s.members.lacking[k], s.members.x[k] = ~duals.masks[k], 0.0
    while duals.size[s.scalars.leaves] == count_bits(duals.masks[0]):
        s.scalars.leaves += 1
    s.scalars.leaves &= -4
    s.scalars.members, s.scalars.balance = mass + 1, by_norm(problem.norm).balance
