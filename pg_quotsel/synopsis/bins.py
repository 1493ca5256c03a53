"""Dividing a column's values into a histogram's bins."""

import numpy as np
from numpy.typing import NDArray

from pg_quotsel.synopsis.sample import Column, Integers

# Bins of equal depth would give a long tail only one, so this share goes by distinct values.
_BY_VALUE = 0.3


def _scale_to_total(
    descending: NDArray[np.float64], tails: NDArray[np.float64], total: int
) -> float:
    """Return the s at which min(s * weights, 1) sums to `total`, which is below their number."""
    scales = (total - np.arange(total)) / tails[:total]
    return float(scales[np.argmax(scales * descending[:total] <= 1)])


def choose_bins(column: Column, most: int) -> Integers:
    """Return the bin of each value and then of NULL. A frequent value, like NULL, has its own."""
    if column.distinct < most:
        return np.arange(column.distinct + 1, dtype=np.uint8)

    if column.is_unique:
        ranks = np.arange(column.distinct + 1)
        return (ranks * (most - 1) // column.distinct).astype(np.uint8)

    counts = column.counts[:-1]
    weights = (1 - _BY_VALUE) * counts / counts.sum() + _BY_VALUE / column.distinct
    descending = np.sort(weights)[::-1]
    tails = np.cumsum(descending[::-1])[::-1]
    wanted = most - 1
    while True:
        widths = np.minimum(weights * _scale_to_total(descending, tails, wanted), 1)
        alone = widths >= 1
        places = np.floor(np.cumsum(widths) - widths / 2)
        bins = np.cumsum(np.r_[0, (np.diff(places) > 0) | alone[1:] | alone[:-1], 1])
        if bins[-1] < most:
            return bins.astype(np.uint8)
        wanted -= (int(bins[-1]) - most + 2) // 2
