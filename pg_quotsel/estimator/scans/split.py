"""Dividing the first round's facts into problems that are small enough to solve while planning."""

import math

import numpy as np

from pg_quotsel.estimator.combine import Estimate, Problem, facts_within, solve
from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.factors import TINY, Factor, bits_of, lowest_bit
from pg_quotsel.estimator.facts import Fact
from pg_quotsel.estimator.protocol import MAX_BITS
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Floats, Integers, count_bits

_UNLINKED = -1.0


def _linked_to(facts: list[Fact], group: int) -> int:
    """Return the predicates that facts link to these. They are independent of the others."""
    before = 0
    while group != before:
        before = group
        for fact in facts:
            group |= fact.conjunct if fact.conjunct & group else 0
    return group


def _solve_alone(context: Context, estimate: Estimate, masks: Integers) -> Floats:
    problem = Problem(masks, facts_within(estimate.facts, masks), 0, np.empty(0))
    return solve(context, estimate, problem)


def _dependences(facts: list[Fact]) -> Floats:
    """Return |log lift| for each two predicates, or _UNLINKED."""
    singles, links = np.ones(MAX_BITS), np.full((MAX_BITS, MAX_BITS), _UNLINKED)
    for fact in facts:
        if count_bits(fact.conjunct) == 1:
            singles[lowest_bit(fact.conjunct)] = fact.given
    for fact in facts:
        if count_bits(fact.conjunct) == 2:
            one, other = lowest_bit(fact.conjunct), lowest_bit(fact.conjunct & (fact.conjunct - 1))
            strength = abs(math.log(fact.given / singles[one] / singles[other]))
            links[one, other] = links[other, one] = max(strength, links[one, other])
    return links


def _strongest(strengths: Floats, among: int) -> int:
    best = lowest_bit(among)
    for i in range(best + 1, MAX_BITS):
        if (among >> i) & 1 and strengths[i] > strengths[best]:
            best = i
    return best


def _add_chain(context: Context, estimate: Estimate, group: int) -> None:
    """Solve the most entangled predicates together, and each other given its closest relatives."""
    links, ties = _dependences(estimate.facts), np.zeros(MAX_BITS)
    for i in range(MAX_BITS):
        for j in range(MAX_BITS):
            ties[i] += 1e-6 * max(links[i, j], 0.0)

    # Taking next whichever is most tied to those before keeps every strong link in some problem.
    done = 0
    while done != group:
        own, relatives = _strongest(ties, group & ~done), 0
        for i in range(MAX_BITS):
            ties[i] += max(links[own, i], 0.0)
            relatives |= done & int(links[own, i] != _UNLINKED) << i
        done |= 1 << own
        if count_bits(done) == context.max_predicates:
            masks = bits_of(done)
            estimate.factors.append(Factor(masks, _solve_alone(context, estimate, masks)))
        elif count_bits(done) > context.max_predicates:
            parents = min(tuning.parents, context.max_predicates - 1, count_bits(relatives))
            masks = np.full(parents + 1, 1 << own)
            for i in range(parents):
                masks[i] = 1 << _strongest(links[own], relatives)
                relatives ^= int(masks[i])
            # P(own | parents) = P(own and parents) / P(parents)
            table, half = _solve_alone(context, estimate, masks), 1 << parents
            for i in range(half):
                table[i], table[half + i] = 1.0, table[half + i] / max(table[i], TINY)
            estimate.factors.append(Factor(masks, table))


def combine_statistics(context: Context, estimate: Estimate) -> None:
    """Repair and combine the facts, with at most `max_predicates` predicates in any one problem."""
    left = 0
    for fact in estimate.facts:
        left |= fact.conjunct
    while left != 0:
        group = _linked_to(estimate.facts, left & -left)
        left &= ~group
        if count_bits(group) > context.max_predicates:
            _add_chain(context, estimate, group)
        else:
            masks = bits_of(group)
            estimate.factors.append(Factor(masks, _solve_alone(context, estimate, masks)))
