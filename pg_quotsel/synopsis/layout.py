"""Where things are in a synopsis. The planning path imports this module.

A synopsis is a 16-byte preamble, the header, a record for each column and one for each pair.
Sections follow, each at the byte offset that a record gives.
"""

from pg_quotsel.kernels.record import Record

PREAMBLE_BYTES = 16
MAX_BINS = 256
# A cell's count is exact up to this, and goes in steps from there.
EXACT_CELL, CELL_STEP = 32768, 16
# Clustering is stored as this multiple of its binary logarithm.
CLUSTERING_SCALE = 12


class Header(Record):
    """The first `uniform_rows` of the kept rows are a uniform sample of the scanned ones."""

    table_rows: int
    scanned_rows: int
    uniform_rows: int
    kept_rows: int
    column_count: int
    pair_count: int


class Column(Record):
    """A column's entries are the values in its dictionary, in order, and then NULL."""

    attnum: int
    type: int
    typmod: int
    collation: int
    hash_family: int
    value_count: int
    value_bytes: int
    bin_count: int
    key_count: int
    distinct: int  # in the scan, as are the next three
    singletons: int  # values seen once
    filled_rows: int  # rows that are not NULL
    gap_rows: int  # rows of the values that the dictionary lacks
    key_threshold_1024ths: int  # a key with c rows was kept if hash / 2^32 < c / threshold
    codes: int  # by kept row: its entry (u16)
    counts: int  # by entry: its rows (u32)
    gaps: int  # by entry: the rows between it and the entry before (u32)
    bins: int  # by entry: its bin (u8)
    hashes: int  # by value, if it can be hashed (u32)
    keys: int  # by join key: its hash (u32)
    key_counts: int  # by join key: its rows (u32)
    values: int  # as planner_hook/upkeep/ranks.c packs them


class Pair(Record):
    """The histogram of two columns."""

    first: int
    second: int
    cells: int  # u16
    clustering: int  # by cell (u8), or 0 for none
