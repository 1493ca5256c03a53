"""Bringing declared and learnt counts into an estimate."""

from pg_quotsel.estimator.common.factors import scale, selectivity
from pg_quotsel.estimator.common.facts import add_count
from pg_quotsel.estimator.common.tables import given_fact
from pg_quotsel.estimator.messages import AT_LEAST, DECLARED, LEARNT, NEWER, FactMessage
from pg_quotsel.estimator.records import Estimate, Table, Work
from pg_quotsel.estimator.scans.counts import impose
from pg_quotsel.kernels.primitives.entry import kernel
from pg_quotsel.kernels.primitives.memory import count_bits
from pg_quotsel.kernels.synopsis.sections import header_of

_DECLARED_WEIGHT, _LEARNT_WEIGHT = 1000.0, 100.0
# Once this share of the rows is rewritten, statistics taken since are as good as a learnt count.
_EVEN_LAG = 0.1
# With this many sampled rows behind it, a newer estimate is more than a model's guess.
_SEEN_ROWS = 5


@kernel
def _later_floor(table: Table, count: FactMessage) -> float:
    """Return the most rows that a later count found among those of this one."""
    most = 0.0
    for i in range(table.fact_count):
        other = given_fact(table, i)
        is_later = AT_LEAST <= other.source <= DECLARED and other.age < count.age
        if is_later and other.conjunct & count.conjunct == count.conjunct:
            most = max(most, other.given)
    return most


@kernel
def _writes_explain(table: Table, count: FactMessage, then: float, now: float) -> bool:
    """Tell whether a synopsis sees rows of a conjunct that may have come since it was counted."""
    if count.conjunct & ~table.judged_mask or table.synopsis == 0:
        return False
    seen = now * header_of(table.synopsis).uniform_rows
    return seen >= _SEEN_ROWS and 1.5 * then < now <= then + 2 * count.lag


@kernel
def apply_bounds(work: Work, table: Table, estimate: Estimate) -> None:
    """Raise each conjunct that has fewer rows than were counted in a part of it."""
    for size in range(table.predicate_count + 1):
        for i in range(table.fact_count):
            bound = given_fact(table, i)
            if bound.source == AT_LEAST and count_bits(bound.conjunct) == size:
                ratio = bound.given / selectivity(estimate, bound.conjunct)
                if ratio > 1:
                    scale(work, estimate, bound.conjunct, ratio)
                    add_count(estimate, bound.conjunct, AT_LEAST, bound.given, _LEARNT_WEIGHT)


@kernel
def apply_counts(work: Work, table: Table, estimate: Estimate) -> None:
    """Make the estimate agree with the scan's stored facts, which come newest first."""
    first = estimate.fact_count
    for i in range(table.fact_count):
        count = given_fact(table, i)
        conjunct, given = count.conjunct, max(count.given, estimate.floor)
        if count.source == DECLARED:
            add_count(estimate, conjunct, DECLARED, given, _DECLARED_WEIGHT)
        if count.source != LEARNT:
            continue

        # Even a moment's age must count, so that the later of two contradictory counts wins.
        weight = _LEARNT_WEIGHT * (1.01 - count.age) / (1 + estimate.fact_count - first)
        add_count(estimate, conjunct, LEARNT, given, weight)
        # As rivals on the same conjunct, these can refute it however few rows it found.
        least = _later_floor(table, count)
        if least > given:
            add_count(estimate, conjunct, AT_LEAST, least, 2 * weight)
        if count.lag > 0:
            newer = selectivity(estimate, conjunct)
            share = 2.0 if _writes_explain(table, count, given, newer) else count.lag / _EVEN_LAG
            add_count(estimate, conjunct, NEWER, newer, weight * share)
    impose(work, table, estimate, first)
