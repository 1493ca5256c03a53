"""What index lookups showed of how many matches one table's keys have in another."""

import numpy as np

from pg_quotsel.estimator.evidence import blend
from pg_quotsel.estimator.factors import Factor, selectivity
from pg_quotsel.estimator.joins.members import Join, Key
from pg_quotsel.estimator.joins.overlap import stronger
from pg_quotsel.estimator.protocol import SOURCE_PROBED
from pg_quotsel.estimator.tuning import tuning


def add_probed(join: Join, factors: list[Factor], keys: list[Key]) -> None:
    """Add how far the pairs of a class that were probed are from the estimate so far."""
    lifts, is_any_probed = np.ones((len(keys), len(keys))), False
    for i, own in enumerate(keys):
        for fact in join.tables[own.table].facts:
            for j, other in enumerate(keys):
                if fact.source == SOURCE_PROBED and fact.conjunct == 1 << other.table:
                    pair = selectivity(factors, 1 << own.table | fact.conjunct)
                    expected = max(pair * other.member.rows * fact.counted, 1e-100)
                    seen = fact.selectivity * fact.counted
                    seen = max(seen, tuning.least_rows)
                    if fact.unlisted:
                        seen = blend(expected, fact.selectivity * fact.counted, tuning.weak_model)
                    lifts[i, j] = lifts[j, i] = seen / expected
                    is_any_probed = True
    if not is_any_probed:
        return

    # Three filters that go together would count twice, so each is tied to one before it.
    numbers = np.ones(1 << len(keys))
    for last in range(len(keys)):
        for subset in range(1, 1 << last):
            lift = 1.0
            for i in range(last):
                lift = stronger(lift, lifts[i, last] if (subset >> i) & 1 else 1.0)
            numbers[subset | 1 << last] = numbers[subset] * lift
    factors.append(Factor(np.array([1 << key.table for key in keys]), numbers))
