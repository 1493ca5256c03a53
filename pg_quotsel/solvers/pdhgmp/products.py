"""Products with A, restricted to the members. They take floats of 32 or 64 bits."""

from pg_quotsel.kernels.algebra.tested_sums import sum_disjoint
from pg_quotsel.kernels.algebra.transforms import superset_sums, transposed_product
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.lanes import WIDTH, load, padded, store
from pg_quotsel.kernels.primitives.memory import advance, fill
from pg_quotsel.solvers.pdhgmp.state import State

# Testing this many entries of A takes about as long as a transform does for each atom.
TESTS_PER_ATOM = 48


@kernel
def multiply(s: State, by_fact: Pointer, by_member: Pointer, count: int) -> None:
    """Set by_fact = A by_member, over the first `count` members."""
    facts, size = s.problem.facts + 1, s.problem.size
    if count * facts <= TESTS_PER_ATOM * size:
        masks, lacking, leaves = s.duals.masks, s.members.lacking, s.scalars.leaves
        own = facts & -4
        sum_disjoint(
            by_fact, masks, leaves, advance(by_member, own), advance(lacking, own), count - own
        )
        for k in range(0, leaves, WIDTH):
            store(by_fact, k, load(by_fact, k) + load(by_member, k))
        sum_disjoint(
            advance(by_fact, leaves),
            advance(masks, leaves),
            facts - leaves,
            by_member,
            lacking,
            count,
        )
        return
    fill(s.dense, size, 0.0)
    for i in range(count):
        s.dense[~s.members.lacking[i]] += by_member[i]
    superset_sums(s.dense, size)
    for k in range(padded(facts)):
        by_fact[k] = s.dense[s.duals.masks[k]]


@kernel
def price(s: State, by_member: Pointer, by_fact: Pointer, count: int) -> None:
    """Set by_member = A' by_fact, for the first `count` members."""
    facts, size = s.problem.facts + 1, s.problem.size
    if count * facts <= TESTS_PER_ATOM * size:
        masks, lacking, leaves = s.duals.masks, s.members.lacking, s.scalars.leaves
        sum_disjoint(
            by_member,
            lacking,
            leaves,
            advance(by_fact, leaves),
            advance(masks, leaves),
            facts - leaves,
        )
        for k in range(0, leaves, WIDTH):
            store(by_member, k, load(by_member, k) + load(by_fact, k))
        sum_disjoint(
            advance(by_member, leaves),
            advance(lacking, leaves),
            count - leaves,
            by_fact,
            masks,
            facts,
        )
        return
    transposed_product(s.dense, size, s.duals.masks, by_fact, facts)
    for i in range(padded(count)):
        by_member[i] = s.dense[~s.members.lacking[i]]
