"""Estimating a conjunction on one table: gather the facts, repair them, combine them."""

from pg_quotsel.estimator.common.factors import make_room
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.records import Estimate, Table, Work
from pg_quotsel.estimator.scans.catalog import add_catalog_facts
from pg_quotsel.estimator.scans.fetched import add_fetched_facts, correct_by_fetched
from pg_quotsel.estimator.scans.recent import apply_recent
from pg_quotsel.estimator.scans.sampled import add_sampled_facts, correct_by_sample
from pg_quotsel.estimator.scans.split import combine
from pg_quotsel.estimator.scans.stored import apply_bounds, apply_counts
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point
from pg_quotsel.kernels.primitives.records import record_at


@entry_point("u8*", "u8*", "u8*")
def estimate_scan(its_work: Pointer, its_table: Pointer, its_estimate: Pointer) -> int:
    """Fill a zeroed `Estimate` with the selectivity of every conjunct, and the facts behind it."""
    work, table = record_at(Work, its_work, 0), record_at(Table, its_table, 0)
    estimate, judged = record_at(Estimate, its_estimate, 0), table.judged_count
    # No source can tell no row from a fraction of one.
    estimate.floor = 0.1 / table.tuples
    # A learnt count may bring two rivals, and two sources speak of judged predicates and pairs.
    facts = 3 * table.fact_count + judged * (judged + 1) + 2
    if not make_room(work, estimate, facts, table.predicate_count + table.fact_count + 3):
        return 0

    add_catalog_facts(table, estimate)
    sampled = add_sampled_facts(work, table, estimate) if judged else (0.0, 0.0, 0)
    add_fetched_facts(table, estimate)
    combine(work, estimate)
    if failed(work):
        return 0

    correct_by_fetched(work, table, estimate)
    if judged > 1:
        correct_by_sample(work, table, estimate, *sampled)
    if judged and table.survivors >= 0:
        apply_recent(work, table, estimate)
    apply_bounds(work, table, estimate)
    apply_counts(work, table, estimate)
    return 0
