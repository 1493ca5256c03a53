"""Which of a query's tables are the cause of its wrong estimates."""

from collections.abc import Callable, Sequence

from pg_quotsel.experiment.measure.catalog import Catalog
from pg_quotsel.experiment.measure.results import Count, Relation
from pg_quotsel.experiment.measure.statement import qualified_tables
from pg_quotsel.experiment.workload import q_error
from pg_quotsel.experiment.workload.injections import Injections

# If a smaller error changes a plan, it does so by luck.
_LEAST_Q_ERROR = 2


def find_culprits(
    trace: Callable[[Injections], list[Relation]], counts: Sequence[Count], catalog: Catalog
) -> set[str]:
    """Return the tables of each scan, join or grouping that is wrong although its inputs are right.

    A join inherits its inputs' errors. So the sets of each size are estimated with the true rows of
    all smaller ones injected, and only the error that then remains counts against their tables.
    """
    empty = {count.aliases[0] for count in counts if len(count.aliases) == 1 and not count.rows}
    culprits: set[str] = set()
    for size in sorted({len(count.aliases) for count in counts}):
        smaller = {frozenset(c.aliases): c.rows for c in counts if len(c.aliases) < size}
        estimates = {frozenset(r.aliases): r.quotsel_rows for r in trace(dict(smaller))}
        for count in counts:
            # The planner takes an empty input for one row, so a join with it stays wrong.
            if len(count.aliases) != size or (size > 1 and empty.intersection(count.aliases)):
                continue
            estimate = estimates.get(frozenset(count.aliases), count.rows)
            if q_error(estimate, count.rows) >= _LEAST_Q_ERROR:
                tables = set(catalog.tables(qualified_tables(count.count_query)))
                culprits |= tables.intersection(catalog.unanalyzed) or tables
    return culprits
