"""The messages between the hook and the estimator. planner_hook/base/protocol.h is made from it.

A request is a `RequestMessage`, and then
    its `KeyMessage`s,
    for each table a `ScanMessage` with its `PredicateMessage`s, `FactMessage`s, `RecentMessage`s
        and the predicates' `passes`,
    its `DistinctMessage`s, `BoundMessage`s and `PartMessage`s, and the parts' hashes, among which
        lie the values that are summed.

A conjunct is a bit mask over one table's predicates, and a join is one over the tables.

Recordings store the fields by name and the enumerations by number. So add to both, with 0 for
"as before", and rename or renumber nothing.
"""

from pg_quotsel.kernels.record import Annotated, Record

# The hook stays loaded while a new package is installed. This tells if the two differ.
PROTOCOL = 8
MAX_BITS = 60

# A predicate's `passes` has a byte for each value in its column's dictionary, and then for NULL.
# A byte below PASSES counts the predicate's constants that lie just before that value.
PASSES = 255
MAX_IN_GAP = 127
# In place of a column: it reads several, and has a byte for each kept row. Or it has no `passes`.
TESTED_BY_ROW = 0
NOT_TESTED = -1

Shape = int
SHAPE_POINTS: Shape = 0  # =, IN, IS NULL or a boolean column
SHAPE_RANGE: Shape = 1
SHAPE_OTHER: Shape = 2
SHAPE_CHANCES: Shape = 3  # the estimator's own: each byte is a chance of passing, in 255ths
SHAPE_UNKNOWN: Shape = 4  # the column equals a value that is not known

Source = int
SOURCE_COLUMN: Source = 0
SOURCE_EXPRESSION: Source = 1
SOURCE_ROUGH: Source = 2  # pg_statistic, through a formula that only approximates
SOURCE_GUESS: Source = 3  # PostgreSQL had no statistics
SOURCE_MCV: Source = 4
SOURCE_DEPENDENCIES: Source = 5
SOURCE_NDISTINCT: Source = 6
SOURCE_FETCHED: Source = 7  # rows read from the table, for a column that the synopsis lacks
SOURCE_AT_LEAST: Source = 8  # a stored count of a narrower conjunct
SOURCE_LEARNT: Source = 9
SOURCE_DECLARED: Source = 10
# The estimator gathers these itself.
SOURCE_HISTOGRAM: Source = 11
SOURCE_SAMPLE: Source = 12
SOURCE_RECENT: Source = 13
SOURCE_NEWER: Source = 14
SOURCE_DISTINCT: Source = 15
# The hook sends these too.
SOURCE_PAGES: Source = 16  # a few pages of the table, for a column that ANALYZE has not seen
SOURCE_SUBQUERY: Source = 17  # the keys of a subquery that a predicate looks its value up in
SOURCE_INDEX: Source = 18  # the rows that an index found just now
# In a join, `conjunct` is another table's bit, and `selectivity` the rows of that table which an
# index found for each of `counted` rows of this one. `unlisted` is 0 if those are all that pass.
SOURCE_PROBED: Source = 19
# Of any relation as a whole: its estimate so far, and the counts of its statement's watched calls.
SOURCE_PLANNED: Source = 20
SOURCE_WATCHED: Source = 21
SOURCE_OTHER_VALUES: Source = 22

Algorithm = int
ALGORITHM_AUTO: Algorithm = 0
ALGORITHM_PDHGMP: Algorithm = 1
ALGORITHM_INTERIOR_POINT: Algorithm = 2


class RequestMessage(Record):
    """With parts it asks for groups, or else with keys for a join, or else for one scan."""

    table_count: int
    key_count: int
    part_count: int
    distinct_count: int
    bound_count: int
    max_predicates: int
    algorithm: int
    wants_subsets: int  # otherwise only the whole conjunct matters
    wants_details: int
    wants_matches: int  # the share of table 0's rows with a match in table 1
    milliseconds: float  # what is left of the time limit
    rows: float  # that are grouped


class KeyMessage(Record):
    """A column that the query equates with the others of its class, which are next to it."""

    key_class: int
    table: int
    attnum: int
    unique_classes: int  # the bits of the classes that together cover a unique index
    values: float  # the column's distinct ones, or 0 if no number was stored
    # The rows whose keys lie beyond the last that some synopsis of the class has:
    new_beyond: float  # those that are newer than this table's synopsis
    new_beyond_passing: float
    old_beyond: float  # the others, as a share of its sample
    old_beyond_passing: float  # as a share of the sampled rows that pass


class ScanMessage(Record):
    """A conjunction of predicates on one table."""

    synopsis: int  # its address, or 0
    synopsis_size: int
    serial: int  # differs for each synopsis that a server loads
    predicate_count: int
    fact_count: int
    recent_count: int
    passes_size: int
    tuples: float
    selectivity: float  # the best estimate so far of all its predicates
    lag: float  # the share of the rows that was written between the synopsis and a later ANALYZE
    survivors: float  # the synopsis's rows that are still there; negative if no row is newer
    coarsest: float  # the most rows that one of the sampled new rows stands for
    unaccounted: float  # rows written that the sample of new rows does not stand for
    probed: float  # rows of the synopsis that pass, and were looked up in the table
    alive: float  # those of them that were found


class PredicateMessage(Record):
    """A clause, or the bounds of one range."""

    attnum: int  # or TESTED_BY_ROW, or NOT_TESTED
    kind: int  # a Shape
    passes_offset: int
    values: float  # with SHAPE_UNKNOWN, as for a key


class FactMessage(Record):
    """What a source that only the hook can read says of one conjunct."""

    conjunct: int
    source: int
    selectivity: float
    counted: float  # of an MCV list, the matching items' share; of fetched rows, their number
    unlisted: float  # of an MCV list, the share of the rows that no item covers
    age: float  # of a stored count, the share of its lifetime that has gone by
    lag: float  # likewise, the share of the rows that was written between it and the statistics


class RecentMessage(Record):
    """The rows newer than the synopsis that pass just these of the tested predicates."""

    conjunct: int
    rows: float
    sampled: float  # the rows that stand for them


class DistinctMessage(Record):
    """What a statistics object says of some parts."""

    table: int
    parts: int
    combinations: float


class BoundMessage(Record):
    """Asks for the share of groups in which a sum is above a bound. A count sums ones."""

    bound: float
    average: float  # these three are of the values that are summed
    variance: float
    least: float
    table: int
    values_end: int  # if not 0, a 32-bit float for each of that table's uniform rows ends here


class PartMessage(Record):
    """A column or expression to group by. An expression has a 32-bit hash for each uniform row."""

    table: int
    attnum: int  # 0 for an expression
    values: float  # as for a key
    first_hash: int


MAX_FACTOR_MASKS = 16
ALGORITHM_BYTES = 32


class ReplyMessage(Record):
    """Its factors and figures follow, the name of what repaired the facts, and details as JSON.

    A factor is a count k, k masks and 2^k numbers. The selectivity of a set is the product, over
    the factors, of the number whose index has bit i set if mask i lies within the set. The figures
    are a number of groups, and a share for each bound.
    """

    factor_count: int
    figure_count: int
    matches: float  # negative if unknown


class RepairMessage(Record):
    """How a call of quotsel.repair() ended. Each fact's repaired selectivity follows."""

    gap: float
    status: Annotated[bytes, ALGORITHM_BYTES]
    algorithm: Annotated[bytes, ALGORITHM_BYTES]


class SynopsisMessage(Record):
    """Where the parts of a synopsis are. A `ColumnMessage` follows for each column."""

    ncolumns: int
    nrows: int
    uniform_rows: int  # the first rows, which are a uniform sample
    tids_offset: int  # 0 if it has none


class ColumnMessage(Record):
    """What the hook needs to run operators on a column's values."""

    attnum: int
    type: int
    typmod: int
    collation: int
    hash_family: int  # 0 if it cannot be a join key
    nvalues: int
    has_nulls: int
    values_size: int
    values_offset: int
    codes_offset: int
