"""What one source says about one conjunct, and how much that weighs."""

import math

from pg_quotsel.estimator.records import Estimate, Fact
from pg_quotsel.kernels.primitives.entry import kernel
from pg_quotsel.kernels.primitives.records import record_at

_COUNT_FIT_WEIGHT = 1e6


@kernel
def fact_at(estimate: Estimate, index: int) -> Fact:
    return record_at(Fact, estimate.facts, index)


@kernel
def add_fact(
    estimate: Estimate, conjunct: int, source: int, given: float, trust: float, fit_weight: float
) -> Fact:
    """The room is ample, and were it not, the last fact would give way."""
    estimate.fact_count = min(estimate.fact_count + 1, estimate.fact_room)
    fact = fact_at(estimate, estimate.fact_count - 1)
    fact.conjunct, fact.source, fact.given, fact.repaired = conjunct, source, given, given
    fact.trust, fact.fit_weight, fact.leader, fact.is_count = trust, fit_weight, -1, 0
    return fact


@kernel
def add_count(estimate: Estimate, conjunct: int, source: int, given: float, weight: float) -> None:
    """Add a fact whose rows were counted."""
    add_fact(estimate, conjunct, source, given, weight, _COUNT_FIT_WEIGHT).is_count = 1


@kernel
def _own_weight(fact: Fact) -> float:
    """Return one over the relative error of a count in a sample of that size."""
    return fact.trust if fact.is_count else 1.0 + math.sqrt(fact.trust * fact.given)


@kernel
def weight_of(estimate: Estimate, fact: Fact) -> float:
    """Return its weight against other facts in the repair.

    A quotient grows without bound, so a tiny selectivity would win against any large one. But a
    fact that its leader refutes by a factor q has shown an error of q, and gets weight 1/q.
    """
    if fact.leader < 0:
        return _own_weight(fact)
    leader = fact_at(estimate, fact.leader)
    quotient = fact.given / leader.given
    return min(_own_weight(fact), _own_weight(leader) / 4) * min(quotient, 1 / quotient)


@kernel
def aged(trust: float, lag: float) -> float:
    """Return the trust that is left once a share `lag` of the rows has been rewritten."""
    return 1 / (1 / trust + lag * lag)
