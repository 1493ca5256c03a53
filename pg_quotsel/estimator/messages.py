"""The messages between the hook and Python. planner_hook/python/protocol.h has their fields."""

from struct import pack

from pg_quotsel.kernels.record import Record

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.synopsis.format import Synopsis

PROTOCOL = 5
COLUMN, EXPRESSION, ROUGH, GUESS, MCV, DEPENDENCIES, NDISTINCT, FETCHED = range(8)
AT_LEAST, LEARNT, DECLARED = range(8, 11)
# These sources are the estimator's own.
HISTOGRAM, SAMPLE, RECENT, NEWER, DISTINCT = range(11, 16)
SOURCE_NAMES = (
    *("pg_statistic", "expression statistics", "pg_statistic", "default guess", "mcv"),
    *("dependencies", "ndistinct", "fetched rows", "count of a part", "learnt", "declared"),
    *("histogram", "sample", "recent rows", "newer statistics", "distinct values"),
)
TRUTH_BY_ROW, NO_TRUTH = 0, -1
UNKNOWN_VALUE = 4
ALGORITHM_BYTES = 32


class RequestMessage(Record):
    """QsRequestMessage."""

    table_count: int
    key_count: int
    part_count: int
    distinct_count: int
    bound_count: int
    unknown_count: int
    max_predicates: int
    algorithm: int
    wants_subsets: int
    wants_details: int
    wants_matches: int
    milliseconds: float
    rows: float


class KeyMessage(Record):
    """QsKeyMessage."""

    key_class: int
    table: int
    attnum: int
    unique_classes: int
    values: float
    new_beyond: float
    new_beyond_passing: float
    old_beyond: float
    old_beyond_passing: float


class ScanMessage(Record):
    """QsScanMessage."""

    synopsis: int
    serial: int
    predicate_count: int
    fact_count: int
    group_count: int
    truth_size: int
    tuples: float
    selectivity: float
    lag: float
    survivors: float
    coarsest: float
    unaccounted: float
    probed: float
    alive: float


class RecentMessage(Record):
    """QsRecentMessage."""

    conjunct: int
    rows: float
    sampled: float


class PredicateMessage(Record):
    """QsPredicateMessage."""

    attnum: int
    shape: int
    truth_offset: int
    values: float


class FactMessage(Record):
    """QsFactMessage."""

    conjunct: int
    source: int
    given: float
    counted: float
    unlisted: float
    age: float
    lag: float


class PartMessage(Record):
    """QsPartMessage."""

    table: int
    attnum: int
    values: float


class DistinctMessage(Record):
    """QsDistinctMessage."""

    table: int
    parts: int
    combinations: float


class BoundMessage(Record):
    """QsBoundMessage."""

    bound: float
    mean: float
    variance: float
    least: float


def details(facts: list[tuple[int, str, float, float, float]]) -> bytes:
    """Write facts, each as its conjunct, source, given and repaired selectivity, and weight."""
    import json  # Slow to import, and planning alone never gets here.

    return json.dumps(sorted(facts, key=lambda fact: (fact[0].bit_count(), fact[0]))).encode()


def describe_synopsis(synopsis: "Synopsis") -> bytes:
    """Say where the parts of a synopsis are on which the hook runs operators."""
    parts = [
        pack("=4q", len(synopsis.rows), synopsis.kept_rows, synopsis.uniform_rows, synopsis.tids)
    ]
    for row in synopsis.rows:
        about = row.attnum, row.type, row.typmod, row.collation, row.hash_family, row.value_count
        has_nulls = row.filled_rows < synopsis.scanned_rows
        parts.append(pack("=10q", *about, has_nulls, row.value_bytes, row.values, row.codes))
    return b"".join(parts)
