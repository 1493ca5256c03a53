"""Counting the combinations of two columns' codes, with the kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pg_quotsel.native.library import kernel
from pg_quotsel.synopsis.sample import Column, Integers

Codes = NDArray[np.int32]


class Combinations(NamedTuple):
    firsts: Codes
    seconds: Codes
    counts: Codes | None = None


def _call(name: str, *arguments: object) -> int:
    return int(
        kernel(name)(*(x.ctypes.data if isinstance(x, np.ndarray) else x for x in arguments)) or 0
    )


class OrderedRows:
    """A column's rows in the order of its values, which makes its combinations quick to find."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self._order = np.empty_like(column.codes)
        starts = np.cumsum(column.counts, dtype=np.int32) - column.counts
        _call("order_rows", len(column.codes), column.codes, starts, self._order)
        self._ordered = column.codes[self._order]

    def combined_with(self, others: Codes, values: int) -> Combinations:
        """`others` has a code below `values` for each row."""
        rows = len(self._order)
        latest, found = np.full(values, -1, np.int32), np.zeros((3, rows), np.int32)
        count = _call("find_combinations", rows, self._order, self._ordered, others, latest, *found)
        return Combinations(*found[:, :count])


def count_cells(pairs: Combinations, down: Integers, across: Integers) -> Codes:
    """Return a histogram of pairs of codes, row by row, given each code's bin as a byte."""
    width = int(across[-1]) + 1
    cells = np.zeros((int(down[-1]) + 1) * width, np.int32)
    firsts, seconds, counts = pairs
    _call("count_cells", len(firsts), firsts, seconds, down, across, width, counts, cells)
    return cells
