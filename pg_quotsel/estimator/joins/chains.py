"""Dependence between two joins of one table, such as a filter that reaches a table through both."""

import math

import numpy as np

from pg_quotsel.estimator.context import Context, has_time
from pg_quotsel.estimator.evidence import blend_ratio
from pg_quotsel.estimator.factors import Factor
from pg_quotsel.estimator.joins.members import Join, Key, is_filtered, most_filtered
from pg_quotsel.estimator.joins.overlap import stronger
from pg_quotsel.estimator.joins.profiles import Profile, moments, profile_along
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Floats, scratch


def _neighbours(join: Join, own: Key) -> list[Key]:
    """A unique side with no filter matches every row alike, and is left out."""
    others = [key for key in join.classes[own.key_class] if key.table != own.table]
    uneven = [key for key in others if is_filtered(key) or not key.is_unique]
    return most_filtered(uneven, tuning.chain_neighbours)


def _lift(first: Key, second: Key, one: Profile, other: Profile) -> float:
    """Return how far a table's rows that match on one key are those that match on another too."""
    lift = 1.0
    for own, theirs, strength in (
        (one.smooth, other.smooth, tuning.weak_model),
        (one.fine, other.fine, tuning.strong_model),
    ):
        sums = moments(first, second, own, theirs, first.member.passing)
        if sums.x and sums.y:
            independent = sums.x * sums.y / sums.rows
            # So many rows of equal weight would have the same relative variance.
            rows = independent**2 * sums.rows / sums.xx / sums.yy
            lift = blend_ratio(lift, sums.xy / independent, rows, strength)
    return lift


@scratch
def _find_lifts(context: Context, ends: list[tuple[Key, Key]], in_star: int, lifts: Floats) -> None:
    """Set `lifts` [ends, ends]. An end is a key of the middle table, and a neighbour on it."""
    profiles = [profile_along(context, ends[0][1], ends[0][0]) for _ in range(0)]
    places = np.full(len(ends), -1)
    for i, (first, one) in enumerate(ends):
        for j, (second, other) in enumerate(ends):
            are_spokes = (in_star >> first.key_class) & (in_star >> second.key_class) & 1
            is_wanted = first.key_class < second.key_class and one.table != other.table
            if is_wanted and not are_spokes and has_time(context):
                for end in (i, j):
                    if places[end] < 0:
                        places[end] = len(profiles)
                        profiles.append(profile_along(context, ends[end][1], ends[end][0]))
                lifts[i, j] = _lift(first, second, profiles[places[i]], profiles[places[j]])


def _link(ends: list[tuple[Key, Key]], lifts: Floats, first: int, second: int) -> Factor:
    """Neighbours on one key tend to say the same, so a set takes the strongest of its lifts."""
    masks, pairs = [0 for _ in range(0)], [(0, 1.0) for _ in range(0)]
    for i in range(len(ends)):
        for j in range(len(ends)):
            is_of_link = ends[i][0].key_class == first and ends[j][0].key_class == second
            if is_of_link and abs(math.log(lifts[i, j])) > math.log(tuning.least_lift):
                needed = 0
                for middle, neighbour in (ends[i], ends[j]):
                    mask = 1 << middle.table | 1 << neighbour.table
                    if mask not in masks:
                        masks.append(mask)
                    needed |= 1 << masks.index(mask)
                pairs.append((needed, lifts[i, j]))
    numbers = np.ones(1 << len(masks))
    for subset in range(len(numbers)):
        for needed, lift in pairs:
            numbers[subset] = stronger(numbers[subset], lift if needed & ~subset == 0 else 1.0)
    return Factor(np.array(masks), numbers)


def add_chains(
    context: Context, join: Join, factors: list[Factor], keys: list[Key], in_star: int
) -> None:
    """Add the factors between some keys of one table, but for pairs that its star has."""
    ends = [(key, neighbour) for key in keys for neighbour in _neighbours(join, key)]
    lifts = np.ones((len(ends), len(ends)))
    _find_lifts(context, ends, in_star, lifts)

    # Three keys that go together would count twice, so only a spanning forest is kept.
    trees = list(range(len(join.classes)))
    while True:
        strongest, first, second = math.log(tuning.least_lift), -1, -1
        for i in range(len(ends)):
            for j in range(len(ends)):
                own, theirs = ends[i][0].key_class, ends[j][0].key_class
                if trees[own] != trees[theirs] and abs(math.log(lifts[i, j])) > strongest:
                    strongest, first, second = abs(math.log(lifts[i, j])), own, theirs
        if first < 0:
            return
        factors.append(_link(ends, lifts, first, second))
        trees = [trees[first] if tree == trees[second] else tree for tree in trees]
