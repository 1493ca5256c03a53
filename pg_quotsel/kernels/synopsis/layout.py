"""Where things are in a synopsis, for the kernels and for synopsis/format.py alike.

A synopsis is a 16-byte preamble, then 64-bit words: the header, a row for each column and a row for
each pair. Sections follow, each at the byte offset that a row gives.
"""

PREAMBLE_BYTES = 16

# The header. The first UNIFORM_ROWS of the KEPT_ROWS are a uniform sample of the SCANNED_ROWS.
TABLE_ROWS, SCANNED_ROWS, UNIFORM_ROWS, KEPT_ROWS, COLUMN_COUNT, PAIR_COUNT = range(6)
HEADER_WORDS = 6

# A column. Its entries are the values in its dictionary, in order, and then NULL.
ATTNUM, TYPE, TYPMOD, COLLATION, HASH_FAMILY = range(5)
VALUE_COUNT, VALUE_BYTES, BIN_COUNT, KEY_COUNT = range(5, 9)
# Of the scan: distinct values, those seen once, rows that are not NULL, and rows of the values
# that the dictionary lacks. A key with c rows was kept if hash / 2^32 < c / threshold.
DISTINCT, SINGLETONS, FILLED_ROWS, GAP_ROWS, KEY_THRESHOLD_1024THS = range(9, 14)
# Sections. For each kept row: its entry (u16).
CODES = 14
# For each entry: its rows (u32), the rows between it and the entry before (u32), its bin (u8).
COUNTS, GAPS, BINS = range(15, 18)
# For each value, if it can be hashed: its hash (u32).
HASHES = 18
# For each join key: its hash (u32) and its rows (u32).
KEYS, KEY_COUNTS = range(19, 21)
# The values, as planner_hook/sample.c packs them.
VALUES = 21
COLUMN_WORDS = 22

# A pair: two columns, a u16 count for each cell, and 0 or a u8 clustering for each cell.
FIRST, SECOND, CELLS, CLUSTERING = range(4)
PAIR_WORDS = 4

MAX_BINS = 256
# A cell's count is exact up to this, and goes in steps from there.
EXACT_CELL, CELL_STEP = 32768, 16
# Clustering is stored as this multiple of its binary logarithm.
CLUSTERING_SCALE = 12

# A predicate, as the kernels take it: a column or BY_ROW, a shape, and the address of its truth.
# planner_hook/protocol.h explains truth. A SOFT one gives each entry a probability, in 255ths.
COLUMN, SHAPE, TRUTH = range(3)
PREDICATE_WORDS = 3
BY_ROW = -1
POINTS, RANGE, OTHER, SOFT = range(4)

# A member of a class of equated columns, as key_class.py takes it, in floats and addresses.
# PASSING is 0, or has a byte for each kept row. PULL is 0, or room for a SOFT truth on the hub.
SYNOPSIS, KEY_COLUMN, IS_UNIQUE, PASSING, PULL = range(5)
MEMBER_WORDS = 5
# The share of its rows that pass, and its column's distinct values in the whole table.
PASS_RATE, TABLE_DISTINCT = range(2)
MEMBER_FLOATS = 2
