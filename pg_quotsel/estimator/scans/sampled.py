"""The facts that a synopsis gives, and the last word of its row sample."""

from pg_quotsel.estimator.common.factors import scale, selectivity
from pg_quotsel.estimator.common.facts import add_fact, aged, fact_at
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.messages import HISTOGRAM, MCV, SAMPLE
from pg_quotsel.estimator.records import Estimate, Table, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.layout import BY_ROW, PairRows, Predicate, PredicateRows
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import count_bits, fill, split, take_floats
from pg_quotsel.kernels.primitives.records import record_at
from pg_quotsel.kernels.synopsis.evidence import blend, restate_pairs
from pg_quotsel.kernels.synopsis.observe import observe
from pg_quotsel.kernels.synopsis.sections import header_of

_SINGLE_FIT_WEIGHT, _PAIR_FIT_WEIGHT, _SAMPLE_FIT_WEIGHT = 30_000.0, 3000.0, 300.0
# With fewer rows than this in a partial scan, a predicate's count is mostly chance.
_FEW_ROWS = 6
# The same for one that was tested on fewer rows than ANALYZE reads.
_SOME_ROWS = 30
# The deviance at which the row sample and the model count the same: see the kernel `blend`.
# The model is likelier to be wrong where three or more predicates have dependent pairs among them.
_STRONG_MODEL, _WEAK_MODEL = 16.0, 6.0
# The same for a model that is a count of the very conjunct, and for one that is a guess.
_COUNTED_MODEL, _GUESS = 64.0, 2.0
# What each dependent pair adds to the relative variance of a model of pairs, and the most that all
# add. More helps on flights and harms on Census, in benchmarks/accuracy.py.
_VARIANCE_PER_PAIR, _MOST_VARIANCE = 0.1, 3.0
# Where the model expects this many sampled rows, half of that is allowed for.
_CHECKED_ROWS = 1 / 3
# A fact with this much trust was counted by ANALYZE or by the synopsis's scan.
_TRUSTED = 2000.0
# One with no more than this had no statistics behind it.
_GUESSED = 1.0
_SINGLE_WORDS, _PAIR_WORDS = len(PredicateRows.kinds), len(PairRows.kinds)


@kernel
def _add_single(table: Table, estimate: Estimate, i: int, rows: Pointer, trust: float) -> float:
    """Add the fact on judged predicate i, and return the selectivity that is now believed."""
    header, seen = header_of(table.synopsis), record_at(PredicateRows, rows, i)
    source, count, total, unit = HISTOGRAM + 0, seen.scanned, header.scanned_rows, seen.unit
    if record_at(Predicate, table.judged, i).column == BY_ROW:
        source, count, total, unit = SAMPLE, seen.uniform, header.uniform_rows, 1.0
    believed, its_trust = 0.0, 0.0
    for k in range(estimate.fact_count):
        if fact_at(estimate, k).conjunct == table.masks[i]:
            believed, its_trust = fact_at(estimate, k).given, fact_at(estimate, k).trust

    is_sparse = unit > 1 or source == SAMPLE
    if its_trust > 0.0 and count < (_SOME_ROWS if is_sparse else _FEW_ROWS) * unit:
        # The rows that were not looked at are as the catalog expects, unless refuted.
        strength = _WEAK_MODEL if its_trust > _GUESSED else _GUESS
        if is_sparse and its_trust >= _TRUSTED:
            strength = _STRONG_MODEL
        unseen = unit * blend(believed * total / unit, count / unit, strength)
        count += (unseen - count) * (1 - total / unit / header.table_rows)
    given = min(max(count / total, estimate.floor), 1.0)
    add_fact(estimate, table.masks[i], source, given, trust, _SINGLE_FIT_WEIGHT)
    return given if trust >= its_trust else believed


@kernel
def _effective_rows(table: Table, rows: Pointer) -> float:
    """Return the size of a sample that has as many rows of the rarest predicate as ours has.

    The scan counted that predicate far better, so our sample's luck with it is no evidence.
    """
    header = header_of(table.synopsis)
    effective, fewest = float(header.uniform_rows), float(header.scanned_rows)
    telling = 1.0
    for i in range(table.judged_count):
        seen = record_at(PredicateRows, rows, i)
        telling *= seen.telling
        if seen.unit == 1 and 0 < seen.scanned < fewest:
            effective, fewest = seen.uniform * header.scanned_rows / seen.scanned, seen.scanned
    return effective * telling


@kernel
def add_sampled_facts(work: Work, table: Table, estimate: Estimate) -> tuple[float, float, int]:
    """Add facts on single predicates and pairs to the catalog's.

    Return the uniform rows that pass them all, out of how many, and how many pairs are dependent.
    """
    count, header = table.judged_count, header_of(table.synopsis)
    single_words = count * _SINGLE_WORDS
    words = 3 * single_words + count * (count - 1) // 2 * _PAIR_WORDS
    in_all, believed, rows, pairs = split(take_floats(work.arena, words), single_words, 4)
    if failed(work):
        return 0.0, 0.0, 0
    fill(in_all, words, 0.0)
    pair_count = observe(work.arena, table.synopsis, table.judged, count, in_all, rows, pairs)
    if pair_count < 0:
        work.status = codes.OUT_OF_MEMORY
        return 0.0, 0.0, 0

    # It allows for the catalog, so even a small synopsis leads while it is fresh.
    trust = aged(float(max(header.scanned_rows, 10_000)), table.lag)
    for i in range(count):
        believed[i] = _add_single(table, estimate, i, rows, trust)
    restate_pairs(
        table.synopsis, rows, pairs, pair_count, believed, _WEAK_MODEL, table.lag, estimate.floor
    )
    sample_trust = aged(float(header.uniform_rows), table.lag)
    for k in range(pair_count):
        pair = record_at(PairRows, pairs, k)
        both = table.masks[pair.first] | table.masks[pair.second]
        if pair.rows != 0.0 and pair.in_histogram:
            add_fact(estimate, both, HISTOGRAM, pair.rows, trust, _PAIR_FIT_WEIGHT)
        elif pair.rows != 0.0:
            add_fact(estimate, both, SAMPLE, pair.rows, sample_trust, _SAMPLE_FIT_WEIGHT)
    return in_all[0], _effective_rows(table, rows), pair_count


@kernel
def _size_biased(
    estimate: Estimate, conjunct: int, modelled: float, rows: float, pair_count: int
) -> float:
    """Raise a model's selectivity, where a sample of so many rows is too small to check it.

    Queries mostly ask for rows that exist, so they meet the combinations that the model has too low
    more often than those that it has too high. That raises the mean by the relative variance.
    """
    variance = min(_VARIANCE_PER_PAIR * pair_count, _MOST_VARIANCE)
    raised = modelled * (1 + variance / (1 + modelled * rows / _CHECKED_ROWS))
    for k in range(estimate.fact_count):
        fact = fact_at(estimate, k)
        if fact.source == HISTOGRAM and fact.conjunct & ~conjunct == 0:
            raised = min(raised, fact.repaired)
    return max(raised, modelled)


@kernel
def correct_by_sample(
    work: Work, table: Table, estimate: Estimate, in_all: float, out_of: float, pair_count: int
) -> None:
    """Scale the whole conjunct towards its count in the row sample."""
    header, conjunct = header_of(table.synopsis), table.judged_mask
    rows, modelled = float(header.uniform_rows), selectivity(estimate, conjunct)
    strength = _WEAK_MODEL if table.judged_count > 2 and pair_count else _STRONG_MODEL
    ceiling = 1.0
    for k in range(estimate.fact_count):
        fact = fact_at(estimate, k)
        if fact.source == MCV and fact.conjunct == conjunct and fact.trust >= _TRUSTED:
            strength = _COUNTED_MODEL
        if fact.conjunct & conjunct and count_bits(fact.conjunct) == 1:
            ceiling = min(ceiling, fact.repaired)
    expected = modelled
    if strength == _WEAK_MODEL:
        expected = _size_biased(estimate, conjunct, modelled, rows, pair_count)
    count = expected * rows
    if out_of:
        count = blend(expected * out_of, in_all, strength) * rows / out_of
        count += (in_all * rows / out_of - count) * min(out_of, rows) / header.table_rows

    # A stale sample is of rows that are partly gone.
    corrected = count / rows + (modelled - count / rows) * min(2 * table.lag, 1.0)
    corrected = max(min(corrected, max(ceiling, modelled)), min(modelled, estimate.floor))
    scale(work, estimate, conjunct, corrected / modelled)
    given, trust = max(in_all, 0.5) / rows, aged(rows, table.lag)
    add_fact(estimate, conjunct, SAMPLE, given, trust, 0.0).repaired = corrected
