"""Dependence between two joins of one table, such as a filter that reaches a table through both."""

import math

from pg_quotsel.estimator.common.factors import add_factor, lowest
from pg_quotsel.estimator.common.tables import key_at, table_of
from pg_quotsel.estimator.common.work import failed, has_time
from pg_quotsel.estimator.joins.through_keys import distance, lay_profile, lift_of_chain
from pg_quotsel.estimator.records import Estimate, Key, Work
from pg_quotsel.kernels.layout import Profile
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    count_bits,
    fill,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import record_at

# Lifts nearer to 1 than a factor of 1.5 are mostly noise, and seldom change a plan.
_TELLING = math.log(1.5)
# The neighbours that are looked at on each key. The factor has a number for each subset of both's.
_NEIGHBOURS = 3
_PAIRS, _NONE, _PROFILE_WORDS = _NEIGHBOURS**2, -1, len(Profile.kinds)


@kernel
def most_filtered(work: Work, key: Key, among: int) -> int:
    """Of some keys of this one's class, by their bits from its first, return the most filtered."""
    best = key.first + lowest(among)
    for k in range(best + 1, key.end):
        rate = table_of(work, key_at(work, k)).pass_rate
        if (among >> (k - key.first)) & 1 and rate < table_of(work, key_at(work, best)).pass_rate:
            best = k
    return best


@kernel
def _find_neighbours(work: Work, own: Key, neighbours: Pointer) -> None:
    """A unique side with no filter matches every row alike."""
    among = 0
    for k in range(own.first, own.end):
        other = key_at(work, k)
        is_telling = table_of(work, other).passing != 0 or not other.is_unique
        among |= (other.table != own.table and is_telling) << (k - own.first)
    fill(neighbours, _NEIGHBOURS, _NONE)
    for i in range(min(count_bits(among), _NEIGHBOURS)):
        neighbours[i] = most_filtered(work, own, among)
        among ^= 1 << (neighbours[i] - own.first)


@kernel
def _profile(work: Work, own: Key, neighbours: Pointer, profiles: Pointer, i: int) -> Profile:
    profile = record_at(Profile, profiles, i)
    if address_of(profile.density) == 0:
        lay_profile(work, key_at(work, neighbours[i]), own, profile)
    return profile


@kernel
def _add_link(
    work: Work, estimate: Estimate, middle: int, ones: Pointer, others: Pointer, lifts: Pointer
) -> None:
    """Neighbours on one key tend to say the same, so a set takes the strongest of its lifts."""
    masks, pairs = split(take_integers(work.arena, 2 * _PAIRS), _PAIRS, 2)
    count = 0
    for pair in range(0 if failed(work) else _PAIRS):
        pairs[pair] = 0
        if distance(lifts[pair]) <= _TELLING:
            continue
        for neighbour in (ones[pair // _NEIGHBOURS], others[pair % _NEIGHBOURS]):
            masks[count], place = 1 << middle | 1 << key_at(work, neighbour).table, 0
            while masks[place] != masks[count]:
                place += 1
            count, pairs[pair] = max(count, place + 1), pairs[pair] | 1 << place
    numbers = add_factor(work, estimate, masks, count)
    for subset in range(0 if failed(work) else 1 << count):
        for pair in range(_PAIRS):
            is_there = pairs[pair] != 0 and subset & pairs[pair] == pairs[pair]
            if is_there and distance(lifts[pair]) > distance(numbers[subset]):
                numbers[subset] = lifts[pair]


@kernel
def add_chains(work: Work, estimate: Estimate, middle: int, classes: int, in_star: int) -> None:
    """Add the factors between a table's keys in some classes, but for those of its star."""
    count = count_bits(classes)
    keys, trees, neighbours = split(take_integers(work.arena, (2 + _NEIGHBOURS) * count), count, 3)
    profiles = take_integers(work.arena, count * _NEIGHBOURS * _PROFILE_WORDS)
    links = count * count
    strengths, lifts = split(take_floats(work.arena, (1 + _PAIRS) * links), links, 2)
    if failed(work):
        return
    fill(profiles, count * _NEIGHBOURS * _PROFILE_WORDS, 0)
    fill(strengths, links, 0.0)
    fill(lifts, _PAIRS * links, 1.0)
    for k in range(work.key_count):
        key = key_at(work, k)
        if key.table == middle and (classes >> key.key_class) & 1:
            i = count_bits(classes & ((1 << key.key_class) - 1))
            keys[i], trees[i] = k, i
            _find_neighbours(work, key, advance(neighbours, i * _NEIGHBOURS))

    for link in range(links):
        first, second = key_at(work, keys[link // count]), key_at(work, keys[link % count])
        are_starred = (in_star >> first.key_class) & (in_star >> second.key_class) & 1
        for pair in range(_PAIRS if first.key_class < second.key_class and not are_starred else 0):
            i = link // count * _NEIGHBOURS + pair // _NEIGHBOURS
            j = link % count * _NEIGHBOURS + pair % _NEIGHBOURS
            if min(neighbours[i], neighbours[j]) == _NONE or not has_time(work):
                continue
            if key_at(work, neighbours[i]).table != key_at(work, neighbours[j]).table:
                one = _profile(work, first, neighbours, profiles, i)
                other = _profile(work, second, neighbours, profiles, j)
                if failed(work):
                    return
                lifts[link * _PAIRS + pair] = lift_of_chain(work, first, second, one, other)
                strengths[link] = max(strengths[link], distance(lifts[link * _PAIRS + pair]))

    # Three keys that go together would count twice, so only a spanning forest is kept.
    while True:
        best = 0
        for link in range(links):
            best = link if strengths[link] > strengths[best] else best
        if not strengths[best] > _TELLING:
            return
        strengths[best], i, j = 0.0, best // count, best % count
        kept, merged = trees[i], trees[j]
        if kept != merged:
            for k in range(count):
                trees[k] = kept if trees[k] == merged else trees[k]
            ones, others = (
                advance(neighbours, i * _NEIGHBOURS),
                advance(neighbours, j * _NEIGHBOURS),
            )
            _add_link(work, estimate, middle, ones, others, advance(lifts, best * _PAIRS))
