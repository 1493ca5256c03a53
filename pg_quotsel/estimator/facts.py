"""What a fact is, and the one place that says which source gives way to which.

Facts come in rounds, and each round is repaired and then combined with the estimate so far:

    1. statistics     the catalog, and the histograms and samples on predicates and pairs
    2. sample         the row sample on the whole conjunct
    3. recent rows    what was written since the synopsis
    4. bounds         stored counts of a narrower conjunct
    5. counts         declared, learnt, or just now from an index

A fact gives way to one of a later round, whose source has already allowed for it. Within a round,
it gives way to one with more `trust`.
"""

import math
from typing import NamedTuple

from pg_quotsel.estimator import protocol
from pg_quotsel.estimator.tuning import tuning


class Fact(NamedTuple):
    """What one source says of one conjunct."""

    conjunct: int
    source: int
    given: float
    trust: float
    weight: float  # in the repair: one over its relative error, or less once it is refuted
    fit_weight: float  # in the combination, against the prior
    repaired: float


def no_facts() -> list[Fact]:
    """Return an empty list whose type Numba can tell."""
    return [Fact(0, 0, 0.0, 0.0, 0.0, 0.0, 0.0) for _ in range(0)]


def estimated(conjunct: int, source: int, given: float, trust: float, fit_weight: float) -> Fact:
    """Return a fact that is as good as a count in a sample of `trust` rows."""
    return Fact(conjunct, source, given, trust, 1.0 + math.sqrt(trust * given), fit_weight, given)


def counted(conjunct: int, source: int, given: float, trust: float) -> Fact:
    """Return a fact that is as certain for a rare conjunct as for a common one."""
    return Fact(conjunct, source, given, trust, trust, tuning.firm_fit, given)


def after_repair(fact: Fact, weight: float, repaired: float) -> Fact:
    return Fact(
        fact.conjunct, fact.source, fact.given, fact.trust, weight, fact.fit_weight, repaired
    )


def most_trusted(facts: list[Fact], conjunct: int) -> tuple[float, float]:
    """Return the selectivity and the trust of the best fact on a conjunct, or zeros."""
    given = trust = 0.0
    for fact in facts:
        if fact.conjunct == conjunct and fact.trust > trust:
            given, trust = fact.given, fact.trust
    return given, trust


def catalog_belief(source: int) -> tuple[float, float]:
    """Return the trust and the fit weight of one of the hook's sources, or zeros for another."""
    if source in (protocol.SOURCE_COLUMN, protocol.SOURCE_EXPRESSION):
        return tuning.statistics_trust, tuning.firm_fit
    if source == protocol.SOURCE_MCV:
        return tuning.statistics_trust, tuning.pair_fit
    if source == protocol.SOURCE_DISTINCT:
        return tuning.distinct_trust, tuning.pair_fit
    if source in (protocol.SOURCE_ROUGH, protocol.SOURCE_PAGES, protocol.SOURCE_SUBQUERY):
        return tuning.rough_trust, tuning.rough_fit
    if source in (protocol.SOURCE_DEPENDENCIES, protocol.SOURCE_PLANNED):
        return tuning.dependencies_trust, tuning.rough_fit
    if source == protocol.SOURCE_NDISTINCT:
        return tuning.ndistinct_trust, tuning.guess_fit
    if source == protocol.SOURCE_GUESS:
        return tuning.guess_trust, tuning.guess_fit
    return 0.0, 0.0


def aged(rows: float, lag: float) -> float:
    """Return the trust in a sample of so many rows, once a share `lag` of the table is rewritten.

    The squared errors add up: 1 / rows from sampling, and lag² from the changes.
    """
    return 1 / (1 / rows + lag * lag)


def is_count(source: int) -> bool:
    """Were the rows of the very conjunct counted, or declared?"""
    is_watched = source in (protocol.SOURCE_WATCHED, protocol.SOURCE_OTHER_VALUES)
    return is_watched or source in (
        protocol.SOURCE_DECLARED,
        protocol.SOURCE_LEARNT,
        protocol.SOURCE_INDEX,
    )


def stored_trust(source: int, age: float, lag: float) -> float:
    """A declared count outranks all others. Even a moment's age ranks one below a later one.

    A learnt one also loses by the share `lag` of the rows that newer statistics have seen and it
    has not. Those are its rival, and are trusted as it would be at `even_lag`.
    """
    if source == protocol.SOURCE_DECLARED:
        return tuning.declared_weight
    if source == protocol.SOURCE_OTHER_VALUES:
        return tuning.other_values_weight * (1.01 - age)
    return tuning.count_weight * (1.01 - age) / (1 + lag / tuning.even_lag)
