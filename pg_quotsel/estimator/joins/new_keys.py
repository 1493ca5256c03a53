"""Joins on keys that arrived after a synopsis was built.

The hook draws a line at the last key that the synopses of a class all have. Rows below it join as
the synopses say. Rows beyond it join only each other, on keys that are taken to be equally likely.
"""

import math

from pg_quotsel.estimator.common.factors import add_factor, selectivity, union_of
from pg_quotsel.estimator.common.tables import key_at, table_of
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.records import Estimate, Key, Work
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import count_bits
from pg_quotsel.kernels.synopsis.sections import header_of


@kernel
def has_rows_beyond(work: Work, first: Key) -> bool:
    rows = 0.0
    for k in range(first.first, first.end):
        key = key_at(work, k)
        rows += key.new_beyond + key.new_beyond_passing + key.old_beyond + key.old_beyond_passing
    return rows > 0.0


@kernel
def _shares_beyond(work: Work, key: Key) -> tuple[float, float]:
    """Return the share of its passing rows that are beyond the line, and that are old ones too."""
    table = table_of(work, key)
    old = table.old_share * key.old_beyond_passing
    new = min(key.new_beyond_passing / max(table.passing_rows, 1.0), 1.0 - table.old_share)
    return new + old, old


@kernel
def _keys_beyond(work: Work, first: Key) -> float:
    """A unique member has counted them. Otherwise a new key has as many rows as an old one."""
    most, counted = 0.0, 0.0
    for k in range(first.first, first.end):
        key = key_at(work, k)
        table = table_of(work, key)
        rows = key.new_beyond + key.old_beyond * table.old_rows
        keys = rows * key.values / header_of(table.synopsis).table_rows
        most, counted = max(most, keys), max(counted, keys * key.is_unique)
    return max(counted if counted else most, 1.0)


@kernel
def matched_by_new_rows(work: Work, outer: Key, inner: Key, matched: float) -> float:
    """Add to a share of matches the old keys that the inner table's new rows have, at random."""
    table = table_of(work, inner)
    rows = table.passing_rows * (1 - table.old_share) - inner.new_beyond_passing
    return matched + (1 - matched) * -math.expm1(-max(rows, 0.0) / max(outer.values, inner.values))


@kernel
def add_new_keys(
    work: Work, estimate: Estimate, first: Key, masks: Pointer, matched: float
) -> float:
    """Add the factor of a class's rows beyond the line, and return a pair's share of matches."""
    keys, size = _keys_beyond(work, first), first.end - first.first
    ratios = add_factor(work, estimate, masks, size)
    for subset in range(0 if failed(work) else (1 << size) - 1, 0, -1):
        # The chance that all its rows are so.
        old = below = old_below = beyond = old_beyond = 1.0
        for i in range(size):
            if (subset >> i) & 1:
                key = key_at(work, first.first + i)
                own, own_old = _shares_beyond(work, key)
                share = table_of(work, key).old_share
                old, below, old_below = (
                    old * share,
                    below * (1 - own),
                    old_below * (share - own_old),
                )
                beyond, old_beyond = beyond * own, old_beyond * own_old
        among_new = (beyond - old_beyond) / keys ** (count_bits(subset) - 1)
        ratio = old + below - old_below + among_new / selectivity(estimate, union_of(masks, subset))
        ratios[subset] = max(ratio, 1e-9) if count_bits(subset) > 1 else 1.0

    if matched < 0:
        return matched
    inner = key_at(work, first.first + 1)
    rows = table_of(work, inner).selectivity * table_of(work, inner).live_rows
    outer, found = _shares_beyond(work, first)[0], _shares_beyond(work, inner)[0] * rows / keys
    return (1 - outer) * matched + outer * min(found, 1.0)
