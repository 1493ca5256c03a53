"""How large groups are, and so how many of them pass a HAVING on a count or a sum."""

import math

from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.messages import BoundMessage
from pg_quotsel.estimator.records import Groups, Work
from pg_quotsel.kernels.layout import SIZE_CLASSES, SizeClass
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import take_floats
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.record import Record

# A sampled group with more rows than this many times the median's, and this many more, is no
# accident of sampling, and would distort the variance of the others.
_OUTLYING_RATIO, _OUTLYING_ROWS = 3, 6
# Counts up to this are summed term by term.
_SMALL_COUNT = 50


class Sized(Record):
    """So many groups, and the mean and variance of their rows."""

    groups: float
    mean: float
    variance: float


_SIZED_WORDS = len(Sized.kinds)


@kernel
def _set(sizes: Pointer, index: int, groups: float, mean: float, variance: float) -> int:
    sized = record_at(Sized, sizes, index)
    sized.groups, sized.mean, sized.variance = groups, mean, variance
    return index + 1


@kernel
def _find_sizes(sampled: Groups, count: float, rows: float, sizes: Pointer) -> int:
    """Return how many were written. With no sample, sizes vary as a geometric law's do."""
    mean = max(rows / count, 1.0)
    if not sampled.sampled:
        return _set(sizes, 0, count, mean, mean * (mean - 1))

    share, passed, median = sampled.sampled / rows, 0.0, 1.0
    for i in range(sampled.class_count):
        alike = record_at(SizeClass, sampled.classes, i)
        if alike.groups and passed < sampled.seen / 2:
            passed, median = passed + alike.groups, alike.rows / alike.groups
    written, usual, usual_rows, usual_pairs = 0, count, 0.0, 0.0
    for i in range(sampled.class_count):
        alike = record_at(SizeClass, sampled.classes, i)
        if alike.rows > alike.groups * (_OUTLYING_RATIO * median + _OUTLYING_ROWS):
            size = alike.rows / alike.groups / share
            written = _set(sizes, written, alike.groups, size, (size / 4) ** 2)
            usual -= alike.groups
        else:
            usual_rows, usual_pairs = usual_rows + alike.rows, usual_pairs + alike.pairs

    usual = max(usual, 1.0)
    mean = max(usual_rows / share / usual, 1.0)
    # Where the scan found more groups than the sample suggests, the sample's rows come in clumps.
    usual_pairs *= min((sampled.seen + sampled.unseen) / sampled.count, 1.0)
    # Two rows of a group are both sampled with the square of the share. Erring towards more
    # variance, by one standard error, keeps a small sample from ruling out the tail.
    usual_pairs += math.sqrt(2 * usual_pairs + 4) * (1 - share)
    variance = usual_pairs / share**2 / usual + mean - mean * mean
    return _set(sizes, written, usual, mean, max(variance, 0.0))


@kernel
def _count_above(mean: float, variance: float, bound: float) -> float:
    """The rows beyond a group's first follow a law of Katz's family, which has any variance."""
    extra = mean - 1
    if extra < 1e-9:
        return 1.0 * (bound < 1)
    # A binomial law cannot be tighter than this.
    dispersion = max(variance / extra, 1 - extra / math.ceil(extra - 1e-9), 1e-3)
    first, growth = extra / dispersion, 1 - 1 / dispersion
    logarithm = -extra if abs(growth) < 1e-6 else first / growth * math.log1p(-growth)
    term, below = math.exp(logarithm), 0.0
    for beyond in range(math.floor(bound)):
        below += term
        term *= max(first + growth * beyond, 0.0) / (beyond + 1)
    return max(1 - below, 0.0)


@kernel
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


@kernel
def _share_above(sizes: Pointer, count: int, summed: BoundMessage) -> float:
    bound, mean, variance = summed.bound, summed.mean, summed.variance
    if summed.least >= 0 and bound <= 0:
        return 1.0 * (mean > 0 or bound < 0)
    above, total = 0.0, 0.0
    for i in range(count):
        sized = record_at(Sized, sizes, i)
        rows, spread = sized.mean, sized.variance
        if variance == 0 and mean > 0 and max(bound / mean, rows) <= _SMALL_COUNT:
            share = _count_above(rows, spread, bound / mean)
        else:
            share = _sum_above(rows * mean, rows * variance + spread * mean**2, bound)
        above, total = above + sized.groups * share, total + sized.groups
    return above / total


@kernel
def write_shares(
    work: Work, sampled: Groups, groups: float, rows: float, bounds: Pointer, count: int,
    shares: Pointer,
) -> None:  # fmt: skip
    """Write the share of groups whose sum exceeds each bound, given the values that are summed."""
    sizes = take_floats(work.arena, (SIZE_CLASSES + 1) * _SIZED_WORDS)
    if count and not failed(work):
        classes = _find_sizes(sampled, groups, rows, sizes)
        for i in range(count):
            shares[i] = _share_above(sizes, classes, record_at(BoundMessage, bounds, i))
