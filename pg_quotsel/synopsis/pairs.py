"""Finding the pairs of columns that depend on each other, and counting their cells."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from pg_quotsel.kernels import layout
from pg_quotsel.synopsis.bins import choose_bins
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
    first: Integers, second: Integers, bins: int, margins: float, freedom: int
) -> float:
    """Return two binned columns' mutual information in nats, or 0 if chance explains it."""
    rows, cells = len(first), first * bins
    g_statistic = 2 * (_entropy_sum(np.bincount(cells + second)) - margins)
    shifted = 2 * (_entropy_sum(np.bincount(cells + np.roll(second, 1))) - margins)
    # The rows are in random order, so a shift shows what chance gives even in sparse cells.
    excess = g_statistic - shifted
    spread = math.sqrt(4 * max(min(shifted, freedom), 1))
    return excess / (2 * rows) if excess > _SIGNIFICANT * spread + 10 else 0.0


def _combinations(first: Column, second: Integers) -> int:
    keys = np.sort(first.codes.astype(np.int64) << 32 | second)
    return int(np.count_nonzero(np.diff(keys))) + 1


def _hidden_dependence(first: Column, second: Column) -> float:
    """Return how far values go together inside the bins, in nats, as a code and its hash do."""
    ratio = _combinations(first, np.roll(second.codes, 1)) / _combinations(first, second.codes)
    return math.log(ratio) if ratio > _CLUSTERED else 0.0


def dependent_pairs(sample: Sample, pause: Callable[[], None]) -> list[tuple[int, int]]:
    """Return the pairs of columns that are not independent, the most dependent first."""
    pairs = list(combinations(range(len(sample.columns)), 2))
    many = len(pairs) > _MANY_PAIRS
    rows, bins = (min(sample.rows, 10_000), 24) if many else (sample.rows, 64)
    binned = [choose_bins(column, bins)[column.codes[:rows]] for column in sample.columns]
    histograms = [np.bincount(codes) for codes in binned]
    margins = [_entropy_sum(counts) - rows * math.log(rows) / 2 for counts in histograms]
    freedom = [int(np.count_nonzero(counts)) - 1 for counts in histograms]

    strengths = {}
    for number, (i, j) in enumerate(pairs):
        if not many or number % 256 == 0:
            pause()
        first, second = sample.columns[i], sample.columns[j]
        strength = _information(
            binned[i], binned[j], bins, margins[i] + margins[j], freedom[i] * freedom[j]
        )
        if not strength and not many and min(first.distinct, second.distinct) >= bins:
            strength = _hidden_dependence(first, second)
        if strength:
            strengths[i, j] = strength
    return sorted(strengths, key=strengths.__getitem__, reverse=True)


def _effective_values(column: Column, bins: Integers) -> NDArray[np.float64]:
    """Return how many equally frequent values would collide as often as each bin's do."""
    counts = column.counts.astype(np.float64)
    effective = np.bincount(bins, counts) ** 2 / np.maximum(np.bincount(bins, counts**2), 1)
    return np.maximum(effective, 1)


def _equally_likely(
    seen: Integers, rows: Integers, most: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return the k, up to `most`, at which `rows` draws from k things show `seen` distinct ones."""
    low, high = np.minimum(np.maximum(seen, 1), most), most
    for _ in range(10):
        middle = np.sqrt(low * high)
        too_few = -middle * np.expm1(-rows / middle) < seen
        low, high = np.where(too_few, middle, low), np.where(too_few, high, middle)
    return np.where(seen < rows, high, most)


def _clustering(
    first: Column, second: Column, down: Integers, across: Integers, cells: Integers
) -> bytes:
    """Return, for each cell, how many times fewer combinations it has than its bins allow."""
    possible = np.outer(_effective_values(first, down), _effective_values(second, across)).ravel()
    if possible.max() <= 1:
        return b""
    keys = np.sort(first.codes.astype(np.int64) << 32 | second.codes)
    keys = keys[np.r_[True, np.diff(keys) > 0]]
    seen = np.bincount(
        down[keys >> 32] * (across[-1] + 1) + across[keys & 0xFFFFFFFF], minlength=len(cells)
    )
    logarithms = np.log2(possible / _equally_likely(seen, cells, possible))
    if np.average(logarithms, weights=cells) < _WORTH_STORING:
        return b""
    return bytes(np.minimum(np.rint(logarithms * layout.CLUSTERING_SCALE), 255).astype(np.uint8))


def count_pair(
    first: Column, second: Column, down: Integers, across: Integers
) -> tuple[bytes, bytes]:
    """Return the cells of two columns and any clustering, given their values' bins."""
    height, width = down[-1] + 1, across[-1] + 1
    cells = np.bincount(down[first.codes] * width + across[second.codes], minlength=height * width)
    coarse = layout.EXACT_CELL + (cells - layout.EXACT_CELL) // layout.CELL_STEP
    stored = np.minimum(cells, coarse).astype(np.uint16).tobytes()
    return stored, _clustering(first, second, down, across, cells)
