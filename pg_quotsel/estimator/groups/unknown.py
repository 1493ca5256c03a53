"""Facts on equalities whose values are not known: parameters, variables and subqueries.

Values that are asked for together mostly occur together. So several columns keep the rows of an
average combination, however few combinations there are.
"""

from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.facts import Fact, catalog_belief, estimated, no_facts
from pg_quotsel.estimator.groups.distinct import count_combinations
from pg_quotsel.estimator.groups.sizes import Part
from pg_quotsel.estimator.protocol import SOURCE_DISTINCT
from pg_quotsel.estimator.tables import Table
from pg_quotsel.estimator.tuning import tuning


def unknown_facts(context: Context, table: Table, parts: list[Part]) -> list[Fact]:
    """Return a fact on all such columns of a scan, if there are several."""
    if len(parts) < 2:
        return no_facts()
    conjunct, product, least = 0, 1.0, 1.0
    for part in parts:
        share = 1.0
        for fact in table.facts:
            share = fact.selectivity if fact.conjunct == part.mask else share
        conjunct, product, least = conjunct | part.mask, product * share, min(least, share)
    # Where nearly every row is a combination of its own, the columns may well be independent.
    combinations = count_combinations(context, table, parts)
    given = product if combinations > table.tuples / 2 else max(1 / combinations, product)
    given = max(min(given, least), tuning.least_rows / table.tuples)
    trust, fit_weight = catalog_belief(SOURCE_DISTINCT)
    return [estimated(conjunct, SOURCE_DISTINCT, given, trust, fit_weight)]
