"""One round of an estimate: repairing its facts, and combining them by maximum entropy."""

from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.factors import Factor, selectivities, subset_within, union_of
from pg_quotsel.estimator.facts import Fact, is_count
from pg_quotsel.estimator.repair import conjuncts_over, contradiction, disputed, outranks, repair
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Floats, Integers
from pg_quotsel.solvers import on_arrays
from pg_quotsel.solvers.problems.request import NO_REPAIR

# Keeps every atom of a prior possible.
_INDEPENDENT_SHARE = 1e-6


class Estimate(NamedTuple):
    """The facts on a scan so far, and their combination."""

    facts: list[Fact]
    factors: list[Factor]
    floor: float  # the least selectivity of a fact


class Problem(NamedTuple):
    """Some facts, over a few blocks of predicates. Each block counts as one predicate."""

    blocks: Integers  # [k] masks
    chosen: Integers  # [n] numbers of facts, whose conjuncts are unions of blocks
    first_new: int  # the facts with lower numbers are of earlier rounds
    prior: Floats  # [2^k] by atom, or empty for independence


def _leaders(facts: list[Fact], problem: Problem) -> Integers:
    """Return the best new fact on each conjunct."""
    conjuncts, count = conjuncts_over(facts, problem.chosen, problem.blocks), 0
    leaders, places = (
        np.empty(len(conjuncts), np.int64),
        np.full(1 << len(problem.blocks), -1, np.int16),
    )
    for i, number in enumerate(problem.chosen):
        place = places[conjuncts[i]]
        if place < 0 and number >= problem.first_new:
            leaders[count], places[conjuncts[i]], count = number, count, count + 1
        elif place >= 0 and outranks(facts, number, leaders[place], problem.first_new):
            leaders[place] = number
    return leaders[:count]


def _fit(context: Context, facts: list[Fact], fitted: Integers, problem: Problem) -> Floats:
    """The fit stays soft: a repair empties atoms, and the wanted one may be among them."""
    given, weights = np.empty(len(fitted)), np.empty(len(fitted))
    for i in range(len(fitted)):
        given[i], weights[i] = facts[fitted[i]].repaired, facts[fitted[i]].fit_weight
    if len(fitted) == len(problem.blocks) == 1:
        table = np.ones(2)
        table[1] = given[0]
        return table
    conjuncts, count = conjuncts_over(facts, fitted, problem.blocks), len(problem.blocks)
    return on_arrays.fit(
        context.solvers, conjuncts, given, weights, count, problem.prior, tuning.fit_tolerance
    )


def _misses_any(estimate: Estimate, fitted: Integers, blocks: Integers, table: Floats) -> bool:
    for number in fitted:
        fact = estimate.facts[number]
        found = table[subset_within(blocks, fact.conjunct)]
        low, high = min(found, fact.repaired), max(found, fact.repaired)
        if high > low * tuning.contradiction + estimate.floor:
            return True
    return False


def solve(context: Context, estimate: Estimate, problem: Problem) -> Floats:
    """Repair the facts if they need it, and return the selectivity of each subset of the blocks.

    Most contradictions are between two facts, and a small repair settles them. Any other shows in a
    fit that misses some fact, and then all are repaired together.
    """
    facts, (blocks, chosen, first_new, _) = estimate.facts, problem
    if context.solvers.norm == NO_REPAIR:
        return _fit(context, facts, np.array([k for k in chosen if k >= first_new]), problem)
    in_dispute, leaders = disputed(facts, chosen), _leaders(facts, problem)
    if len(in_dispute):
        repair(context.solvers, facts, in_dispute, blocks, first_new, estimate.floor)
    table = _fit(context, facts, leaders, problem)
    if _misses_any(estimate, leaders, blocks, table):
        repair(context.solvers, facts, chosen, blocks, first_new, estimate.floor)
        table = _fit(context, facts, leaders, problem)
    return table


def _atoms(table: Floats, count: int) -> Floats:
    """Return the atoms' masses, by inclusion and exclusion on the conjuncts' selectivities."""
    atoms = table.copy()
    for i in range(count):
        for atom in range(len(atoms)):
            if not (atom >> i) & 1:
                atoms[atom] -= atoms[atom | 1 << i]
    for atom in range(len(atoms)):
        alone = _INDEPENDENT_SHARE
        for i in range(count):
            single = min(table[1 << i], 1 - _INDEPENDENT_SHARE)
            alone *= single if (atom >> i) & 1 else 1 - single
        atoms[atom] = max(atoms[atom], 0.0) + alone
    return atoms


def _divide(blocks: list[int], conjunct: int) -> bool:
    """Divide and add blocks so that the conjunct is a union of some, unless that makes too many."""
    rest, needed = conjunct, len(blocks)
    for block in blocks:
        rest, needed = rest & ~block, needed + (0 != block & conjunct != block)
    if needed + (rest != 0) > tuning.most_blocks:
        return False
    for i in range(len(blocks)):
        if 0 != blocks[i] & conjunct != blocks[i]:
            blocks.append(blocks[i] & ~conjunct)
            blocks[i] &= conjunct
    if rest:
        blocks.append(rest)
    return True


def _round_to(table: Floats, conjunct: int, count: float) -> None:
    """Remove what the fit's tolerance left of a count's error, since users expect it exactly."""
    if abs(table[conjunct] / count - 1) < 2 * tuning.fit_tolerance:
        for subset in range(1, len(table)):
            if subset & ~conjunct == 0:
                table[subset] = max(table[subset], count)
            if conjunct & ~subset == 0:
                table[subset] = min(table[subset], count)


def update(context: Context, estimate: Estimate, new_facts: list[Fact]) -> None:
    """Add a later round's facts. The earlier ones that they contradict join their repair.

    A count says that the other sources are wrong about its rows, but not that those rows are
    unlike the others in anything else. So the estimate so far is the prior, and moves as little as
    the new facts allow. Those that would need too many blocks are left out.
    """
    if len(new_facts) == 0:
        return
    facts, first_new = estimate.facts, len(estimate.facts)
    blocks, chosen = [0 for _ in range(0)], [0 for _ in range(0)]
    for fact in new_facts:
        if _divide(blocks, fact.conjunct):
            chosen.append(len(facts))
            facts.append(fact)
    for earlier in range(first_new):
        is_contradicted = False
        for new in range(first_new, len(facts)):
            is_contradicted |= facts[earlier].conjunct == facts[new].conjunct
            is_contradicted |= contradiction(facts[earlier], facts[new]) > tuning.contradiction
        if is_contradicted and _divide(blocks, facts[earlier].conjunct):
            chosen.append(earlier)

    masks = np.array(blocks)
    before = selectivities(estimate.factors, masks)
    problem = Problem(masks, np.array(chosen), first_new, _atoms(before, len(masks)))
    ratios = solve(context, estimate, problem)
    for number in _leaders(facts, problem):
        if is_count(facts[number].source):
            _round_to(ratios, subset_within(masks, facts[number].conjunct), facts[number].repaired)
    for subset in range(len(ratios)):
        ratios[subset] /= before[subset]
    estimate.factors.append(Factor(masks, ratios))


def facts_within(facts: list[Fact], blocks: Integers) -> Integers:
    """Return the numbers of the facts that have no other predicate."""
    whole = union_of(blocks, -1)
    return np.array([k for k in range(len(facts)) if facts[k].conjunct & ~whole == 0])
