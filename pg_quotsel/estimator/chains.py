"""Dependence between two joins of one table, such as a filter that reaches a table through both."""

from __future__ import annotations

import math
from itertools import combinations

from pg_quotsel.estimator.through_keys import Profile, lift_of_chain

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.members import Member

# Lifts nearer to 1 than this factor are mostly noise, and seldom change a plan.
_TELLING = 1.5
# The neighbours that are looked at on each key. The factor has a number for each subset of both's.
_MAX_NEIGHBOURS = 3


def _neighbours(middle: Member, equated: list[Member], key_class: int) -> list[Member]:
    """A unique side with no filter matches every row alike."""
    others = [m for m in equated if m is not middle and (m.passing or not m.is_unique(key_class))]
    return sorted(others, key=lambda member: member.pass_rate)[:_MAX_NEIGHBOURS]


def _factor(middle: Member, lifts: dict[tuple[Member, Member], float]) -> Factor:
    """Neighbours on one key tend to say the same, so a set takes the strongest of its lifts."""
    tables = list(dict.fromkeys(member for pair in lifts for member in pair))
    bits = {member: 1 << i for i, member in enumerate(tables)}
    numbers = [1.0] * (1 << len(tables))
    for (one, other), lift in sorted(lifts.items(), key=lambda item: abs(math.log(item[1]))):
        both = bits[one] | bits[other]
        numbers = [lift if subset & both == both else n for subset, n in enumerate(numbers)]
    return [middle.mask | member.mask for member in tables], numbers


def chain_factors(
    middle: Member, classes: dict[int, list[Member]], in_star: set[int]
) -> list[Factor]:
    """Return the factors between a table's keys, apart from those that its star has combined."""
    around = {c: _neighbours(middle, classes[c], c) for c in middle.keys if c in classes}
    profiles: dict[tuple[Member, int], Profile] = {}

    def profile(member: Member, key_class: int) -> Profile:
        if (member, key_class) not in profiles:
            profiles[member, key_class] = Profile(member, middle, key_class)
        return profiles[member, key_class]

    found = []
    for first, second in combinations(around, 2):
        if first in in_star and second in in_star:
            continue
        lifts = {
            (one, other): lift_of_chain(middle, profile(one, first), profile(other, second))
            for one in around[first]
            for other in around[second]
            if one is not other
        }
        if telling := {pair: x for pair, x in lifts.items() if max(x, 1 / x) > _TELLING}:
            strength = max(abs(math.log(lift)) for lift in telling.values())
            found.append((strength, first, second, telling))

    # Three keys that go together would count twice, so only a spanning forest is kept.
    tree, factors = {key_class: key_class for key_class in around}, []
    for _, first, second, lifts in sorted(found, key=lambda link: -link[0]):
        if (one := tree[first]) != (other := tree[second]):
            tree = {c: one if root == other else root for c, root in tree.items()}
            factors.append(_factor(middle, lifts))
    return factors
