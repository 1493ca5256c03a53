"""Weighing the facts from pg_statistic and statistics objects by how much of each was observed."""

from __future__ import annotations

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.facts import Fact

# Name, trust and weight in the fit. ANALYZE samples 30,000 rows, but keeps only a summary of them.
_SOURCES = {
    messages.COLUMN: ("pg_statistic", 3000.0, 30_000.0),
    messages.EXPRESSION: ("expression statistics", 3000.0, 30_000.0),
    messages.ROUGH: ("pg_statistic", 30.0, 300.0),
    messages.GUESS: ("default guess", 1.0, 50.0),
    messages.DEPENDENCIES: ("dependencies", 10.0, 300.0),
    messages.NDISTINCT: ("ndistinct", 5.0, 50.0),
}
_MCV_TRUST, _MCV_FIT_WEIGHT = 3000.0, 3000.0
# What is left of an MCV list's answer when it is only the independence assumption.
_UNOBSERVED_FIT_WEIGHT = 1.0


def floor_of(scan: messages.Scan) -> float:
    """Return the least selectivity of a fact. No source can tell no row from a fraction of one."""
    return 0.1 / scan.tuples


def catalog_facts(scan: messages.Scan) -> list[Fact]:
    floor = floor_of(scan)
    facts = []
    for conjunct, source, given, counted, unlisted, _, _ in scan.facts:
        given = min(max(given, floor), 1.0)
        if source in _SOURCES:
            name, trust, fit_weight = _SOURCES[source]
            facts.append(Fact(conjunct, name, given, trust, fit_weight))
        elif source == messages.MCV:
            # The list's items were counted. Beyond them, it knows only how few rows remain.
            observed = max(min(counted / given, 1.0), 1.0 - unlisted * 100) ** 4
            fit_weight = _UNOBSERVED_FIT_WEIGHT + _MCV_FIT_WEIGHT * observed
            facts.append(Fact(conjunct, "mcv", given, 1.0 + _MCV_TRUST * observed, fit_weight))
    return facts
