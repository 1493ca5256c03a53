"""The facts from pg_statistic and from statistics objects."""

from pg_quotsel.estimator.combine import Estimate
from pg_quotsel.estimator.facts import catalog_belief, estimated
from pg_quotsel.estimator.protocol import SOURCE_MCV
from pg_quotsel.estimator.tables import Table


def add_facts(table: Table, estimate: Estimate) -> None:
    for fact in table.facts:
        given = min(max(fact.selectivity, estimate.floor), 1.0)
        trust, fit_weight = catalog_belief(fact.source)
        if fact.source == SOURCE_MCV:
            # The list's items were counted. The rest of its answer assumes independence, which
            # matters unless the list covers 99% of the rows.
            counted = max(min(fact.counted / given, 1.0), 1.0 - fact.unlisted * 100) ** 4
            trust, fit_weight = 1.0 + trust * counted, 1.0 + fit_weight * counted
        if trust > 0.0:
            estimate.facts.append(estimated(fact.conjunct, fact.source, given, trust, fit_weight))
