"""The few atoms on which PDHGMp iterates, and products with A restricted to them.

An optimum needs no more atoms than there are rows. Atoms join the set when their reduced cost is
negative, and leave it when they are empty.
"""

import math
from typing import NamedTuple

from pg_quotsel.kernels.algebra.transforms import superset_sums, transposed_product
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import fill
from pg_quotsel.solvers.problems.quotient import Problem

# Testing this many entries of A costs about as much as a transform does for each atom.
_TESTS_PER_ATOM = 4
# 2^64 divided by the golden ratio, as a signed word: it scatters atoms that share most bits.
_SCATTER = -0x61C8864680B583EB


class WorkingSet(NamedTuple):
    """Arrays whose first entries describe the members. Member 0 is always atom 0."""

    atoms: Pointer
    x: Pointer
    mean_x: Pointer
    step: Pointer
    cost: Pointer
    dense: Pointer  # scratch, with an entry for every atom


@kernel
def multiply(problem: Problem, members: WorkingSet, count: int, x: Pointer, y: Pointer) -> None:
    """Set y = Ax by row, for x by member."""
    if count * problem.rows > _TESTS_PER_ATOM * problem.size:
        fill(members.dense, problem.size, 0.0)
        for i in range(count):
            members.dense[members.atoms[i]] = x[i]
        superset_sums(members.dense, problem.size)
        for j in range(problem.rows):
            y[j] = members.dense[problem.masks[j]]
        return
    fill(y, problem.rows, 0.0)
    for i in range(count):
        lacking, mass = ~members.atoms[i], x[i]
        for j in range(problem.rows if mass > 0.0 else 0):
            y[j] += 0.0 if problem.masks[j] & lacking else mass


@kernel
def price(problem: Problem, members: WorkingSet, count: int, by_row: Pointer) -> None:
    """Set the members' costs to A'by_row."""
    if count * problem.rows > _TESTS_PER_ATOM * problem.size:
        transposed_product(members.dense, problem.size, problem.masks, by_row, problem.rows)
        for i in range(count):
            members.cost[i] = members.dense[members.atoms[i]]
        return
    fill(members.cost, count, 0.0)
    for j in range(problem.rows):
        mask, value = problem.masks[j], by_row[j]
        for i in range(count):
            members.cost[i] += 0.0 if mask & ~members.atoms[i] else value


@kernel
def renew(problem: Problem, members: WorkingSet, count: int, violation: Pointer) -> int:
    """Drop idle members, admit up to one violating atom for each row, and return the new count.

    The members restart from their mean. `violation` has an entry for every atom, and is spoilt.
    """
    kept = 0
    for i in range(count):
        atom = members.atoms[i]
        if i == 0 or members.x[i] > 0.0 or violation[atom] > 0.0:
            members.atoms[kept], members.x[kept] = atom, members.mean_x[i]
            violation[atom] = 0.0
            kept += 1
    # The worst of each hash bucket stands in for the worst overall, and needs no sorting.
    buckets = min(problem.rows, problem.size - kept)
    worst, entrant = members.cost, members.step
    fill(worst, buckets, 0.0)
    for atom in range(problem.size if buckets > 0 else 0):
        if violation[atom] > 0.0:
            bucket = ((atom * _SCATTER >> 32 & 0xFFFFFFFF) * buckets) >> 32
            if violation[atom] > worst[bucket]:
                worst[bucket], entrant[bucket] = violation[atom], atom
    for bucket in range(buckets):
        if worst[bucket] > 0.0:
            members.atoms[kept], members.x[kept] = math.floor(entrant[bucket]), 0.0
            kept += 1
    return kept
