"""What joining two row samples shows: how several join columns, or two filters, go together."""

from pg_quotsel.estimator.common.members import table_distinct
from pg_quotsel.estimator.common.tables import key_at, table_at, table_of
from pg_quotsel.estimator.common.work import failed, mix, recall
from pg_quotsel.estimator.records import Key, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.layout import JoinedSample
from pg_quotsel.kernels.primitives.entry import kernel
from pg_quotsel.kernels.primitives.memory import address_of, count_bits, split, take_integers
from pg_quotsel.kernels.primitives.records import local_record, record_at
from pg_quotsel.kernels.synopsis import sample_join
from pg_quotsel.kernels.synopsis.evidence import blend
from pg_quotsel.kernels.synopsis.sample_join import Numbered
from pg_quotsel.kernels.synopsis.sections import header_of, int32s_at

# A unique index is strong evidence, and distinct counts from a small sample are weak.
_INDEX_STRENGTH, _COUNTS_STRENGTH, _FILTERS_STRENGTH = 12.0, 3.0, 4.0
# The keys' own rates have already used the same rows.
_OVERLAP_STRENGTH = 16.0
_NUMBERING, _SAMPLE_WORDS = 2, len(JoinedSample.kinds)


@kernel
def _numbered(work: Work, first: int, second: int, classes: int) -> Numbered:
    """Number two tables' sampled keys in some classes. This depends on no filter, so is kept."""
    one, other, width = table_at(work, first), table_at(work, second), count_bits(classes)
    own, theirs = split(take_integers(work.arena, 2 * width), width, 2)
    name = mix(mix(_NUMBERING, one.serial), other.serial)
    for k in range(0 if failed(work) else work.key_count):
        key = key_at(work, k)
        if (classes >> key.key_class) & 1 and key.table in (first, second):
            columns = own if key.table == first else theirs
            columns[count_bits(classes & ((1 << key.key_class) - 1))] = key.place
            name = mix(name, 2 * key.place + (key.table == first))

    rows = header_of(one.synopsis).uniform_rows, header_of(other.synopsis).uniform_rows
    words, is_new = recall(work, name, 2 * _SAMPLE_WORDS + (rows[0] + rows[1]) // 2 + 1)
    start = address_of(words) + 16 * _SAMPLE_WORDS
    numbered = Numbered(words, rows, (int32s_at(start), int32s_at(start + 4 * rows[0])))
    synopses = one.synopsis, other.synopsis
    if (
        is_new
        and not failed(work)
        and not sample_join.number_keys(work.arena, synopses, (own, theirs), width, numbered)
    ):
        work.status = codes.OUT_OF_MEMORY
    return numbered


@kernel
def _join_passing(
    work: Work,
    numbered: Numbered,
    first: int,
    second: int,
    sides: tuple[JoinedSample, JoinedSample],
) -> None:
    passing = table_at(work, first).passing, table_at(work, second).passing
    if not failed(work) and not sample_join.join_passing(work.arena, numbered, passing, sides):
        work.status = codes.OUT_OF_MEMORY


@kernel
def _keys_of(work: Work, table: int, classes: int, sample: JoinedSample) -> tuple[float, bool]:
    """Estimate a table's distinct keys, within the bounds that its columns' own counts set.

    Tell too whether they are known to be unique.
    """
    least, most, is_unique = 1.0, 1.0, False
    for k in range(work.key_count):
        key = key_at(work, k)
        if key.table == table and (classes >> key.key_class) & 1:
            least, most = max(least, key.values), most * key.values
            is_unique |= (
                key.is_unique != 0 or 0 < key.unique_classes == key.unique_classes & classes
            )
    header = header_of(table_at(work, table).synopsis)
    filled = header.table_rows * sample.filled_rows / header.uniform_rows
    estimate = table_distinct(sample.filled_rows, sample.distinct, sample.singletons, filled)
    return min(max(estimate, least), most), is_unique


@kernel
def overlap_of_filters(work: Work, first: Key, second: Key, selectivity: float) -> float:
    """Return how many times more often two filters keep the same keys than `selectivity` has it."""
    one, other = table_of(work, first), table_of(work, second)
    expected = selectivity * one.passed * other.passed
    if not expected or one.synopsis == other.synopsis:
        return 1.0
    numbered = _numbered(work, first.table, second.table, 1 << first.key_class)
    sides, clump = (local_record(JoinedSample), local_record(JoinedSample)), 1.0
    _join_passing(work, numbered, first.table, second.table, sides)
    # One key brings all of its rows, so the evidence is counted in keys.
    for side in sides:
        clump *= max(side.filled_rows / max(side.distinct, 1.0), 1.0)
    return blend(expected / clump, sides[0].matches / clump, _OVERLAP_STRENGTH) * clump / expected


@kernel
def join_on_several(work: Work, first: int, second: int, classes: int) -> tuple[float, float]:
    """Return the join's selectivity, and the share of the first table's rows that find a match."""
    one, other = table_at(work, first), table_at(work, second)
    numbered = _numbered(work, first, second, classes)
    passing = local_record(JoinedSample), local_record(JoinedSample)
    _join_passing(work, numbered, first, second, passing)
    if failed(work):
        return 1.0, -1.0
    own, theirs = (
        record_at(JoinedSample, numbered.sides, 0),
        record_at(JoinedSample, numbered.sides, 1),
    )
    own_keys, is_unique = _keys_of(work, first, classes, own)
    their_keys, are_unique = _keys_of(work, second, classes, theirs)

    own_rows, their_rows = header_of(one.synopsis).table_rows, header_of(other.synopsis).table_rows
    pairs, unique = (
        numbered.rows[0] * numbered.rows[1],
        max(own_rows * is_unique, their_rows * are_unique),
    )
    keys = float(unique) if unique else max(own_keys, their_keys)
    selectivity = max(own.filled_rows * theirs.filled_rows, 1.0) / pairs / keys
    # In a self-join each sampled row meets itself, which says nothing about the others.
    if one.synopsis != other.synopsis:
        strength = _INDEX_STRENGTH if unique else _COUNTS_STRENGTH
        selectivity = blend(selectivity * pairs, own.matches, strength) / pairs
        expected = own.matches * one.pass_rate * other.pass_rate
        if expected > 0:
            selectivity *= blend(expected, passing[0].matches, _FILTERS_STRENGTH) / expected

    rate = min(other.selectivity, 1.0)
    some_pass = 1 - (1 - rate) ** max(their_rows / their_keys, 1.0)
    matched = min(selectivity * their_rows * rate, some_pass * min(their_keys / own_keys, 1.0))
    return min(selectivity, 1.0), matched
