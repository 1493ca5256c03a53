"""Facts from a few hundred rows that were read for a column which the synopsis lacks."""

from pg_quotsel.estimator.combine import Estimate
from pg_quotsel.estimator.evidence import blend_ratio
from pg_quotsel.estimator.facts import estimated, most_trusted
from pg_quotsel.estimator.protocol import SOURCE_FETCHED
from pg_quotsel.estimator.tables import Table
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import count_bits


def add_facts(table: Table, estimate: Estimate) -> None:
    """Add facts on single predicates, and then on pairs. Those before say what to expect."""
    facts = estimate.facts
    for size in range(1, 3):
        for read in table.facts:
            if read.source != SOURCE_FETCHED or count_bits(read.conjunct) != size:
                continue
            expected, trust = most_trusted(facts, read.conjunct & -read.conjunct)
            strength, most = tuning.weak_model, 1.0
            if size == 2:
                other = most_trusted(facts, read.conjunct & (read.conjunct - 1))[0]
                expected, most = expected * other, min(expected, other)
            elif trust <= tuning.guess_trust:
                strength = tuning.guessed_model
            given = blend_ratio(expected, read.selectivity, read.counted, strength)
            given = min(max(given, estimate.floor), most)
            facts.append(
                estimated(read.conjunct, read.source, given, read.counted, tuning.pair_fit)
            )
