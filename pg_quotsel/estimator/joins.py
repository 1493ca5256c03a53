"""The selectivity of joining any subset of a query's tables, as factors over those tables."""

from __future__ import annotations

from array import array
from time import monotonic

from pg_quotsel.estimator.chains import chain_factors
from pg_quotsel.estimator.composite import join_on_several, overlap_of_filters
from pg_quotsel.estimator.factors import selectivity, unions
from pg_quotsel.estimator.members import read_members
from pg_quotsel.estimator.new_keys import matched_by_new_rows, new_keys_factor
from pg_quotsel.estimator.stars import MAX_PULLS, star_factor
from pg_quotsel.estimator.through_keys import lift_of_filters
from pg_quotsel.kernels import layout
from pg_quotsel.native.library import kernel
from pg_quotsel.solvers.arguments import address, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.members import Member
    from pg_quotsel.estimator.messages import Request
    from pg_quotsel.estimator.repairs import Repairs
    from pg_quotsel.estimator.stars import Pull

# Tables beyond this many that share the same several columns keep their classes' estimates.
_MAX_COMPOSITE_MEMBERS = 6
# Filters that keep more than this cannot overlap twice as much as by chance.
_SELECTIVE = 0.5
# One that keeps more than this cannot exclude much of another.
_FILTERED = 0.8
_MAX_OVERLAPPING = 4
# The cap on a unique side is worked out in Python, for each subset of a class.
_MAX_CAPPED = 5


def _class_factor(
    key_class: int, members: list[Member], hub: Member | None, pulls: list[Pull]
) -> tuple[Factor, float]:
    """Return a class's factor and a pair's share of matches. Add to `pulls` if there is a hub."""
    records = array("B")
    for member in members:
        pull = 0
        if hub is not None and member is not hub and member.passing:
            truth = array("B", bytes(hub.column(key_class).value_count + 1))
            pulls.append((member, hub.keys[key_class][0], truth))
            pull = address(truth)
        # The hub's own filter is left to its star's factor.
        passing = 0 if member is hub else member.passing
        key = member.synopsis.address, member.keys[key_class][0], member.is_unique(key_class)
        rates = member.pass_rate, member.distinct(key_class)
        records.frombytes(bytes(layout.Member(*key, passing, pull, *rates)))

    out, hub_index = zeros((1 << len(members)) + 1), members.index(hub) if hub else -1
    status = kernel("join_class")(address(records), len(members), hub_index, address(out))
    if status < 0:
        raise MemoryError
    matched = out.pop()
    return ([member.mask for member in members], out), matched


def _find_hubs(classes: dict[int, list[Member]], composite: set[int]) -> dict[int, Member]:
    """Return, by class, the one side that is not unique, if it has filters to combine."""
    hubs: dict[int, Member] = {}
    filters: dict[Member, int] = {}
    for key_class, members in classes.items():
        many = [member for member in members if not member.is_unique(key_class)]
        filtered = sum(bool(member.passing) for member in members if member not in many)
        if (
            len(many) == 1
            and key_class not in composite
            and 0 < filtered <= MAX_PULLS - filters.get(many[0], 0)
        ):
            hubs[key_class] = many[0]
            filters[many[0]] = filters.get(many[0], 0) + filtered
    return {c: hub for c, hub in hubs.items() if filters[hub] + bool(hub.passing) > 1}


def _shared_classes(members: list[Member]) -> dict[tuple[int, ...], list[Member]]:
    """Return the tables that are joined on each set of two classes or more."""
    groups: dict[tuple[int, ...], list[Member]] = {}
    for i, one in enumerate(members):
        for other in members[:i]:
            shared = tuple(sorted(one.keys.keys() & other.keys.keys()))
            if len(shared) > 1:
                group = groups.setdefault(shared, [])
                group += [member for member in (other, one) if member not in group]
    return groups


def _tree_factor(group: list[Member], lifts: dict[int, float]) -> Factor:
    """Return the factor of some pairs' lifts, by their masks.

    Equalities are transitive, so each table is tied to just the first of those before it.
    """
    numbers = [1.0]
    for member in group:
        numbers += [
            number * lifts[member.mask | group[(subset & -subset).bit_length() - 1].mask]
            if subset
            else 1.0
            for subset, number in enumerate(numbers)
        ]
    return [member.mask for member in group], numbers


def _pairs(group: list[Member]) -> list[tuple[Member, Member, int]]:
    return [
        (one, other, one.mask | other.mask) for i, other in enumerate(group) for one in group[:i]
    ]


def _composite_factor(
    shared: tuple[int, ...], group: list[Member], factors: list[Factor]
) -> tuple[Factor, float]:
    """Return how far tables joined on several columns are from the product of those classes."""
    group, lifts, matched = group[:_MAX_COMPOSITE_MEMBERS], {}, -1.0
    for one, other, both in _pairs(group):
        joint, matched = join_on_several(one, other, list(shared))
        lifts[both] = joint / selectivity(factors, both)
    return _tree_factor(group, lifts), matched


def _has_rates(member: Member, key_class: int) -> bool:
    """With several sampled rows for each key, its rates by key already show which it picks."""
    rows, distinct = member.synopsis.uniform_rows, member.column(key_class).distinct
    return rows >= 2 * distinct and not member.is_unique(key_class)


def _overlap_factor(key_class: int, equated: list[Member], factors: list[Factor]) -> Factor:
    """Return how far a class's most selective filters are from picking keys independently."""
    group = [
        member
        for member in equated
        if member.pass_rate <= _FILTERED and not _has_rates(member, key_class)
    ]
    group = sorted(group, key=lambda member: member.pass_rate)[:_MAX_OVERLAPPING]
    lifts = {}
    for one, other, both in _pairs(group):
        lift = lift_of_filters(one, other, key_class)
        if max(one.pass_rate, other.pass_rate) <= _SELECTIVE:
            lift *= overlap_of_filters(one, other, key_class, lift * selectivity(factors, both))
        lifts[both] = lift
    return _tree_factor(group, lifts)


def _unique_factor(key_class: int, equated: list[Member], factors: list[Factor]) -> Factor:
    """Return the factor that keeps a unique side, which matches a row once, from adding rows."""
    masks = [member.mask for member in equated]
    before = [selectivity(factors, tables) for tables in unions(masks)]
    after = list(before)
    unique = [
        (1 << i, max(member.scan.selectivity * member.live_rows, 1.0))
        for i, member in enumerate(equated)
        if member.is_unique(key_class)
    ]
    for subset in range(len(after)):
        for bit, rows in unique:
            if subset & bit and subset != bit:
                after[subset] = min(after[subset], after[subset ^ bit] / rows)
    return masks, [new / old for new, old in zip(after, before, strict=True)]


def estimate_join(request: Request, repairs: Repairs) -> tuple[list[Factor], float]:
    """Return the factors, and for a pair the share of the first's rows that find a match, or -1.

    Past the deadline there are no factors, or none of those that only refine the others.
    """
    members, classes = read_members(request)
    groups = _shared_classes(members)
    composite = {key_class for shared in groups for key_class in shared}
    hubs = {} if request.wants_matches else _find_hubs(classes, composite)
    pulls: dict[Member | None, list[Pull]] = {}
    factors, matched = [], -1.0
    for key_class, equated in classes.items():
        if monotonic() > request.deadline:
            return [], -1.0
        hub = hubs.get(key_class)
        factor, matched = _class_factor(key_class, equated, hub, pulls.setdefault(hub, []))
        factors.append(factor)
    # The classes' product is far too low for these, so it must not stand without them.
    for shared, group in groups.items():
        if monotonic() > request.deadline:
            return [], -1.0
        factor, matched = _composite_factor(shared, group, factors)
        factors.append(factor)

    for hub, own in pulls.items():
        if hub is not None and monotonic() < request.deadline:
            factors.append(star_factor(hub, own, factors, repairs))
    for key_class in sorted(classes.keys() - composite):
        if monotonic() < request.deadline:
            factor = _overlap_factor(key_class, classes[key_class], factors)
            factors.append(factor)
            matched = min(matched * factor[1][-1], 1.0)

    simple = {c: equated for c, equated in classes.items() if c not in composite}
    for member in members:
        if len(member.keys) > 1 and monotonic() < request.deadline:
            factors += chain_factors(member, simple, {c for c in hubs if hubs[c] is member})

    if request.wants_matches and matched >= 0 and members[1].scan.recent:
        matched = matched_by_new_rows(next(iter(classes)), members[0], members[1], matched)

    # Tables that are joined on several columns have their new rows counted once.
    done = set()
    for key_class, equated in classes.items():
        tables = frozenset(equated)
        if tables not in done and any(any(member.beyond[key_class]) for member in equated):
            done.add(tables)
            factor, matched = new_keys_factor(key_class, equated, factors, matched)
            factors.append(factor)
    for key_class, equated in classes.items():
        if len(equated) <= _MAX_CAPPED:
            factors.append(_unique_factor(key_class, equated, factors))
    return factors, matched
