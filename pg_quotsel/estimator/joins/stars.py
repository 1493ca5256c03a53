"""Filters on the unique sides of a table's joins, as predicates on that table's key columns.

They then go through the same histograms, repair and combination as its own predicates.
"""

from pg_quotsel.estimator.common.factors import add_factor, selectivity
from pg_quotsel.estimator.common.members import most_selective
from pg_quotsel.estimator.common.tables import given_fact, key_at, table_at, table_of
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.messages import FactMessage
from pg_quotsel.estimator.records import Estimate, Key, Table, Work
from pg_quotsel.kernels.layout import SOFT, Predicate
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import call_address
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    count_bits,
    split,
    take_floats,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import local_record, record_at
from pg_quotsel.kernels.synopsis.sections import bytes_at

# The factor has a number for each subset of them.
MAX_PULLS = 9
# Of the hub's own predicates. One that keeps most rows can change their keys but little.
_MAX_OWN = 4
_MOST = _MAX_OWN + MAX_PULLS
# Room for a word, a predicate or a fact of each.
_WORDS = _MOST * len(FactMessage.kinds)


@kernel
def key_in_class(work: Work, key: Key, table: int) -> Key:
    """Return a table's key in the class of another."""
    k = key.first
    while key_at(work, k).table != table:
        k += 1
    return key_at(work, k)


@kernel
def _take_own_predicates(hub: Table, scan: Table) -> None:
    own = most_selective(hub, _MAX_OWN, scan.judged)
    scan.synopsis, scan.tuples, scan.lag, scan.survivors = hub.synopsis, hub.tuples, hub.lag, -1.0
    scan.judged_count = count_bits(own)
    for i in range(hub.fact_count):
        fact = given_fact(hub, i)
        if fact.conjunct & own and scan.fact_count < _MAX_OWN:
            copy = given_fact(scan, scan.fact_count)
            copy.conjunct = 1 << count_bits(own & (fact.conjunct - 1))
            copy.source, copy.given, copy.counted, copy.unlisted = fact.source, fact.given, 0.0, 0.0
            scan.fact_count += 1


@kernel
def add_star(work: Work, estimate: Estimate, hub: int, classes: int, pulls: Pointer) -> None:
    """Add how much more often the predicates hold together than each class alone implies.

    `pulls` has, by key, 0 or the address of the chance that each entry of its hub finds a match.
    """
    scan, joint = local_record(Table), local_record(Estimate)
    masks, scan.masks, judged, facts = split(take_integers(work.arena, 4 * _WORDS), _WORDS, 4)
    most = take_floats(work.arena, MAX_PULLS)
    if failed(work):
        return
    scan.judged, scan.facts = bytes_at(address_of(judged)), bytes_at(address_of(facts))
    _take_own_predicates(table_at(work, hub), scan)

    first, count = scan.judged_count, 0
    for k in range(work.key_count):
        key = key_at(work, k)
        if pulls[k] != 0 and (classes >> key.key_class) & 1:
            predicate, side = record_at(Predicate, judged, first + count), table_of(work, key)
            predicate.column = key_in_class(work, key, hub).place
            predicate.shape, predicate.truth = SOFT, bytes_at(pulls[k])
            masks[count] = 1 << hub | 1 << key.table
            # A row has at most one match on a unique side, so joining one never adds rows.
            rows = max(side.selectivity * side.tuples, 1.0)
            most[count] = 1 / (selectivity(estimate, masks[count]) * rows)
            count += 1
    scan.predicate_count = scan.judged_count = first + count
    scan.judged_mask = (1 << scan.judged_count) - 1
    for i in range(scan.judged_count):
        scan.masks[i] = 1 << i
    call_address(work.estimate_scan, (work, scan, joint))

    lifts, own = add_factor(work, estimate, masks, count), (1 << first) - 1
    subsets = 0 if failed(work) else 1 << count
    for subset in range(1, subsets):
        lift = selectivity(joint, own | subset << first) / selectivity(joint, own)
        for i in range(count):
            lift /= selectivity(joint, 1 << (first + i)) if (subset >> i) & 1 else 1.0
        lifts[subset] = lift
    # The sample has checked only the whole join, whose rows are in each of its parts too.
    for subset in range(subsets - 2, 0, -1):
        for i in range(count):
            if not (subset >> i) & 1:
                lifts[subset] = max(lifts[subset], lifts[subset | 1 << i] / most[i])
    for subset in range(1, subsets):
        for i in range(count):
            if (subset >> i) & 1:
                lifts[subset] = min(lifts[subset], lifts[subset ^ 1 << i] * most[i])
