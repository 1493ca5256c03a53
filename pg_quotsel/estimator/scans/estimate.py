"""Estimating a conjunction on one table: gather the facts, repair them, combine them."""

from pg_quotsel.estimator.combine import Estimate, update
from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.factors import no_factors
from pg_quotsel.estimator.facts import Fact
from pg_quotsel.estimator.scans import catalog, fetched, recent, sampled, stored
from pg_quotsel.estimator.scans.observe import observe
from pg_quotsel.estimator.scans.split import combine_statistics
from pg_quotsel.estimator.tables import Table
from pg_quotsel.estimator.tuning import tuning


def estimate_scan(context: Context, table: Table, facts: list[Fact]) -> Estimate:
    """Return the selectivity of every conjunct, adding to the facts. `facts.py` has the rounds."""
    estimate = Estimate(facts, no_factors(), tuning.least_rows / table.tuples)
    observed = observe(table.synopsis, table.tested)

    catalog.add_facts(table, estimate)
    dependent_pairs = sampled.add_facts(table, estimate, observed)
    fetched.add_facts(table, estimate)
    combine_statistics(context, estimate)

    update(context, estimate, sampled.facts_on_whole(table, estimate, observed, dependent_pairs))
    update(context, estimate, recent.facts(table, estimate))
    for size in range(table.predicate_count + 1):
        update(context, estimate, stored.bounds(table, estimate, size))
    update(context, estimate, stored.counts(table, estimate))
    return estimate
