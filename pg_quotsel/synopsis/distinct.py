"""Estimating how many distinct values a table has, from the rows that were scanned."""

import numpy as np

from pg_quotsel.synopsis.sample import Column, Integers, Sample
from pg_quotsel.synopsis.unseen import unseen_values


def _with_unseen(counts: Integers, share: float) -> float:
    once, twice = (int(np.count_nonzero(counts == times)) for times in (1, 2))
    return int(np.count_nonzero(counts)) + unseen_values(once, twice, share)


def table_distinct(sample: Sample, column: Column) -> float:
    """Return the number of a column's values, apart from NULL.

    The scan draws pages, and then rows from them. A value whose rows lie together is seen several
    times or not at all, so its pages are counted in place of its rows.
    """
    share = sample.rows / sample.table_rows
    if sample.pages is None or sample.page_share >= 1 or not column.distinct:
        return _with_unseen(column.counts[:-1], share)

    filled = column.codes < column.distinct
    places = column.codes[filled].astype(np.int64) << 32 | sample.pages[filled]
    places, rows = np.unique(places, return_counts=True)
    found = len(places) / _with_unseen(rows, share / sample.page_share)
    return _with_unseen(np.bincount(places >> 32), found * sample.page_share)
