"""Facts from counts: an index lookup's, and stored ones, which the hook sends newest first."""

from pg_quotsel.estimator.combine import Estimate
from pg_quotsel.estimator.factors import selectivity
from pg_quotsel.estimator.facts import Fact, counted, is_count, no_facts, stored_trust
from pg_quotsel.estimator.protocol import (
    SOURCE_AT_LEAST,
    SOURCE_LEARNT,
    SOURCE_NEWER,
    FactMessage,
)
from pg_quotsel.estimator.tables import Table
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import count_bits


def bounds(table: Table, estimate: Estimate, size: int) -> list[Fact]:
    """Return the conjuncts of so many predicates that have fewer rows than a part was seen to."""
    facts = no_facts()
    for bound in table.facts:
        is_wanted = bound.source == SOURCE_AT_LEAST and count_bits(bound.conjunct) == size
        if is_wanted and bound.selectivity > selectivity(estimate.factors, bound.conjunct):
            trust = stored_trust(bound.source, bound.age, 0.0)
            facts.append(counted(bound.conjunct, SOURCE_AT_LEAST, bound.selectivity, trust))
    return facts


def _later_bound(table: Table, count: FactMessage) -> float:
    """Return the most rows that a later count of another query found among those of this one."""
    most = 0.0
    for other in table.facts:
        is_later = other.source == SOURCE_AT_LEAST and other.age < count.age
        if is_later and count.conjunct & ~other.conjunct == 0:
            most = max(most, other.selectivity)
    return most


def counts(table: Table, estimate: Estimate) -> list[Fact]:
    """Return the counts of conjuncts that the scan contains, and the rivals of the learnt ones."""
    facts = no_facts()
    for count in table.facts:
        if not is_count(count.source):
            continue
        conjunct, given = count.conjunct, max(count.selectivity, estimate.floor)
        trust = stored_trust(count.source, count.age, count.lag)
        facts.append(counted(conjunct, count.source, given, trust))
        if count.source != SOURCE_LEARNT:
            continue
        least = _later_bound(table, count)
        if least > given:
            facts.append(counted(conjunct, SOURCE_AT_LEAST, least, 2 * trust))
        if count.lag > 0:
            newer = min(selectivity(estimate.factors, conjunct), 1.0)
            trust = stored_trust(SOURCE_NEWER, count.age, tuning.even_lag)
            facts.append(counted(conjunct, SOURCE_NEWER, newer, trust))
    return facts
