"""How large groups are, and so how many of them pass a HAVING on a count or a sum."""

import math
from typing import NamedTuple

from pg_quotsel.estimator.groups.sizes import Groups, SizeClass
from pg_quotsel.estimator.protocol import BoundMessage
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Records


class Sized(NamedTuple):
    """So many groups, and the mean and variance of their rows or of their sums."""

    groups: float
    mean: float
    variance: float


def median_size(by_size: Records[SizeClass]) -> float:
    seen, passed, median = 0.0, 0.0, 1.0
    for alike in by_size:
        seen += alike.groups
    for alike in by_size:
        if alike.groups and passed < seen / 2:
            passed, median = passed + alike.groups, alike.rows / alike.groups
    return median


def is_outlying(alike: SizeClass, median: float) -> bool:
    return alike.rows > alike.groups * (tuning.outlying_ratio * median + tuning.outlying_rows)


def group_sizes(sample: Groups, number: float, rows: float) -> list[Sized]:
    """Return the outlying groups, and the rest. With no sample, sizes follow a geometric law."""
    mean = max(rows / number, 1.0)
    if not sample.sampled:
        return [Sized(number, mean, mean * (mean - 1))]

    share, median = sample.sampled / rows, median_size(sample.by_size)
    sizes, usual, usual_rows, pairs = [Sized(0.0, 0.0, 0.0) for _ in range(0)], number, 0.0, 0.0
    for alike in sample.by_size:
        if is_outlying(alike, median):
            size = alike.rows / alike.groups / share
            sizes.append(Sized(alike.groups, size, (size / 4) ** 2))
            usual -= alike.groups
        else:
            usual_rows, pairs = usual_rows + alike.rows, pairs + alike.pairs

    usual = max(usual, 1.0)
    mean = max(usual_rows / share / usual, 1.0)
    # Two rows of a group are both sampled with the square of the share.
    variance = pairs / share**2 / usual + mean - mean * mean
    sizes.append(Sized(usual, mean, max(variance, 0.0)))
    return sizes


def _count_above(mean: float, variance: float, bound: float) -> float:
    """The rows beyond a group's first follow a law of Katz's family, which has any variance."""
    extra = mean - 1
    if extra < 1e-9:
        return 1.0 * (bound < 1)
    # A binomial law cannot be tighter than this.
    dispersion = max(variance / extra, 1 - extra / max(math.ceil(extra - 1e-9), 1), 1e-3)
    first, growth = extra / dispersion, 1 - 1 / dispersion
    logarithm = -extra if abs(growth) < 1e-6 else first / growth * math.log1p(-growth)
    term, below = math.exp(logarithm), 0.0
    for beyond in range(math.floor(bound)):
        below += term
        term *= max(first + growth * beyond, 0.0) / (beyond + 1)
    return max(1 - below, 0.0)


def _sum_above(mean: float, variance: float, bound: float) -> float:
    """A sum follows a gamma law where it is surely positive, and a normal one otherwise."""
    if variance <= 0:
        return 1.0 * (mean > bound)
    score = (bound - mean) / math.sqrt(variance)
    if mean > 0 and bound > 0 and variance < 4 * mean * mean:
        # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
        spread = variance / (9 * mean * mean)
        score = ((bound / mean) ** (1 / 3) - 1 + spread) / math.sqrt(spread)
    return math.erfc(score / math.sqrt(2)) / 2


def share_of_sums_above(sums: list[Sized], bound: float) -> float:
    """Real sums have a tail between a gamma law's and a log-normal one's, so each counts half."""
    above, total = 0.0, 0.0
    for groups, mean, variance in sums:
        share = _sum_above(mean, variance, bound)
        if mean > 0 and bound > 0 and variance > 0:
            spread = max(math.log1p(variance / mean**2), 1e-100)
            score = (math.log(bound / mean) + spread / 2) / math.sqrt(spread)
            share = (share + math.erfc(score / math.sqrt(2)) / 2) / 2
        above, total = above + groups * share, total + groups
    return above / total


def share_above(sizes: list[Sized], summed: BoundMessage) -> float:
    """Return the share of the groups whose sum exceeds a bound."""
    bound, mean, variance = summed.bound, summed.average, summed.variance
    if summed.least >= 0 and bound <= 0:
        return 1.0 * (mean > 0 or bound < 0)
    above, total = 0.0, 0.0
    for groups, rows, spread in sizes:
        if variance == 0 and mean > 0 and max(bound / mean, rows) <= tuning.small_count:
            share = _count_above(rows, spread, bound / mean)
        else:
            share = _sum_above(rows * mean, rows * variance + spread * mean**2, bound)
        above, total = above + groups * share, total + groups
    return above / total
