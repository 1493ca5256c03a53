"""Facts from a few hundred rows that were read for a column which the synopsis lacks.

The hook sends each conjunct's share as `given`, and the rows that were read as `counted`.
"""

from pg_quotsel.estimator.common.factors import scale, selectivity
from pg_quotsel.estimator.common.facts import add_fact, fact_at
from pg_quotsel.estimator.common.tables import given_fact
from pg_quotsel.estimator.messages import FETCHED
from pg_quotsel.estimator.records import Estimate, Fact, Table, Work
from pg_quotsel.kernels.primitives.entry import kernel
from pg_quotsel.kernels.primitives.memory import count_bits
from pg_quotsel.kernels.synopsis.evidence import blend

_FIT_WEIGHT = 3000.0
# Deviances at which the rows count as much as a guess, and as statistics or a model: see `blend`.
_GUESS, _MODEL = 1.0, 8.0


@kernel
def _most_trusted(estimate: Estimate, mask: int) -> Fact:
    best, trust = 0, -1.0
    for k in range(estimate.fact_count):
        if fact_at(estimate, k).conjunct == mask and fact_at(estimate, k).trust > trust:
            best, trust = k, fact_at(estimate, k).trust
    return fact_at(estimate, best)


@kernel
def add_fetched_facts(table: Table, estimate: Estimate) -> None:
    """Add facts on single predicates and pairs. Those that are there say what to expect."""
    for size in range(1, 3):
        for i in range(table.fact_count):
            read = given_fact(table, i)
            if read.source != FETCHED or count_bits(read.conjunct) != size:
                continue
            first = _most_trusted(estimate, read.conjunct & -read.conjunct)
            expected, most = first.given, 1.0
            if size == 2:
                second = _most_trusted(estimate, read.conjunct & (read.conjunct - 1))
                expected, most = first.given * second.given, min(first.given, second.given)
            strength, rows = _GUESS if size == 1 and first.trust <= 1 else _MODEL, read.counted
            given = max(blend(expected * rows, read.given * rows, strength) / rows, estimate.floor)
            add_fact(estimate, read.conjunct, FETCHED, min(given, most), rows, _FIT_WEIGHT)


@kernel
def correct_by_fetched(work: Work, table: Table, estimate: Estimate) -> None:
    """Scale the conjunct of all that were tested towards its count."""
    for i in range(table.fact_count):
        read = given_fact(table, i)
        if read.source == FETCHED and count_bits(read.conjunct) > 2:
            expected = selectivity(estimate, read.conjunct) * read.counted
            ratio = blend(expected, read.given * read.counted, _MODEL) / expected
            scale(work, estimate, read.conjunct, ratio)
