"""What a synopsis keeps of one column: some of its values, their rows, and its join keys."""

import math

import numpy as np
from numpy.typing import NDArray

from pg_quotsel.synopsis import layout
from pg_quotsel.synopsis.sample import Column, Integers

# Counts, gaps, bin and hash.
_ENTRY_BYTES = 13


def choose_values(column: Column, bins: Integers, rows: Integers, spare: int) -> NDArray[np.bool_]:
    """Mark the values to keep: all if few, else the sampled, the frequent and the bins' ends."""
    kept = np.full(column.distinct + 1, column.distinct <= 2 * spare)
    if not kept[0]:
        kept[column.codes[rows]] = True
        edges = np.flatnonzero(np.diff(bins))
        kept[np.r_[0, edges, edges + 1]] = True
        kept[column.repeated[: spare // 4 + 1]] = True
    kept[-1] = True
    return kept


def column_bytes(column: Column, kept: NDArray[np.bool_], rows: int, keys: int) -> int:
    """Return an upper bound on the bytes that `describe_column` takes."""
    entries = int(column.sizes @ kept[:-1]) + _ENTRY_BYTES * int(np.count_nonzero(kept))
    # Each word of the row may stand for a section, with up to 8 bytes of padding.
    return entries + 2 * rows + 8 * min(keys, column.distinct) + 2 * layout.Column.form.size


def _join_keys(column: Column, most: int) -> tuple[Integers, int]:
    """Return the values to keep as join keys, and the threshold in 1024ths.

    Every table keeps a key if its hash is small enough, so their samples overlap. The bar is lower
    for frequent keys, which a join multiplies, and the most frequent are always kept.
    """
    if not column.hash_family:
        return np.arange(0), 1024
    counts = column.counts[:-1]
    threshold = 1024
    if column.distinct > most:
        # The largest thresholds at which each key would stay, of which `most` may be passed.
        tenacity = counts * 2.0**32 / (column.hashes + 1.0)
        threshold = math.ceil(1024 * float(np.partition(tenacity, -most - 1)[-most - 1])) + 1
    return np.flatnonzero((column.hashes + 1.0) * threshold <= counts * 2.0**42), threshold


def _packed_values(column: Column, values: Integers) -> bytes:
    sizes = column.sizes[values]
    shifts = np.cumsum(column.sizes)[values] - np.cumsum(sizes)
    places = np.repeat(shifts, sizes) + np.arange(sizes.sum())
    return bytes(np.frombuffer(column.packed, np.uint8)[places].tobytes())


def describe_column(
    column: Column, bins: Integers, kept: NDArray[np.bool_], rows: Integers, most_keys: int
) -> layout.Column:
    """Return a column's row and sections."""
    entry_of: Integers = np.cumsum(kept) - kept
    values = np.flatnonzero(kept[:-1])
    gaps = np.bincount(entry_of, np.where(kept, 0, column.counts)).astype(np.uint32)
    hashes = column.hashes[values] if column.hash_family else np.zeros(0, np.uint32)
    keys, threshold = _join_keys(column, most_keys)
    packed = _packed_values(column, values)
    return layout.Column(
        *column.identity,
        hash_family=column.hash_family,
        value_count=len(values),
        value_bytes=len(packed),
        bin_count=int(bins[-1]) + 1,
        key_count=len(keys),
        distinct=column.distinct,
        singletons=int(np.count_nonzero(column.counts[:-1] == 1)),
        filled_rows=int(column.counts[:-1].sum()),
        gap_rows=int(gaps.sum()),
        key_threshold_1024ths=threshold,
        codes=entry_of[column.codes[rows]].astype(np.uint16).tobytes(),
        counts=column.counts[kept].astype(np.uint32).tobytes(),
        gaps=gaps.tobytes(),
        bins=bins[kept].astype(np.uint8).tobytes(),
        hashes=hashes.tobytes(),
        keys=column.hashes[keys].tobytes(),
        key_counts=column.counts[keys].astype(np.uint32).tobytes(),
        values=packed,
    )
