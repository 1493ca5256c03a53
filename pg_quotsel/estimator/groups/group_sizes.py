"""How large groups are, and so how many of them pass a HAVING on a count or a sum."""

from __future__ import annotations

import math

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.groups.distinct import Groups

    # So many groups, and the mean and variance of their rows.
    SizeClass = tuple[float, float, float]

# A sampled group with more rows than this many times the median's, and this many more, is no
# accident of sampling, and would distort the variance of the others.
_OUTLYING_RATIO, _OUTLYING_ROWS = 3, 6
# Counts up to this are summed term by term.
_SMALL_COUNT = 50


def size_classes(sampled: Groups | None, count: float, rows: float) -> list[SizeClass]:
    """Without a sample of the groups, their sizes are taken to vary as a geometric law's do."""
    mean = max(rows / count, 1.0)
    if sampled is None or not sampled.sampled:
        return [(count, mean, mean * (mean - 1))]

    share, passed, median = sampled.sampled / rows, 0.0, 1.0
    for groups, its_rows, _ in sampled.classes:
        if passed < sampled.seen / 2:
            passed, median = passed + groups, its_rows / groups
    classes, usual_rows, usual_pairs = [], 0.0, 0.0
    for groups, its_rows, pairs in sampled.classes:
        if its_rows / groups > _OUTLYING_RATIO * median + _OUTLYING_ROWS:
            size = its_rows / groups / share
            classes.append((groups, size, (size / 4) ** 2))
        else:
            usual_rows, usual_pairs = usual_rows + its_rows, usual_pairs + pairs

    usual = max(count - sum(groups for groups, _, _ in classes), 1.0)
    mean = max(usual_rows / share / usual, 1.0)
    # Where the scan found more groups than the sample suggests, the sample's rows come in clumps.
    usual_pairs *= min((sampled.seen + sampled.unseen) / sampled.count, 1.0)
    # Two rows of a group are both sampled with the square of the share. Erring towards more
    # variance, by one standard error, keeps a small sample from ruling out the tail.
    usual_pairs += math.sqrt(2 * usual_pairs + 4) * (1 - share)
    variance = usual_pairs / share**2 / usual + mean - mean * mean
    return [*classes, (usual, mean, max(variance, 0.0))]


def _count_above(mean: float, variance: float, bound: float) -> float:
    """The rows beyond a group's first follow a law of Katz's family, which has any variance."""
    extra = mean - 1
    if extra < 1e-9:
        return float(bound < 1)
    # A binomial law cannot be tighter than this.
    dispersion = max(variance / extra, 1 - extra / math.ceil(extra - 1e-9), 1e-3)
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
        return float(mean > bound)
    score = (bound - mean) / math.sqrt(variance)
    if mean > 0 and bound > 0 and variance < 4 * mean * mean:
        # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
        spread = variance / (9 * mean * mean)
        score = ((bound / mean) ** (1 / 3) - 1 + spread) / math.sqrt(spread)
    return math.erfc(score / math.sqrt(2)) / 2


def share_above(
    classes: list[SizeClass], bound: float, mean: float, variance: float, least: float
) -> float:
    """Return the share of groups whose sum exceeds a bound, given the values that are summed."""
    if least >= 0 and bound <= 0:
        return 1.0 if mean > 0 else float(bound < 0)
    above = 0.0
    for groups, rows, spread in classes:
        if variance == 0 and mean > 0 and max(bound / mean, rows) <= _SMALL_COUNT:
            above += groups * _count_above(rows, spread, bound / mean)
        else:
            above += groups * _sum_above(rows * mean, rows * variance + spread * mean**2, bound)
    return above / sum(groups for groups, _, _ in classes)
