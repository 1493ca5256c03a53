"""Dependence that runs through join keys: between two tables' filters, and along two joins."""

import math

from pg_quotsel.estimator.common.members import most_selective
from pg_quotsel.estimator.common.tables import column_of_key, table_of
from pg_quotsel.estimator.common.work import failed, mix, recall
from pg_quotsel.estimator.records import Key, Table, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.layout import Moments, Predicate, Profile, Side
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    count_bits,
    fill,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import local_record
from pg_quotsel.kernels.synopsis import profiles
from pg_quotsel.kernels.synopsis.evidence import blend
from pg_quotsel.kernels.synopsis.sections import bytes_at, header_of, int32s_at
from pg_quotsel.kernels.synopsis.verdicts import verdict_bits

# Deviances at which the evidence counts as much as independence: see `blend`. Many pairs of
# predicates are tried, so one of them must stand out more than a profile.
_PROFILE_STRENGTH, _KEY_STRENGTH, _PAIR_STRENGTH = 4.0, 12.0, 12.0
# Of each table's predicates, as `cross_tabulate` takes them.
_TABULATED = 4
_PREDICATE_WORDS = len(Predicate.kinds)
_ALIGNMENT = 1


@kernel
def _set_side(work: Work, side: Side, key: Key, passing: int) -> Side:
    side.synopsis, side.column, side.passing = table_of(work, key).synopsis, key.place, passing
    return side


@kernel
def _partners(work: Work, source: Key, target: Key) -> Pointer:
    """Return the source's entry for each of the target's. This depends on no filter, so is kept."""
    name = _ALIGNMENT + 0
    for key in (source, target):
        name = mix(mix(name, table_of(work, key).serial), key.place)
    words, is_new = recall(work, name, column_of_key(work, target).value_count // 2 + 1)
    partners = int32s_at(address_of(words))
    if is_new and not failed(work):
        own = _set_side(work, local_record(Side), source, 0)
        if (
            profiles.align(
                work.arena, own, _set_side(work, local_record(Side), target, 0), partners
            )
            < 0
        ):
            work.status = codes.OUT_OF_MEMORY
    return partners


@kernel
def lay_profile(work: Work, source: Key, target: Key, profile: Profile) -> Profile:
    """Lay one table's rows by key along another's dictionary. Check `failed` before using it."""
    length = column_of_key(work, target).value_count + 1
    arrays = split(take_floats(work.arena, 4 * length), length, 4)
    profile.density, profile.rate, profile.smooth, profile.fine = arrays
    partners = _partners(work, source, target)
    if not failed(work):
        own = _set_side(work, local_record(Side), source, table_of(work, source).passing)
        other = _set_side(work, local_record(Side), target, 0)
        if not profiles.lay_out(work.arena, own, other, partners, profile):
            work.status = codes.OUT_OF_MEMORY
    return profile


@kernel
def _moments(
    work: Work, one: Key, other: Key, first: Pointer, second: Pointer, passing: int, sums: Moments
) -> Moments:
    own = _set_side(work, local_record(Side), one, passing)
    profiles.moments(own, other.place, first, second, sums)
    return sums


@kernel
def _towards(lift: float, seen: float, expected: float, strength: float) -> float:
    """Move a lift towards one that was seen, where independence expects so many rows."""
    return blend(expected * lift, expected * seen, strength) / expected


@kernel
def _order_lift(work: Work, first: Key, second: Key) -> float:
    """Return how much more often the first's filter holds near the keys that the second's keeps."""
    along = lay_profile(work, first, second, local_record(Profile))
    if failed(work) or not along.rate_varies:
        return 1.0
    own = lay_profile(work, second, second, local_record(Profile))
    if failed(work):
        return 1.0
    passing = _moments(work, second, second, along.smooth, own.rate, 0, local_record(Moments))
    every = _moments(work, second, second, along.density, own.rate, 0, local_record(Moments))
    if not passing.product:
        return 1.0
    rate = passing.first / every.first
    if own.rate_varies:
        return passing.product / every.product / rate

    # Too few rows may have passed for a profile, and yet lie where few would by chance.
    theirs = table_of(work, second).passing
    kept = _moments(work, second, second, along.smooth, along.density, theirs, every)
    if not kept.second:
        return 1.0
    rows = min(kept.second**2 / kept.second_squared, column_of_key(work, second).distinct)
    return _towards(1.0, kept.first / kept.second / rate, rows * rate, _PROFILE_STRENGTH)


@kernel
def _verdicts(work: Work, table: Table) -> int:
    """Return the address of a byte for each uniform row, with a bit for each of some predicates."""
    if table.verdicts == 0:
        words = header_of(table.synopsis).uniform_rows // 8 + 1
        block = take_integers(work.arena, 2 * words + _TABULATED * _PREDICATE_WORDS)
        bits, scratch, predicates = split(bytes_at(address_of(block)), 8 * words, 3)
        if not failed(work):
            fill(block, words, 0)
            count = count_bits(most_selective(table, _TABULATED, predicates))
            verdict_bits(table.synopsis, predicates, count, bits, scratch)
            table.verdicts = address_of(bits)
    return table.verdicts


@kernel
def _share(cells: Pointer, own: int, theirs: int) -> float:
    rows, total, wanted = 0.0, 0.0, own << _TABULATED | theirs
    for cell in range(256):
        rows, total = rows + cells[cell] * (cell & wanted == wanted), total + cells[cell]
    return rows / total


@kernel
def distance(lift: float) -> float:
    return abs(math.log(lift))


@kernel
def _predicate_lift(work: Work, first: Key, second: Key) -> float:
    """Return the lift of those pairs of predicates that the joined samples show to be dependent."""
    one, other = table_of(work, first), table_of(work, second)
    own = _set_side(work, local_record(Side), first, _verdicts(work, one))
    theirs = _set_side(work, local_record(Side), second, _verdicts(work, other))
    scratch = take_integers(work.arena, column_of_key(work, first).value_count // 8 + 1)
    cells, partners = take_floats(work.arena, 256), _partners(work, first, second)
    if failed(work):
        return 1.0
    keys = profiles.cross_tabulate(own, theirs, partners, bytes_at(address_of(scratch)), cells)

    # Several pairs may show one and the same dependence.
    strongest = 1.0
    for i in range(min(one.judged_count, _TABULATED) if keys else 0):
        for j in range(min(other.judged_count, _TABULATED)):
            expected = _share(cells, 1 << i, 0) * _share(cells, 0, 1 << j)
            if expected:
                seen = _share(cells, 1 << i, 1 << j) / expected
                lift = _towards(1.0, seen, expected * keys, _PAIR_STRENGTH)
                strongest = lift if distance(lift) > distance(strongest) else strongest
    return strongest


@kernel
def lift_of_filters(work: Work, first: Key, second: Key) -> float:
    """Return how many times more often two tables' filters keep the same keys than by chance."""
    one, other = table_of(work, first), table_of(work, second)
    if column_of_key(work, first).collation != column_of_key(work, second).collation:
        return 1.0
    # A profile needs many rows that pass, and the other side only a few.
    denser, sparser = (first, second) if one.passed >= other.passed else (second, first)
    by_order = _order_lift(work, denser, sparser)
    if one.synopsis == other.synopsis:
        return by_order
    unique, many = (first, second) if first.is_unique else (second, first)
    by_pairs = _predicate_lift(work, unique, many)
    return by_pairs if distance(by_pairs) > distance(by_order) else by_order


@kernel
def lift_of_chain(work: Work, first: Key, second: Key, one: Profile, other: Profile) -> float:
    """Return how far a table's rows that match on one key are those that match on another too."""
    lift, passing, sums = 1.0, table_of(work, first).passing, local_record(Moments)
    for its_own, theirs, strength in (
        (one.smooth, other.smooth, _PROFILE_STRENGTH),
        (one.fine, other.fine, _KEY_STRENGTH),
    ):
        _moments(work, first, second, its_own, theirs, passing, sums)
        if sums.first and sums.second:
            independent = sums.first * sums.second / sums.rows
            expected = independent**2 * sums.rows / sums.first_squared / sums.second_squared
            lift = _towards(lift, sums.product / independent, expected, strength)
    return lift
