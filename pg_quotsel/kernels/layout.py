"""Where things are in a synopsis and in its kernels' arguments, for Python and the kernels alike.

A synopsis is a 16-byte preamble, the header, a record for each column and one for each pair.
Sections follow, each at the byte offset that a record gives.
"""

from pg_quotsel.kernels.record import Bytes, Floats, Record

PREAMBLE_BYTES = 16
MAX_BINS = 256
# A cell's count is exact up to this, and goes in steps from there.
EXACT_CELL, CELL_STEP = 32768, 16
# Clustering is stored as this multiple of its binary logarithm.
CLUSTERING_SCALE = 12
# The shapes are those of planner_hook/python/protocol.h.
# A SOFT truth gives each entry a probability, in 255ths.
POINTS, RANGE, OTHER, SOFT = range(4)
BY_ROW = -1
EXACT_SIZES, SIZE_CLASSES = 16, 30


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


class Predicate(Record):
    """A predicate that the hook has judged."""

    column: int  # or BY_ROW
    shape: int
    truth: Bytes


class PredicateRows(Record):
    """The rows that satisfy one predicate."""

    scanned: float
    touched: float  # scanned rows in the bins that it touches
    uniform: float
    telling: float  # the share of those that `draw_rows` finds telling
    unit: float  # the scanned rows that each value which was tested stands for


class PairRows(Record):
    """The rows that satisfy two predicates."""

    first: int
    second: int
    rows: float
    in_histogram: int  # then the rows are scanned ones, and otherwise uniform ones
    checked: float  # those among some uniform rows, which may refute the histogram
    by_chance: float  # what independence expects of them, or 0 if none were looked at


class Member(Record):
    """A table in a class of equated columns."""

    synopsis: int
    key_column: int
    is_unique: int
    passing: int  # 0, or the address of a byte for each kept row
    pull: int  # 0, or the address of room for a SOFT truth on the hub's column
    pass_rate: float
    table_distinct: float
    # The kernel's own, from here on.
    scanned_share: float
    threshold: float  # the rows from which a key always counts
    coverage: float  # the rows that its kept keys stand for, over those that it has
    places: int  # the address of each entry's key (u16), or of the number of keys if it has none
    counts: Floats  # by key: its scanned rows
    presence: Floats  # by key: the probability that a unique member has it
    lifts: Floats  # by key: the share of its rows that pass, over that of all rows
    shares: Floats  # by key: its share of the passing rows
    inverses: Floats  # by key: one over its chance of being kept


class JoinedSample(Record):
    """One side of a join of two row samples, or of their rows that pass."""

    filled_rows: float
    distinct: float
    singletons: float
    matches: float  # the same on both sides


class Side(Record):
    """One table's column in a comparison of two."""

    synopsis: int
    column: int
    passing: int  # 0, or the address of a byte for each kept row


class Profile(Record):
    """One table's rows by key, with four numbers for each entry of another's dictionary."""

    density: Floats  # its rows for a key near that one
    rate: Floats  # the share of them that pass
    smooth: Floats  # the product of those two
    fine: Floats  # the rows that pass for that very key
    rate_varies: int


class Moments(Record):
    """Sums of two weights over some rows."""

    rows: float
    first: float
    second: float
    first_squared: float
    second_squared: float
    product: float


class Part(Record):
    """A column that rows are grouped by, or an expression."""

    column: int
    hashes: int  # 0, or the address of the expression's hash for each uniform row (u32)
    table: int
    mask: int  # 0 if no fact can name it
    values: float  # a column's distinct ones, apart from NULL


class SizeClass(Record):
    """The sampled groups of one size, or above EXACT_SIZES of sizes within a factor of two."""

    groups: float
    rows: float
    pairs: float  # ordered ones, of two rows in one group
