"""What joining two row samples shows: how several join columns, or two filters, go together."""

from __future__ import annotations

import math
from array import array

from pg_quotsel.estimator.members import table_distinct
from pg_quotsel.kernels.layout import JoinedSample
from pg_quotsel.native.library import kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.members import Member

# A unique index is strong evidence, and distinct counts from a small sample are weak.
_INDEX_STRENGTH, _COUNTS_STRENGTH, _FILTERS_STRENGTH = 12.0, 3.0, 4.0
# The keys' own rates have already used the same rows.
_OVERLAP_STRENGTH = 16.0


def _has_unique_index(member: Member, classes: list[int]) -> bool:
    shared = sum(1 << key_class for key_class in classes)
    return any(
        member.is_unique(key_class)
        or 0 < member.keys[key_class][1] == member.keys[key_class][1] & shared
        for key_class in classes
    )


def _combinations(member: Member, classes: list[int], sample: JoinedSample) -> float:
    """Estimate a table's distinct keys, within the bounds that its columns' own counts set."""
    synopsis, singles = member.synopsis, [member.distinct(key_class) for key_class in classes]
    filled = synopsis.table_rows * sample.filled_rows / synopsis.uniform_rows
    estimate = table_distinct(sample.filled_rows, sample.distinct, sample.singletons, filled)
    return min(max(estimate, *singles), math.prod(singles))


def _join_samples(
    first: Member, second: Member, classes: list[int], passing: int
) -> list[JoinedSample]:
    columns = array("q", [member.keys[c][0] for member in (first, second) for c in classes])
    out = array("B", bytes(2 * JoinedSample.form.size))
    status = kernel("join_samples")(
        first.synopsis.address, second.synopsis.address, columns.buffer_info()[0], len(classes),
        first.passing, second.passing, passing, out.buffer_info()[0],
    )  # fmt: skip
    if status < 0:
        raise MemoryError
    return JoinedSample.read(out, count=2)


def overlap_of_filters(first: Member, second: Member, key_class: int, selectivity: float) -> float:
    """Return how many times more often two filters keep the same keys than `selectivity` has it."""
    expected = selectivity * first.passed * second.passed
    if not expected or first.synopsis is second.synopsis:
        return 1.0
    sides = _join_samples(first, second, [key_class], first.passed + second.passed)
    # One key brings all of its rows, so the evidence is counted in keys.
    clump = math.prod(max(side.filled_rows / max(side.distinct, 1), 1) for side in sides)
    expected, seen = expected / clump, sides[0].passing_matches / clump
    return float(kernel("blend")(expected, seen, _OVERLAP_STRENGTH) / expected)


def join_on_several(first: Member, second: Member, classes: list[int]) -> tuple[float, float]:
    """Return the join's selectivity, and the share of the first table's rows that find a match."""
    own, theirs = _join_samples(first, second, classes, -1)
    matches, both_pass = own.matches, own.passing_matches
    own_keys, their_keys = (
        _combinations(first, classes, own),
        _combinations(second, classes, theirs),
    )

    pairs = first.synopsis.uniform_rows * second.synopsis.uniform_rows
    unique = [m.synopsis.table_rows for m in (first, second) if _has_unique_index(m, classes)]
    keys = max(unique) if unique else max(own_keys, their_keys)
    selectivity = max(own.filled_rows * theirs.filled_rows, 1) / pairs / keys
    # In a self-join each sampled row meets itself, which says nothing about the others.
    if first.synopsis is not second.synopsis:
        blend = kernel("blend")
        strength = _INDEX_STRENGTH if unique else _COUNTS_STRENGTH
        selectivity = blend(selectivity * pairs, matches, strength) / pairs
        expected = matches * first.pass_rate * second.pass_rate
        if expected > 0:
            selectivity *= blend(expected, both_pass, _FILTERS_STRENGTH) / expected

    their_rows = second.synopsis.table_rows
    rate = min(second.scan.selectivity, 1.0)
    some_pass = 1 - (1 - rate) ** max(their_rows / their_keys, 1.0)
    matched = min(selectivity * their_rows * rate, some_pass * min(their_keys / own_keys, 1.0))
    return min(selectivity, 1.0), matched
