"""Joins on keys that arrived after a synopsis was built.

The hook draws a line at the last key that the synopses of a class all have. Rows below it join as
the synopses say. Rows beyond it join only each other, on keys that are taken to be equally likely.
"""

from __future__ import annotations

import math

from pg_quotsel.estimator.factors import selectivity

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.members import Member


def _shares_beyond(member: Member, key_class: int) -> tuple[float, float]:
    """Return the share of its passing rows that are beyond the line, and that are old ones too."""
    _, new_passing, _, old_passing = member.beyond[key_class]
    old = member.old_share * old_passing
    return min(new_passing / max(member.passing_rows, 1.0), 1.0 - member.old_share) + old, old


def _keys_beyond(members: list[Member], key_class: int) -> float:
    """A unique member has counted them. Otherwise a new key has as many rows as an old one."""
    counts = {}
    for member in members:
        new, _, old, _ = member.beyond[key_class]
        rows = new + old * member.old_rows
        counts[member] = rows * member.distinct(key_class) / member.synopsis.table_rows
    unique = [count for member, count in counts.items() if member.is_unique(key_class)]
    return max(*(unique if any(unique) else counts.values()), 1.0)


def matched_by_new_rows(key_class: int, outer: Member, inner: Member, matched: float) -> float:
    """Add to a share of matches the old keys that the inner table's new rows have, at random."""
    rows = inner.passing_rows * (1 - inner.old_share) - inner.beyond[key_class][1]
    keys = max(outer.distinct(key_class), inner.distinct(key_class))
    return matched + (1 - matched) * -math.expm1(-max(rows, 0.0) / keys)


def new_keys_factor(
    key_class: int, members: list[Member], factors: list[Factor], matched: float
) -> tuple[Factor, float]:
    """Return the factor that the rows beyond the line add, and a pair's share of matches."""
    keys = _keys_beyond(members, key_class)
    # For each subset, the chance that all its rows are: old, below the line, old and below it,
    # beyond it, and old and beyond it.
    chances, masks = [(1.0, 1.0, 1.0, 1.0, 1.0)], [0]
    for member in members:
        beyond, old_beyond = _shares_beyond(member, key_class)
        own = member.old_share, 1 - beyond, member.old_share - old_beyond, beyond, old_beyond
        chances += [tuple(a * b for a, b in zip(row, own, strict=True)) for row in chances]  # type: ignore[misc]
        masks += [mask | member.mask for mask in masks]

    ratios = []
    for mask, (old, below, old_below, beyond, old_beyond) in zip(masks, chances, strict=True):
        among_new = (beyond - old_beyond) / keys ** (mask.bit_count() - 1)
        ratio = old + below - old_below + among_new / selectivity(factors, mask)
        ratios.append(max(ratio, 1e-9) if mask.bit_count() > 1 else 1.0)

    if matched >= 0:
        outer, inner = (_shares_beyond(member, key_class)[0] for member in members)
        found = inner * members[1].scan.selectivity * members[1].live_rows / keys
        matched = (1 - outer) * matched + outer * min(found, 1.0)
    return ([member.mask for member in members], ratios), matched
