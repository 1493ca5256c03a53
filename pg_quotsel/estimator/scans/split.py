"""Dividing many predicates into problems that are small enough to solve while planning."""

import math

from pg_quotsel.estimator.common.factors import TINY, add_factor, index_in, lowest, union_of
from pg_quotsel.estimator.common.facts import fact_at
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.records import Estimate, Work
from pg_quotsel.estimator.scans.reconcile import Chosen, reconcile
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import (
    advance,
    count_bits,
    fill,
    split,
    take_floats,
    take_integers,
)

_BITS = 64
# A predicate beyond the limit is conditioned on this many of the others.
_PARENTS = 5
_UNLINKED = -1.0


@kernel
def _linked_to(estimate: Estimate, group: int) -> int:
    """Return the predicates that facts link to these. They are independent of the others."""
    before = 0
    while group != before:
        before = group
        for k in range(estimate.fact_count):
            conjunct = fact_at(estimate, k).conjunct
            group |= conjunct if conjunct & group else 0
    return group


@kernel
def _solve(work: Work, estimate: Estimate, masks: Pointer, count: int) -> Pointer:
    """Add the factor of some predicates, and return its numbers."""
    room = estimate.fact_count
    numbers, conjuncts = split(take_integers(work.arena, 2 * room), room, 2)
    table, inside = add_factor(work, estimate, masks, count), 0
    if failed(work):
        return table
    group = union_of(masks, (1 << count) - 1)
    for k in range(room):
        conjunct = fact_at(estimate, k).conjunct
        if conjunct & ~group == 0:
            numbers[inside], conjuncts[inside] = k, index_in(masks, count, conjunct)
            inside += 1
    if inside == 1 and count == 1:
        table[1] = fact_at(estimate, numbers[0]).given
    else:
        reconcile(work, estimate, Chosen(inside, numbers, conjuncts), count, 0, table)
    return table


@kernel
def _find_links(estimate: Estimate, group: int, singles: Pointer, links: Pointer) -> None:
    """Write how strongly each two predicates depend: how far a fact is from their product."""
    fill(singles, _BITS, 1.0)
    fill(links, _BITS * _BITS, _UNLINKED)
    for k in range(estimate.fact_count):
        fact = fact_at(estimate, k)
        if count_bits(fact.conjunct) == 1:
            singles[lowest(fact.conjunct)] = fact.given
    for k in range(estimate.fact_count):
        fact = fact_at(estimate, k)
        if fact.conjunct & group and count_bits(fact.conjunct) == 2:
            one, other = lowest(fact.conjunct), lowest(fact.conjunct & (fact.conjunct - 1))
            strength = abs(math.log(fact.given / singles[one] / singles[other]))
            strength = max(strength, links[one * _BITS + other])
            links[one * _BITS + other] = links[other * _BITS + one] = strength


@kernel
def _strongest(strengths: Pointer, among: int) -> int:
    best = lowest(among)
    for i in range(best + 1, _BITS - 1):
        if (among >> i) & 1 and strengths[i] > strengths[best]:
            best = i
    return best


@kernel
def _chain(work: Work, estimate: Estimate, group: int, masks: Pointer) -> None:
    """Solve the most entangled predicates together, and each other given its closest relatives."""
    pull, links = split(take_floats(work.arena, _BITS + _BITS * _BITS), _BITS, 2)
    if failed(work):
        return
    _find_links(estimate, group, pull, links)
    for i in range(_BITS):
        pull[i] = 0.0
        for j in range(_BITS):
            pull[i] += 1e-6 * max(links[i * _BITS + j], 0.0)

    # Taking next whichever is most tied to those before keeps every strong link in some problem.
    limit, done = work.max_predicates, 0
    for place in range(count_bits(group)):
        own = _strongest(pull, group & ~done)
        strengths, relatives = advance(links, own * _BITS), 0
        for i in range(_BITS - 1):
            pull[i] += max(strengths[i], 0.0)
            relatives |= (strengths[i] != _UNLINKED) << i
        relatives &= done
        done |= 1 << own

        count = place if place < limit else min(_PARENTS, limit - 1, count_bits(relatives))
        for i in range(0 if place < limit else count):
            masks[i] = 1 << _strongest(strengths, relatives)
            relatives ^= masks[i]
        masks[count] = 1 << own
        if place < limit - 1:
            continue
        table, half = _solve(work, estimate, masks, count + 1), 1 << count
        if failed(work):
            return
        for i in range(0 if place < limit else half):
            table[i], table[half + i] = 1.0, table[half + i] / max(table[i], TINY)


@kernel
def combine(work: Work, estimate: Estimate) -> None:
    """Repair and combine facts, with at most `max_predicates` predicates in any one problem."""
    masks, left = take_integers(work.arena, _BITS), 0
    for k in range(estimate.fact_count):
        left |= fact_at(estimate, k).conjunct
    while left != 0 and not failed(work):
        group = rest = _linked_to(estimate, left & -left)
        left &= ~group
        if count_bits(group) > work.max_predicates:
            _chain(work, estimate, group, masks)
            continue
        for i in range(count_bits(group)):
            masks[i], rest = rest & -rest, rest & (rest - 1)
        _solve(work, estimate, masks, count_bits(group))
