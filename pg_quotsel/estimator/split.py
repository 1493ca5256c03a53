"""Dividing many predicates into problems that are small enough to solve while planning."""

from __future__ import annotations

import math

from pg_quotsel.estimator.factors import bits, index_in
from pg_quotsel.estimator.reconcile import reconcile

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.facts import Fact
    from pg_quotsel.estimator.repairs import Repairs

# A predicate beyond the limit is conditioned on this many of the others.
_PARENTS = 5


def _groups(facts: list[Fact]) -> list[int]:
    """Return the sets of predicates that facts link. Those of different sets are independent."""
    groups: list[int] = []
    latest = 0
    for fact in reversed(facts):
        if fact.conjunct & ~latest:
            latest, apart = fact.conjunct, []
            for group in groups:
                if group & latest:
                    latest |= group
                else:
                    apart.append(group)
            groups = [*apart, latest]
    return groups


def _solve(masks: list[int], facts: list[Fact], repairs: Repairs, floor: float) -> Sequence[float]:
    group = sum(masks)
    inside = [fact for fact in facts if not fact.conjunct & ~group]
    if len(inside) == 1 and len(masks) == 1:
        return 1.0, inside[0].given
    conjuncts = [fact.conjunct for fact in inside]
    if group & (group + 1) or masks != sorted(masks):
        place = {mask: 1 << i for i, mask in enumerate(masks)} | {0: 0}
        conjuncts = [
            place[c & -c] | place[c & (c - 1)] if c.bit_count() < 3 else index_in(masks, c)
            for c in conjuncts
        ]
    return reconcile(len(masks), inside, conjuncts, repairs, floor)


def _links(group: int, facts: list[Fact]) -> dict[int, dict[int, float]]:
    """Return how strongly each two predicates depend: how far a fact is from their product."""
    singles = {fact.conjunct: fact.given for fact in facts if fact.conjunct.bit_count() == 1}
    links: dict[int, dict[int, float]] = {mask: {} for mask in bits(group)}
    for fact in facts:
        if fact.conjunct & group and fact.conjunct.bit_count() == 2:
            one = fact.conjunct & -fact.conjunct
            other = fact.conjunct ^ one
            strength = abs(math.log(fact.given / singles[one] / singles[other]))
            links[one][other] = links[other][one] = max(strength, links[one].get(other, 0.0))
    return links


def _chain(group: int, facts: list[Fact], repairs: Repairs, floor: float) -> list[Factor]:
    """Solve the most entangled predicates together, and each other given its closest relatives."""
    links, limit = _links(group, facts), repairs.max_predicates
    # Taking next whichever is most tied to those before keeps every strong link in some problem.
    pull = {mask: 1e-6 * sum(strengths.values()) for mask, strengths in links.items()}
    order = []
    while pull:
        order.append(max(pull, key=pull.__getitem__))
        del pull[order[-1]]
        for mask in pull:
            pull[mask] += links[order[-1]].get(mask, 0.0)

    core = order[:limit]
    factors: list[Factor] = [(core, _solve(core, facts, repairs, floor))]
    for place in range(limit, len(order)):
        mask, strengths = order[place], links[order[place]]
        parents = [other for other in order[:place] if other in strengths]
        parents.sort(key=strengths.__getitem__, reverse=True)
        masks = [*parents[: min(_PARENTS, limit - 1)], mask]
        table = _solve(masks, facts, repairs, floor)
        half = len(table) // 2
        conditional = [table[half + i] / max(table[i], 1e-200) for i in range(half)]
        factors.append((masks, [1.0] * half + conditional))
    return factors


def combine(facts: list[Fact], repairs: Repairs, floor: float) -> list[Factor]:
    """Repair and combine facts, with at most `max_predicates` predicates in any one problem."""
    factors: list[Factor] = []
    for group in _groups(facts):
        if group.bit_count() > repairs.max_predicates:
            factors += _chain(group, facts, repairs, floor)
        else:
            masks = bits(group)
            factors.append((masks, _solve(masks, facts, repairs, floor)))
    return factors
