"""The state of an estimate, as both the kernels and plain Python see it."""

from pg_quotsel.kernels.record import Bytes, Floats, Integers, Record

# How facts are repaired. Under Q1, consistent leaders are known to be the optimum.
NO_REPAIR, Q1, OTHER_METHOD = range(3)
MEMO_SLOTS = 256
# Enough for most joins. Only the pages that have been used take memory.
RESERVE_BYTES = 1280 * 1024


class Work(Record):
    """A process's one request at a time."""

    # Addresses of C functions, which are compiled apart or are Python's.
    fit_entropy: int
    estimate_scan: int
    estimate_join: int
    estimate_groups: int
    add_unknown_facts: int
    repair: int
    clock_gettime: int
    watch: Integers
    arena: Integers
    reserve: int  # the address of RESERVE_BYTES for it
    memo: Integers  # MEMO_SLOTS of `Memory`
    requests: int
    method: int
    # The rest is set for each request.
    status: int
    max_predicates: int
    wants_details: int
    wants_matches: int
    deadline: float
    table_count: int
    tables: Bytes
    key_count: int
    keys: Bytes
    rest: int  # the address of what follows the scans
    fact_count: int
    facts: Bytes
    reply: int  # an address


class Memory(Record):
    """Something that depends on synopses alone, and is kept from one request to the next."""

    key: int
    address: int
    words: int
    last_request: int


class Fact(Record):
    """A selectivity, with how far to believe it."""

    conjunct: int
    source: int
    given: float
    repaired: float
    trust: float  # the rows of a sample that would be as good, or the weight of a count
    fit_weight: float  # against independence, in the soft fit
    leader: int  # the most trusted fact on its conjunct if that is another, or -1
    is_count: int  # then a rare conjunct is as certain as a common one
    weight: float  # in the repair; set only for whoever wants details


class Factor(Record):
    """Some masks, and a number for each subset of them."""

    count: int
    masks: Integers
    numbers: Floats


class Estimate(Record):
    """The facts on a scan, and the factors of a scan or a join."""

    fact_count: int
    fact_room: int
    facts: Bytes
    factor_count: int
    factor_room: int
    factors: Bytes
    floor: float  # the least selectivity of a fact


class Table(Record):
    """A conjunction on one table. The fields up to `alive` are those of its message."""

    synopsis: int
    serial: int
    predicate_count: int
    fact_count: int
    group_count: int
    truth_size: int
    tuples: float
    selectivity: float
    lag: float
    survivors: float  # negative if no row is newer than the synopsis
    coarsest: float
    unaccounted: float
    probed: float
    alive: float
    predicates: Bytes
    facts: Bytes
    groups: Bytes
    # The predicates that the synopsis could judge: as `layout.Predicate`, as masks, and together.
    judged_count: int
    judged: Bytes
    masks: Integers
    judged_mask: int
    # The rest is set for a join or a grouping.
    classes: int  # a bit for each that it has a key in
    passing: int  # the address of a byte for each kept row, or 0 if no filter could be judged
    passed: int  # uniform rows
    pass_rate: float
    old_rows: float
    live_rows: float
    passing_rows: float  # those that pass the judged predicates
    old_share: float  # of those
    verdicts: int  # the address of `verdict_bits`, once they are needed


class Key(Record):
    """A column of a class. The fields up to `old_beyond_passing` are those of its message."""

    key_class: int
    table: int
    attnum: int
    unique_classes: int
    values: float
    new_beyond: float
    new_beyond_passing: float
    old_beyond: float
    old_beyond_passing: float
    place: int  # in the synopsis
    is_unique: int
    first: int  # the numbers of its class's keys, which are adjacent
    end: int


class Grouping(Record):
    """A request for groups, beyond its tables and keys."""

    rows: float
    name: int  # of all that decides which rows there are, however they are grouped
    part_count: int
    parts: Integers  # `layout.Part`
    known_count: int
    known: Bytes  # `DistinctMessage`
    members: Integers  # `Grouped`, by table
    tables: int  # a bit for each that has a part


class Grouped(Record):
    """A table of a grouping, in a walk from each table to those that it refers to."""

    refers: int  # a bit for each table of which its row decides a row
    presence: int  # the address of its `Presence`, once that is needed
    parent: int
    classes: int  # a bit for each through which the walk has left it
    groups: float  # those found that way
    combinations: float  # the rows found that way


class Presence(Record):
    """A table's rows in a join: `kept` samples `rows` rows, of which a `share` is there."""

    rows: float
    share: float
    kept: Bytes  # by uniform row
    kept_count: int
    rates: Floats  # by key: the rate of a filter on its unique side that the sample does not show


class Groups(Record):
    """The groups in a sample of some rows, by size, and an estimate of their number in all."""

    class_count: int
    classes: Integers  # `layout.SizeClass`, some of them empty
    seen: float
    sampled: float  # rows
    rows: float
    unseen: float
    count: float
