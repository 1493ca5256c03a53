"""Estimating a conjunction on one table: gather the facts, repair them, combine them."""

from __future__ import annotations

from pg_quotsel.estimator.catalog import catalog_facts, floor_of
from pg_quotsel.estimator.fetched import add_fetched_facts, correct_by_fetched
from pg_quotsel.estimator.messages import FETCHED
from pg_quotsel.estimator.recent import apply_recent
from pg_quotsel.estimator.sampled import Observation
from pg_quotsel.estimator.split import combine
from pg_quotsel.estimator.stored import apply_bounds, apply_counts

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.facts import Fact
    from pg_quotsel.estimator.messages import Scan
    from pg_quotsel.estimator.repairs import Repairs


def estimate_scan(scan: Scan, repairs: Repairs) -> tuple[list[Factor], list[Fact]]:
    """Return the selectivity of every conjunct of a scan's predicates, and the facts behind it."""
    facts = catalog_facts(scan)
    observation = Observation(scan, scan.synopsis) if scan.synopsis and scan.judged else None
    if observation:
        observation.add_facts(facts)
    if len(scan.unknown) > 1:
        from pg_quotsel.estimator.unknown import add_unknown_facts

        add_unknown_facts(scan, facts, repairs)
    has_fetched = any(fact[1] == FETCHED for fact in scan.facts)
    if has_fetched:
        add_fetched_facts(scan, facts)

    factors = combine(facts, repairs, floor_of(scan))
    if has_fetched:
        correct_by_fetched(scan, factors)
    if observation:
        observation.correct(factors, facts)
        if scan.recent:
            apply_recent(scan, scan.recent, factors, facts, repairs)
    apply_bounds(scan, factors, facts)
    apply_counts(scan, factors, facts, repairs)
    return factors, facts
