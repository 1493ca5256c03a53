"""Filters on both sides of a join, which may pick the same keys or avoid each other."""

import math

import numpy as np

from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.evidence import blend_ratio
from pg_quotsel.estimator.joins.members import Join, Key, column_of
from pg_quotsel.estimator.joins.profiles import moments, partners_of, profile_along
from pg_quotsel.estimator.tables import Table, mark_passing, most_selective
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Bytes, Floats, scratch
from pg_quotsel.synopsis.sections import header_of, uniform_codes_of

# So many predicates of each table are tabulated. A row's pattern has a bit for each that it passes.
_TABULATED = 4
_PATTERNS = 1 << _TABULATED
_UNSAMPLED = 255


def stronger(lift: float, other: float) -> float:
    """Return the lift that is further from 1. Two that show the same dependence must count once."""
    return other if abs(math.log(other)) > abs(math.log(lift)) else lift


def _lift_by_order(context: Context, first: Key, second: Key) -> float:
    """Return how much more often the first's filter holds near the keys that the second's keeps."""
    along = profile_along(context, first, second)
    if not along.rate_varies:
        return 1.0
    own, every_row = profile_along(context, second, second), second.member.passing[:0]
    passing = moments(second, second, along.smooth, own.rate, every_row)
    if not (own.rate_varies and passing.xy):
        return 1.0
    every = moments(second, second, along.density, own.rate, every_row)
    return passing.xy / every.xy / (passing.x / every.x)


def _patterns(table: Table) -> Bytes:
    rows = header_of(table.synopsis).uniform_rows
    patterns, passing = np.zeros(rows, np.uint8), np.empty(rows, np.uint8)
    for i, predicate in enumerate(most_selective(table, _TABULATED)):
        mark_passing(table.synopsis, predicate, passing)
        for row in range(rows):
            patterns[row] |= passing[row] << i
    return patterns


def _cross_tabulate(context: Context, join: Join, unique: Key, many: Key) -> tuple[Floats, int]:
    """Join each uniform row of one table to one of another. Count the pairs by their patterns.

    Return those counts, [the unique one's, the other's], and how many keys took part.
    """
    by_entry = np.full(column_of(unique).value_count + 1, _UNSAMPLED, np.uint8)
    codes, patterns = (
        uniform_codes_of(unique.synopsis, unique.place),
        _patterns(join.tables[unique.table]),
    )
    for row in range(len(codes)):
        by_entry[min(int(codes[row]), len(by_entry) - 1)] = patterns[row]

    codes, patterns = (
        uniform_codes_of(many.synopsis, many.place),
        _patterns(join.tables[many.table]),
    )
    partners, cells, keys = partners_of(context, unique, many), np.zeros((_PATTERNS, _PATTERNS)), 0
    for row in range(len(codes)):
        partner = partners[min(int(codes[row]), len(partners) - 1)]
        if partner >= 0 and by_entry[partner] != _UNSAMPLED:
            cells[by_entry[partner] % _PATTERNS, patterns[row]] += 1.0
            # The next bit says that the key has been counted.
            keys += int(by_entry[partner] < _PATTERNS)
            by_entry[partner] |= _PATTERNS
    return cells, keys


def _pairs_with(cells: Floats, own: int, theirs: int) -> float:
    pairs = 0.0
    for i in range(_PATTERNS):
        for j in range(_PATTERNS if i & own == own else 0):
            pairs += cells[i, j] * (j & theirs == theirs)
    return pairs


def _lift_by_predicates(context: Context, join: Join, unique: Key, many: Key) -> float:
    """Return the lift of the pair of predicates that the joined samples show most dependent."""
    cells, keys = _cross_tabulate(context, join, unique, many)
    lift, total = 1.0, _pairs_with(cells, 0, 0)
    for i in range(_TABULATED if keys else 0):
        own = _pairs_with(cells, 1 << i, 0) / total
        for j in range(_TABULATED if own else 0):
            expected = own * _pairs_with(cells, 0, 1 << j) / total
            if expected:
                seen = _pairs_with(cells, 1 << i, 1 << j) / total / expected
                lift = stronger(lift, blend_ratio(1.0, seen, expected * keys, tuning.strong_model))
    return lift


@scratch
def lift_of_filters(context: Context, join: Join, one: Key, other: Key) -> float:
    """Return how many times more often two tables' filters keep the same keys than by chance."""
    if column_of(one).collation != column_of(other).collation:
        return 1.0
    denser, sparser = (one, other) if one.member.passed >= other.member.passed else (other, one)
    lift = _lift_by_order(context, denser, sparser)
    # In a self-join each sampled row meets itself, which says nothing about the others.
    if one.serial == other.serial:
        return lift
    unique, many = (one, other) if one.is_unique else (other, one)
    return stronger(lift, _lift_by_predicates(context, join, unique, many))
