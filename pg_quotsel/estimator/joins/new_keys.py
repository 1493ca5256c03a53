"""Joins on keys that arrived after a synopsis was built.

The hook draws a line at the last key that the synopses of a class all have. Rows below it join as
the synopses say. Rows beyond it join only each other, on keys that are taken to be equally likely.
"""

import math

from pg_quotsel.estimator.factors import Factor, selectivities
from pg_quotsel.estimator.joins.members import Join, Key
from pg_quotsel.native.primitives import Integers, count_bits
from pg_quotsel.synopsis.sections import header_of


def has_rows_beyond(join: Join, keys: list[Key]) -> bool:
    rows = 0.0
    for key in keys:
        its = join.messages[key.number]
        rows += its.new_beyond + its.new_beyond_passing + its.old_beyond + its.old_beyond_passing
    return rows > 0.0


def _shares_beyond(join: Join, key: Key) -> tuple[float, float]:
    """Return the share of its passing rows that are beyond the line, and that are old ones too."""
    member, message = key.member, join.messages[key.number]
    old = member.old_share * message.old_beyond_passing
    new = min(message.new_beyond_passing / max(member.passing_rows, 1.0), 1.0 - member.old_share)
    return new + old, old


def _keys_beyond(join: Join, keys: list[Key]) -> float:
    """A unique table has counted them. Otherwise a new key has as many rows as an old one."""
    most, counted = 0.0, 0.0
    for key in keys:
        message = join.messages[key.number]
        rows = message.new_beyond + message.old_beyond * key.member.old_rows
        values = rows * key.values / header_of(key.synopsis).table_rows
        most, counted = max(most, values), max(counted, values * key.is_unique)
    return max(counted if counted else most, 1.0)


def new_keys_factor(join: Join, factors: list[Factor], keys: list[Key], masks: Integers) -> Factor:
    """Return the factor of a class's rows beyond the line."""
    ratios, values = selectivities(factors, masks), _keys_beyond(join, keys)
    for subset in range(len(ratios)):
        # For one row of each table, the chance that all of them are so.
        old = below = old_below = beyond = old_beyond = 1.0
        for i, key in enumerate(keys):
            if (subset >> i) & 1:
                (own, own_old), share = _shares_beyond(join, key), key.member.old_share
                old, below = old * share, below * (1 - own)
                old_below *= share - own_old
                beyond, old_beyond = beyond * own, old_beyond * own_old
        among_new = (beyond - old_beyond) / values ** (count_bits(subset) - 1)
        ratio = old + below - old_below + among_new / ratios[subset]
        ratios[subset] = max(ratio, 1e-9) if count_bits(subset) > 1 else 1.0
    return Factor(masks, ratios)


def matched_with_new_rows(join: Join, matched: float) -> float:
    """Add to a pair's share of matches the old keys that the inner's new rows have, at random."""
    outer, inner = join.keys[0], join.keys[1]
    outer, inner = (outer, inner) if outer.table == 0 else (inner, outer)
    new_rows = inner.member.passing_rows * (1 - inner.member.old_share)
    rows = max(new_rows - join.messages[inner.number].new_beyond_passing, 0.0)
    return matched + (1 - matched) * -math.expm1(-rows / max(outer.values, inner.values))


def matched_beyond(join: Join, keys: list[Key], matched: float) -> float:
    """Return a pair's share of matches, given that among the rows below the line."""
    outer, inner = _shares_beyond(join, keys[0])[0], _shares_beyond(join, keys[1])[0]
    found = inner * keys[1].member.rows / _keys_beyond(join, keys)
    return (1 - outer) * matched + outer * min(found, 1.0)
