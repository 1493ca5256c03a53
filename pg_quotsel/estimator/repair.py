"""Repairing facts that contradict each other."""

import numpy as np

from pg_quotsel.estimator.factors import subset_within
from pg_quotsel.estimator.facts import Fact, after_repair
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Floats, Integers
from pg_quotsel.solvers import on_arrays
from pg_quotsel.solvers.problems.request import Solvers


def contradiction(one: Fact, other: Fact) -> float:
    """Return the quotient by which a conjunct has more rows than a part of it, or 1.

    Facts on the same conjunct are each a part of the other.
    """
    quotient = 1.0
    if other.conjunct & ~one.conjunct == 0:
        quotient = max(quotient, one.repaired / other.repaired)
    if one.conjunct & ~other.conjunct == 0:
        quotient = max(quotient, other.repaired / one.repaired)
    return quotient


def outranks(facts: list[Fact], one: int, other: int, first_new: int) -> bool:
    """Tell, by their numbers, whether another fact gives way to one: see `facts`."""
    return (one >= first_new, facts[one].trust) > (other >= first_new, facts[other].trust)


def disputed(facts: list[Fact], chosen: Integers) -> Integers:
    """Return the chosen facts on each conjunct that is in a clear contradiction."""
    conjuncts, shares = np.empty(len(chosen), np.int64), np.empty(len(chosen))
    for i, number in enumerate(chosen):
        conjuncts[i], shares[i] = facts[number].conjunct, facts[number].repaired
    found = [0 for _ in range(0)]
    for part in range(len(chosen)):
        most = shares[part] * tuning.contradiction
        for i in range(len(chosen)):
            if (conjuncts[part] & ~conjuncts[i] == 0) & (shares[i] > most):
                found.append(conjuncts[part])
                found.append(conjuncts[i])
    return np.array([chosen[i] for i in range(len(chosen)) if conjuncts[i] in found])


def conjuncts_over(facts: list[Fact], chosen: Integers, blocks: Integers) -> Integers:
    conjuncts = np.empty(len(chosen), np.int64)
    for i in range(len(chosen)):
        conjuncts[i] = subset_within(blocks, facts[chosen[i]].conjunct)
    return conjuncts


def _weights(facts: list[Fact], chosen: Integers, first_new: int) -> Floats:
    """Return the chosen facts' weights in the repair.

    A quotient grows without bound, so a tiny selectivity would win against any large one. But a
    fact that a better one refutes by a quotient q has shown an error of q, and its weight is
    divided by q. All that one fact refutes weigh less than it together.
    """
    count = len(chosen)
    refuters, quotients, followers = np.full(count, -1), np.ones(count), np.zeros(count)
    for i in range(count):
        for j in range(count):
            quotient = contradiction(facts[chosen[i]], facts[chosen[j]])
            if quotient > quotients[i] and outranks(facts, chosen[j], chosen[i], first_new):
                refuters[i], quotients[i] = j, quotient
        if refuters[i] >= 0:
            followers[refuters[i]] += 1

    weights = np.empty(count)
    for i in range(count):
        weights[i], j = facts[chosen[i]].weight, refuters[i]
        if j >= 0:
            allowed = tuning.refuted_share * facts[chosen[j]].weight / followers[j]
            weights[i] = max(min(weights[i], allowed) / quotients[i], 1e-30)
    return weights


def repair(
    solvers: Solvers,
    facts: list[Fact],
    chosen: Integers,
    blocks: Integers,
    first_new: int,
    floor: float,
) -> None:
    """Make the chosen facts consistent. `blocks` stand for predicates.

    A fact of an earlier round takes part as that round left it. None falls below the floor.
    """
    before, weights = np.empty(len(chosen)), _weights(facts, chosen, first_new)
    for i in range(len(chosen)):
        before[i] = facts[chosen[i]].repaired
    conjuncts = conjuncts_over(facts, chosen, blocks)
    after = on_arrays.repair(
        solvers, conjuncts, before, weights, tuning.repair_tolerance, tuning.repair_iterations
    )
    for i in range(len(chosen)):
        repaired = min(max(after[i], min(before[i], floor)), 1.0)
        facts[chosen[i]] = after_repair(facts[chosen[i]], weights[i], repaired)
