"""Estimating how many distinct values a table has, from the rows that were scanned."""

import numpy as np

from pg_quotsel.synopsis.combinations import OrderedRows
from pg_quotsel.synopsis.sample import Column, Integers, Sample


def unseen_values(once: float, twice: float, share: float) -> float:
    """Estimate the values that this share of the rows missed, from those seen once and twice.

    This is Chao and Lin's estimator for sampling without replacement. It is right for equally
    frequent values, frequent ones do not disturb it, and a long tail makes it err low.
    """
    if not once or share >= 1:
        return 0.0
    return once * once / (2 * twice + once * share / (1 - share))


def _with_unseen(counts: Integers, share: float) -> float:
    once, twice = (int(np.count_nonzero(counts == times)) for times in (1, 2))
    return int(np.count_nonzero(counts)) + unseen_values(once, twice, share)


def table_distinct(sample: Sample, column: Column) -> float:
    """Return the number of a column's values, apart from NULL.

    The scan draws pages, and then rows from them. A value whose rows lie together is seen several
    times or not at all, so its pages are counted in place of its rows.
    """
    share = sample.rows / sample.table_rows
    if sample.pages is None or sample.page_share >= 1 or not len(column.repeated):
        return _with_unseen(column.counts[:-1], share)

    places = OrderedRows(column).combined_with(sample.pages, int(sample.pages.max()) + 1)
    assert places.counts is not None
    filled = places.firsts < column.distinct
    rows = places.counts[filled]
    found = len(rows) / _with_unseen(rows, share / sample.page_share)
    return _with_unseen(np.bincount(places.firsts[filled]), found * sample.page_share)
