"""Dividing a budget of bytes among a synopsis's row sample, dictionaries and histograms."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pg_quotsel.synopsis import format, layout
from pg_quotsel.synopsis.bins import choose_bins
from pg_quotsel.synopsis.dictionary import choose_values, column_bytes, describe_column
from pg_quotsel.synopsis.pairs import PairCounter, dependent_pairs
from pg_quotsel.synopsis.references import Summary, referred_rows
from pg_quotsel.synopsis.sample import Integers, Sample

_RESOLUTIONS = (128, 96, 64, 48, 32)
# Histograms may take this share of the budget before the row sample has had its fill.
_PAIRS_SHARE = 0.5
# Join keys in a column, and the measure of its dictionary's extras.
_KEYS = 2048
_MOST_REFERRED_SHARE = 0.4
# Rather than a sample smaller than this, leave columns out.
_LEAST_ROWS = 200
_OVERHEAD = layout.PREAMBLE_BYTES + layout.Header.form.size
_PAIR_OVERHEAD = 2 * layout.Pair.form.size

Pair = tuple[int, int]


@dataclass
class _Plan:
    """What is kept of the columns, which are numbered as in the sample."""

    uniform_rows: int
    rows: Integers
    keys: int
    values: dict[int, NDArray[np.bool_]]
    sizes: dict[int, int]


def _pair_bytes(sample: Sample, pairs: Iterable[Pair], resolution: int) -> int:
    bins = [min(column.distinct + 1, resolution) for column in sample.columns]
    return sum(2 * bins[i] * bins[j] + _PAIR_OVERHEAD for i, j in pairs)


def _choose_resolution(sample: Sample, pairs: list[Pair], budget: int) -> int:
    """Return the finest at which every pair fits, and the bins' ends do not crowd out the rows."""
    for resolution in _RESOLUTIONS:
        ends = sum(48 * min(column.distinct, resolution) for column in sample.columns)
        if _pair_bytes(sample, pairs, resolution) <= _PAIRS_SHARE * budget and 4 * ends <= budget:
            break
    return resolution


def _plan(sample: Sample, bins: list[Integers], referred: Integers, rows: int, keys: int) -> _Plan:
    referred = referred[: int(_MOST_REFERRED_SHARE * rows)] if rows < sample.rows else referred[:0]
    uniform = rows - len(referred)
    chosen = np.r_[np.arange(uniform), referred[referred >= uniform]]
    values = {i: choose_values(c, bins[i], chosen, keys) for i, c in enumerate(sample.columns)}
    sizes = {i: column_bytes(c, values[i], len(chosen), keys) for i, c in enumerate(sample.columns)}
    return _Plan(uniform, chosen, keys, values, sizes)


def _fit_columns(
    sample: Sample, bins: list[Integers], referred: Integers, most_rows: int, budget: int,
    pairs: list[Pair], pause: Callable[[], None],
) -> _Plan:  # fmt: skip
    """Shrink the row sample until the columns fit, and then drop the least dependent of them."""
    rows, keys = min(most_rows, sample.rows), _KEYS
    while True:
        pause()
        plan = _plan(sample, bins, referred, rows, keys)
        excess = (sum(plan.sizes.values()) + format.TID_BYTES * len(plan.rows)) / budget
        if excess <= 1 or (rows <= _LEAST_ROWS and keys <= _LEAST_ROWS // 4):
            break
        shrink = min(1 / excess, 0.9)
        rows = max(int(rows * shrink), min(rows, _LEAST_ROWS))
        keys = max(int(keys * shrink), _LEAST_ROWS // 4)

    budget -= format.TID_BYTES * len(plan.rows)
    by_size = sorted(plan.sizes, key=plan.sizes.__getitem__)
    for index in dict.fromkeys([*(index for pair in pairs for index in pair), *by_size]):
        if plan.sizes[index] <= budget:
            budget -= plan.sizes[index]
        else:
            del plan.values[index], plan.sizes[index]
    return plan


def _count_pairs(
    counter: PairCounter, pairs: list[Pair], bins: list[Integers], budget: int,
    pause: Callable[[], None],
) -> dict[Pair, tuple[bytes, bytes]]:  # fmt: skip
    """Count the pairs that fit, taking them in their order."""
    least = {
        (i, j): _PAIR_OVERHEAD + 2 * (int(bins[i][-1]) + 1) * (int(bins[j][-1]) + 1)
        for i, j in pairs
    }
    # Those that may fit are counted in the order that is quickest.
    likely = pairs[: np.searchsorted(np.cumsum(list(least.values())), budget, "right")]
    counted, kept = {}, {}
    for pair in sorted(likely):
        pause()
        counted[pair] = counter.count(*pair)
    for pair in pairs:
        if least[pair] <= budget:
            cells, clustering = counted.get(pair) or counter.count(*pair)
            if least[pair] + len(clustering) <= budget:
                budget -= least[pair] + len(clustering)
                kept[pair] = cells, clustering
    return kept


def build_synopsis(
    sample: Sample,
    budget: int,
    most_rows: int,
    neighbours: Iterable[Summary] = (),
    pause: Callable[[], None] = lambda: None,
) -> format.Synopsis | None:
    """Return a synopsis of at most `budget` bytes, or None if no column fits.

    `pause` is called between steps, and may raise to cancel.
    """
    budget -= _OVERHEAD
    pairs = dependent_pairs(sample, pause)
    resolution = _choose_resolution(sample, pairs, budget)
    bins = [choose_bins(column, resolution) for column in sample.columns]
    # Half as much again, for the cells' clustering.
    reserved = min(_pair_bytes(sample, pairs, resolution) * 3 // 2, int(_PAIRS_SHARE * budget))
    referred = referred_rows(sample, neighbours)
    plan = _fit_columns(sample, bins, referred, most_rows, budget - reserved, pairs, pause)
    if not plan.values:
        return None

    number = {index: place for place, index in enumerate(plan.values)}
    columns = [
        describe_column(sample.columns[index], bins[index], values, plan.rows, plan.keys)
        for index, values in plan.values.items()
    ]
    budget -= sum(plan.sizes.values()) + format.TID_BYTES * len(plan.rows)
    kept_pairs = [(i, j) for i, j in pairs if i in number and j in number]
    counted = _count_pairs(PairCounter(sample, bins), kept_pairs, bins, budget, pause)
    histograms = [
        layout.Pair(number[i], number[j], cells, clustering or 0)
        for (i, j), (cells, clustering) in counted.items()
    ]

    rows = sample.table_rows, sample.rows, plan.uniform_rows, len(plan.rows)
    header = layout.Header(*rows, len(columns), len(histograms))
    tids = b"" if sample.tids is None else sample.tids[plan.rows].tobytes()
    return format.Synopsis(format.encode([header, *columns, *histograms], tids))
