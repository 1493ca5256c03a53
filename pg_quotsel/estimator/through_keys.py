"""Dependence that runs through join keys: between two tables' filters, and along two joins."""

from __future__ import annotations

import math
from array import array

from pg_quotsel.kernels.layout import Moments, Side
from pg_quotsel.native.library import kernel
from pg_quotsel.solvers.arguments import address, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from pg_quotsel.estimator.members import Member

# Deviances at which the evidence counts as much as independence: see `blend`. Many pairs of
# predicates are tried, so one of them must stand out more than a profile.
_PROFILE_STRENGTH, _KEY_STRENGTH, _PAIR_STRENGTH = 4.0, 12.0, 12.0
# Of each table's predicates, as `cross_tabulate` takes them.
_TABULATED = 4
# With each synopsis. One takes up to 100 kB, and 30 microseconds to make again.
_KEPT_ALIGNMENTS = 4


def _checked(status: int) -> int:
    if status < 0:
        raise MemoryError
    return status


def side_of(member: Member, key_class: int, passing: int) -> bytes:
    return bytes(Side(member.synopsis.address, member.keys[key_class][0], passing))


def _partners(source: Member, target: Member, key_class: int) -> array[int]:
    """Return the source's entry for each of the target's. This depends on no filter, so is kept."""
    key = source.synopsis.serial, source.keys[key_class][0], target.keys[key_class][0]
    known = target.synopsis.alignments
    if key not in known:
        partners = array("q", bytes(8 * (target.column(key_class).value_count + 1)))
        sides = side_of(source, key_class, 0) + side_of(target, key_class, 0)
        _checked(kernel("align")(sides, address(partners)))
        if len(known) >= _KEPT_ALIGNMENTS:
            del known[next(iter(known))]
        known[key] = partners
    return known[key]


class Profile:
    """One table's rows by key, along another's dictionary: the addresses of `profile`'s arrays."""

    def __init__(self, source: Member, target: Member, key_class: int) -> None:
        self.key_class = key_class
        length = target.column(key_class).value_count + 1
        self._numbers = zeros(4 * length)
        start = address(self._numbers)
        arrays = range(start, start + 32 * length, 8 * length)
        self.density, self.rate, self.smooth, self.fine = arrays
        sides = side_of(source, key_class, source.passing) + side_of(target, key_class, 0)
        partners = address(_partners(source, target, key_class))
        self.rate_varies = _checked(kernel("profile")(sides, partners, start))


def _moments(
    member: Member, classes: tuple[int, int], weights: Iterable[int], passing: int
) -> Moments:
    out = zeros(len(Moments.kinds))
    sides = side_of(member, classes[0], passing) + side_of(member, classes[1], passing)
    kernel("moments")(sides, *weights, address(out))
    return Moments(*out)


def _towards(lift: float, seen: float, expected: float, strength: float) -> float:
    """Move a lift towards one that was seen, where independence expects so many rows."""
    blended: float = kernel("blend")(expected * lift, expected * seen, strength)
    return blended / expected


def _order_lift(first: Member, second: Member, key_class: int) -> float:
    """Return how much more often the first's filter holds near the keys that the second's keeps."""
    along, classes = Profile(first, second, key_class), (key_class, key_class)
    if not along.rate_varies:
        return 1.0
    own = Profile(second, second, key_class)
    passing, every = (
        _moments(second, classes, (weights, own.rate), 0)
        for weights in (along.smooth, along.density)
    )
    if not passing.product:
        return 1.0
    rate = passing.first / every.first
    if own.rate_varies:
        return passing.product / every.product / rate

    # Too few rows may have passed for a profile, and yet lie where few would by chance.
    kept = _moments(second, classes, (along.smooth, along.density), second.passing)
    if not kept.second:
        return 1.0
    rows = min(kept.second**2 / kept.second_squared, second.column(key_class).distinct)
    return _towards(1.0, kept.first / kept.second / rate, rows * rate, _PROFILE_STRENGTH)


def _predicate_lift(first: Member, second: Member, key_class: int) -> float:
    """Return the lift of those pairs of predicates that the joined samples show to be dependent."""
    verdicts = [member.verdict_bits(_TABULATED) for member in (first, second)]
    sides = side_of(first, key_class, address(verdicts[0]))
    sides += side_of(second, key_class, address(verdicts[1]))
    cells, scratch = zeros(256), zeros(first.column(key_class).value_count + 1)
    partners = _partners(first, second, key_class)
    keys = kernel("cross_tabulate")(sides, address(partners), address(scratch), address(cells))
    filled = [(*divmod(cell, 16), rows) for cell, rows in enumerate(cells) if rows]

    def share(own: int, theirs: int) -> float:
        rows = sum(rows for a, b, rows in filled if a & own == own and b & theirs == theirs)
        return rows / sum(cells)

    bits = [[1 << i for i in range(min(len(m.scan.judged), _TABULATED))] for m in (first, second)]
    lifts = {}
    for own in bits[0] if keys else ():
        for theirs in bits[1]:
            if expected := share(own, 0) * share(0, theirs):
                seen = share(own, theirs) / expected
                lifts[own, theirs] = _towards(1.0, seen, expected * keys, _PAIR_STRENGTH)
    # Several pairs may show one and the same dependence.
    return max(lifts.values(), key=_distance, default=1.0)


def _distance(lift: float) -> float:
    return abs(math.log(lift))


def lift_of_filters(first: Member, second: Member, key_class: int) -> float:
    """Return how many times more often two tables' filters keep the same keys than by chance."""
    if first.column(key_class).collation != second.column(key_class).collation:
        return 1.0
    # A profile needs many rows that pass, and the other side only a few.
    denser, sparser = (first, second) if first.passed >= second.passed else (second, first)
    lifts = [_order_lift(denser, sparser, key_class)]
    if first.synopsis is not second.synopsis:
        one, many = (first, second) if first.is_unique(key_class) else (second, first)
        lifts.append(_predicate_lift(one, many, key_class))
    return max(lifts, key=_distance)


def lift_of_chain(middle: Member, one: Profile, other: Profile) -> float:
    """Return how far the rows that match one neighbour are those that match the other too."""
    lift, classes = 1.0, (one.key_class, other.key_class)
    for weights, strength in (
        ((one.smooth, other.smooth), _PROFILE_STRENGTH),
        ((one.fine, other.fine), _KEY_STRENGTH),
    ):
        sums = _moments(middle, classes, weights, middle.passing)
        if sums.first and sums.second:
            independent = sums.first * sums.second / sums.rows
            expected = independent**2 * sums.rows / sums.first_squared / sums.second_squared
            lift = _towards(lift, sums.product / independent, expected, strength)
    return lift
