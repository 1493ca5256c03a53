"""Weighing the facts from pg_statistic and statistics objects by how much of each was observed."""

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.common.facts import add_fact
from pg_quotsel.estimator.common.tables import given_fact
from pg_quotsel.estimator.records import Estimate, Table
from pg_quotsel.kernels.primitives.entry import kernel

_MCV_TRUST, _MCV_FIT_WEIGHT = 3000.0, 3000.0
# What is left of an MCV list's answer when it is only the independence assumption.
_UNOBSERVED_FIT_WEIGHT = 1.0


@kernel
def _belief_in(source: int) -> tuple[float, float]:
    """Return trust and weight in the fit. ANALYZE samples 30,000 rows, but keeps only a summary."""
    if source in (messages.COLUMN, messages.EXPRESSION):
        return 3000.0, 30_000.0
    if source == messages.DISTINCT:
        return 300.0, 3000.0
    if source == messages.ROUGH:
        return 30.0, 300.0
    if source == messages.DEPENDENCIES:
        return 10.0, 300.0
    if source == messages.NDISTINCT:
        return 5.0, 50.0
    return (1.0, 50.0) if source == messages.GUESS else (0.0, 0.0)


@kernel
def add_catalog_facts(table: Table, estimate: Estimate) -> None:
    for i in range(table.fact_count):
        fact = given_fact(table, i)
        given = min(max(fact.given, estimate.floor), 1.0)
        trust, fit_weight = _belief_in(fact.source)
        if fact.source == messages.MCV:
            # The list's items were counted. Beyond them, it knows only how few rows remain.
            observed = max(min(fact.counted / given, 1.0), 1.0 - fact.unlisted * 100) ** 4
            trust = 1.0 + _MCV_TRUST * observed
            fit_weight = _UNOBSERVED_FIT_WEIGHT + _MCV_FIT_WEIGHT * observed
        if trust > 0.0:
            add_fact(estimate, fact.conjunct, fact.source, given, trust, fit_weight)
