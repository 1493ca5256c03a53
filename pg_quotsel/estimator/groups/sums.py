"""How the sums of groups are spread, from the values of their sampled rows.

The rows of one group tend to have like values, as the flights of one route have one distance. So
the sums vary far more than they would if each row's value were drawn afresh.
"""

import numpy as np

from pg_quotsel.estimator.groups.having import Sized, is_outlying, median_size
from pg_quotsel.estimator.groups.sizes import (
    SIZE_CLASSES,
    Part,
    SizeClass,
    class_of_size,
    group_numbers,
)
from pg_quotsel.native.primitives import Bytes, Float32s, new_records


def group_sums(
    synopsis: Bytes, parts: list[Part], kept: Bytes, values: Float32s, number: float, rows: float
) -> list[Sized]:
    """Return the sums of each outlying size of group, and of the rest.

    `values` is by uniform row. Those that `kept` marks stand for `rows` rows in `number` groups.
    """
    numbers = group_numbers(synopsis, parts, kept)
    sizes, sums = np.zeros(len(numbers), np.int64), np.zeros((2, len(numbers)))
    sampled = 0
    for row, group in enumerate(numbers):
        if group >= 0:
            value, sampled = float(values[row]), sampled + 1
            sizes[group] += 1
            sums[0, group] += value
            sums[1, group] += value * value

    share = min(sampled / rows, 1.0)
    by_size, moments = new_records(SizeClass, SIZE_CLASSES), np.zeros((2, SIZE_CLASSES))
    for group, size in enumerate(sizes):
        if size:
            alike, total, squares = class_of_size(int(size)), sums[0, group], sums[1, group]
            by_size[alike].groups += 1.0
            by_size[alike].rows += size
            # A row is sampled with the share, and two of one group with its square.
            moments[0, alike] += total / share
            moments[1, alike] += (total * total - squares) / share**2 + squares / share

    found, median, usual = [Sized(0.0, 0.0, 0.0) for _ in range(0)], median_size(by_size), number
    for alike in range(SIZE_CLASSES - 1, -1, -1):
        groups = by_size[alike].groups if alike else max(usual, 1.0)
        if alike == 0 or is_outlying(by_size[alike], median):
            mean, usual = moments[0, alike] / groups, usual - groups
            found.append(Sized(groups, mean, max(moments[1, alike] / groups - mean * mean, 0.0)))
        else:
            moments[0, 0] += moments[0, alike]
            moments[1, 0] += moments[1, alike]
    return found
