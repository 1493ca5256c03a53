"""Finding the pairs of columns that depend on each other, and counting their cells."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from pg_quotsel.synopsis import layout
from pg_quotsel.synopsis.bins import choose_bins
from pg_quotsel.synopsis.combinations import Combinations, OrderedRows, count_cells
from pg_quotsel.synopsis.sample import Column, Integers, Sample

# Standard deviations by which a pair must differ from independent columns.
_SIGNIFICANT = 5
# Past this many pairs, the search looks at fewer rows in coarser bins.
_MANY_PAIRS = 300
# Combinations this much fewer than by chance show a dependence that bins hide.
_CLUSTERED = 1.5
# The least mean clustering, in bits, for which a pair spends a byte on each cell.
_WORTH_STORING = 0.1


def _entropy_sum(counts: Integers) -> float:
    occupied = counts[counts > 0]
    return float((occupied * np.log(occupied)).sum())


def _information(
    rows: Combinations, down: Integers, across: Integers, margins: float, freedom: int
) -> float:
    """Return two binned columns' mutual information in nats, or 0 if chance explains it."""
    g_statistic, shifted = (
        2 * (_entropy_sum(count_cells(pairs, down, across)) - margins)
        for pairs in (rows, Combinations(rows.firsts, np.roll(rows.seconds, 1)))
    )
    # The rows are in random order, so a shift shows what chance gives even in sparse cells.
    excess = g_statistic - shifted
    spread = math.sqrt(4 * max(min(shifted, freedom), 1))
    return excess / (2 * len(rows.firsts)) if excess > _SIGNIFICANT * spread + 10 else 0.0


def _hidden_dependence(first: OrderedRows, second: Column) -> float:
    """Return how far values go together inside the bins, in nats, as a code and its hash do."""
    rows = len(second.codes)
    # There are as many combinations as values at least, and as rows at most.
    if _CLUSTERED * max(first.column.distinct, second.distinct) >= rows:
        return 0.0
    found = len(first.combined_with(second.codes, second.distinct + 1).firsts)
    if _CLUSTERED * found >= rows:
        return 0.0
    ratio = len(first.combined_with(np.roll(second.codes, 1), second.distinct + 1).firsts) / found
    return math.log(ratio) if ratio > _CLUSTERED else 0.0


def dependent_pairs(sample: Sample, pause: Callable[[], None]) -> list[tuple[int, int]]:
    """Return the pairs of columns that are not independent, the most dependent first."""
    pairs = list(combinations(range(len(sample.columns)), 2))
    many = len(pairs) > _MANY_PAIRS
    rows, bins = (min(sample.rows, 10_000), 24) if many else (sample.rows, 64)
    binned = [choose_bins(column, bins) for column in sample.columns]
    histograms = [
        np.bincount(own[column.codes[:rows]])
        for own, column in zip(binned, sample.columns, strict=True)
    ]
    margins = [_entropy_sum(counts) - rows * math.log(rows) / 2 for counts in histograms]
    freedom = [int(np.count_nonzero(counts)) - 1 for counts in histograms]

    strengths = {}
    ordered = lru_cache(maxsize=1)(OrderedRows)
    for number, (i, j) in enumerate(pairs):
        if not many or number % 256 == 0:
            pause()
        first, second = sample.columns[i], sample.columns[j]
        strength = _information(
            Combinations(first.codes[:rows], second.codes[:rows]),
            binned[i],
            binned[j],
            margins[i] + margins[j],
            freedom[i] * freedom[j],
        )
        if not strength and not many and min(first.distinct, second.distinct) >= bins:
            strength = _hidden_dependence(ordered(first), second)
        if strength:
            strengths[i, j] = strength
    return sorted(strengths, key=strengths.__getitem__, reverse=True)


def _effective_values(column: Column, bins: Integers) -> NDArray[np.float64]:
    """Return how many equally frequent values would collide as often as each bin's do."""
    counts = column.counts.astype(np.float64)
    effective = np.bincount(bins, counts) ** 2 / np.maximum(np.bincount(bins, counts**2), 1)
    return np.asarray(np.maximum(effective, 1))


def _equally_likely(
    seen: Integers, rows: Integers, most: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return the k, up to `most`, at which `rows` draws from k things show `seen` distinct ones."""
    low, high = np.minimum(np.maximum(seen, 1), most), most
    for _ in range(10):
        middle = np.sqrt(low * high)
        too_few = -middle * np.expm1(-rows / middle) < seen
        low, high = np.where(too_few, middle, low), np.where(too_few, high, middle)
    return high


def _clustering(possible: NDArray[np.float64], seen: Integers, cells: Integers) -> bytes:
    """Return, for each cell, how many times fewer combinations it has than its bins allow."""
    some = np.flatnonzero((seen < cells) & (seen < possible))
    logarithms = np.log2(possible[some] / _equally_likely(seen[some], cells[some], possible[some]))
    if logarithms @ cells[some] < _WORTH_STORING * cells.sum():
        return b""
    stored = np.zeros(len(cells), np.uint8)
    stored[some] = np.minimum(np.rint(logarithms * layout.CLUSTERING_SCALE), 255)
    return stored.tobytes()


class PairCounter:
    """Counts the cells of pairs of a sample's columns, given each value's bin."""

    def __init__(self, sample: Sample, bins: list[Integers]) -> None:
        self._columns, self._bins = sample.columns, bins
        self._effective = cache(lambda i: _effective_values(sample.columns[i], bins[i]))
        self._ordered = lru_cache(maxsize=1)(OrderedRows)

    def count(self, i: int, j: int) -> tuple[bytes, bytes]:
        """Return the cells and any clustering. Pairs with the same first column share work."""
        first, second, bins = self._columns[i], self._columns[j], (self._bins[i], self._bins[j])
        possible = np.outer(self._effective(i), self._effective(j)).ravel().astype(np.float64)
        if possible.max() <= 1 or first.is_unique or second.is_unique:
            cells, clustering = count_cells(Combinations(first.codes, second.codes), *bins), b""
        else:
            found = self._ordered(first).combined_with(second.codes, second.distinct + 1)
            cells, seen = count_cells(found, *bins), count_cells(found._replace(counts=None), *bins)
            clustering = _clustering(possible, seen, cells)
        coarse = layout.EXACT_CELL + (cells - layout.EXACT_CELL) // layout.CELL_STEP
        return np.minimum(cells, coarse).astype(np.uint16).tobytes(), clustering
