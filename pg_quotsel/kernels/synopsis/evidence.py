"""Weighing a count from a sample against what a model expected."""

import math

from pg_quotsel.kernels.layout import PairRows, PredicateRows
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.sections import header_of


@entry_point("f64", "f64", "f64", returns="f64")
def blend(expected: float, observed: float, strength: float) -> float:
    """Move an expected count towards an observed one, by how much they contradict each other.

    It goes half way, in quotient, when their Poisson deviance equals `strength`. So sampling noise
    hardly moves a model that is right, and a model that is far off is all but dropped.
    """
    if expected <= 0.0:
        return observed
    deviance = 2.0 * (expected - observed)
    if observed > 0.0:
        deviance += 2.0 * observed * math.log(observed / expected)
    # Seeing no row says "less than one", not "none".
    target = max(observed, min(expected, 0.5))
    weight = deviance * deviance / (deviance * deviance + strength * strength)
    return expected * math.exp(weight * math.log(target / expected))


@kernel
def restate_pairs(
    synopsis: int, observed: Pointer, pairs: Pointer, pair_count: int, singles: Pointer,
    strength: float, lag: float, floor: float,
) -> None:  # fmt: skip
    """Replace each pair's rows in what `observe` wrote by a selectivity, or by 0 if it has none.

    A pair is read as a lift over its predicates, so that it agrees with whatever `singles` says
    of them. A share `lag` of the rows is new, and taken to be independent.
    """
    header = header_of(synopsis)
    rows = header.scanned_rows
    # An empty cell still holds about this many rows, unless the scan saw the whole table.
    unseen = 0.05 + 0.45 * (1 - rows / header.table_rows)
    for k in range(pair_count):
        pair = record_at(PairRows, pairs, k)
        a = record_at(PredicateRows, observed, pair.first)
        b = record_at(PredicateRows, observed, pair.second)
        if not pair.in_histogram:
            expected = a.uniform * b.uniform / header.uniform_rows
            lift = blend(expected, pair.rows, strength) / expected
        elif a.scanned * b.scanned > 0.01:
            if_empty = unseen / (unseen + a.touched * b.touched / rows)
            lift = max(pair.rows * rows / (a.scanned * b.scanned), if_empty)
        else:
            pair.rows = 0.0
            continue
        if pair.by_chance > 0.0:
            lift = blend(lift * pair.by_chance, pair.checked, strength) / pair.by_chance
        one, other = singles[pair.first], singles[pair.second]
        given = min((lift + (1 - lift) * lag) * one * other, one, other)
        pair.rows = max(given, one + other - 1, floor * one * other)
