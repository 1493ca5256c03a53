"""The estimator against counts made by NumPy, on seeded random tables."""

import itertools
import math

import numpy as np
import pytest

from pg_quotsel.estimator.factors import selectivity
from pg_quotsel.estimator.facts import Fact
from pg_quotsel.estimator.joins import estimate_join
from pg_quotsel.estimator.repairs import Repairs
from pg_quotsel.estimator.scan import estimate_scan
from pg_quotsel.estimator.split import combine
from pg_quotsel.native.library import kernel
from pg_quotsel.synopsis.bins import choose_bins
from pg_quotsel.synopsis.sample import Column
from tests.estimator.tables import Filtered, Join, synopsis_of

pytestmark = pytest.mark.parametrize("seed", range(5))
ROWS = 20_000


def fact(conjunct, given, trust=1000):
    return Fact(conjunct, "test", given, trust, 1e4)


def test_pairs_and_their_marginals_are_counted(seed):
    rng = np.random.default_rng(seed)
    base = rng.integers(0, 3000, ROWS)
    columns = [base, base + rng.integers(0, 500, ROWS), base // 300, rng.integers(0, 9, ROWS)]
    limits = [np.quantile(column, rng.uniform(0.3, 0.7)) for column in columns]
    tests = {i: lambda values, limit=limit: values <= limit for i, limit in enumerate(limits)}
    factors, _ = estimate_scan(Filtered(synopsis_of(*columns), tests), Repairs("q1"))
    # All four together depend on the row sample, and on its luck.
    for size, tolerance in ((1, 0.005), (2, 0.03), (4, 0.08)):
        for chosen in itertools.combinations(range(4), size):
            true = np.all([columns[i] <= limits[i] for i in chosen], axis=0).mean()
            assert selectivity(factors, sum(1 << i for i in chosen)) == pytest.approx(
                true, rel=tolerance
            ), chosen


@pytest.mark.parametrize("limit", [2, 4, 12])
def test_a_markov_chain_is_exact_however_it_is_split(seed, limit):
    rng = np.random.default_rng(seed)
    masks = [1 << int(i) for i in rng.permutation(12)]
    single = expected = rng.uniform(0.2, 0.8)
    facts = [fact(masks[0], single)]
    for before, mask in itertools.pairwise(masks):
        if_true, if_false = rng.uniform(0.6, 0.9), rng.uniform(0.1, 0.4)
        facts.append(fact(before | mask, single * if_true))
        single, expected = single * if_true + (1 - single) * if_false, expected * if_true
        facts.append(fact(mask, single))
    assert selectivity(
        combine(facts, Repairs("q1", max_predicates=limit), 1e-9), 4095
    ) == pytest.approx(expected, rel=0.01)


def test_the_most_trusted_fact_leads_and_the_rest_are_made_consistent(seed):
    rng = np.random.default_rng(seed)
    rare = rng.uniform(1e-4, 1e-2)
    facts = [fact(1, rare, 1e5), fact(1, rare / 1e3, 10), fact(2, 0.5, 1e5), fact(3, 5 * rare, 10)]
    factors = combine(facts, Repairs("q1"), 1e-9)
    assert facts[0].repaired == facts[1].repaired >= facts[3].repaired
    assert facts[0].repaired == pytest.approx(rare, rel=0.5)
    assert selectivity(factors, 3) <= selectivity(factors, 1)


def test_joins_on_a_skewed_key(seed):
    rng = np.random.default_rng(seed)
    keys = [(8000 * rng.random(ROWS) ** power).astype(int) for power in (3, 2, 4)]
    flags = (keys[0] < 100) ^ (rng.random(ROWS) < 0.1)
    scans = [Filtered(synopsis_of(keys[0], flags), {1: lambda values: values == 1}, flags.mean())]
    scans += [Filtered(synopsis_of(column), {}) for column in keys[1:]]
    factors, _ = estimate_join(Join(*scans), "q1")
    shares = [np.bincount(kept, minlength=8000) / len(kept) for kept in (keys[0][flags], *keys[1:])]
    for subset in (3, 5, 6, 7):
        true = math.prod(share for i, share in enumerate(shares) if subset >> i & 1).sum()
        assert selectivity(factors, subset) == pytest.approx(true, rel=0.15)

    _, matched = estimate_join(Join(scans[1], scans[2]), "q1")
    assert matched == pytest.approx(np.isin(keys[1], keys[2]).mean(), rel=0.1)


def test_the_sample_moves_a_model_only_as_far_as_it_refutes_it(seed):
    rng, blend = np.random.default_rng(seed), kernel("blend")
    for expected in 10 ** rng.uniform(0, 4, 50):
        assert blend(expected, expected + expected**0.5, 6) == pytest.approx(expected, rel=0.02)
        assert blend(expected, 50 * expected, 6) == pytest.approx(50 * expected, rel=0.01)
        assert 0.5 <= blend(expected, 0, 6) < expected


def test_bins_are_ordered_and_few_and_give_frequent_values_their_own(seed):
    rng = np.random.default_rng(seed)
    for most in (24, 64, 128):
        values, codes = np.unique(
            rng.zipf(rng.uniform(1.1, 2), ROWS) * 7919 % 10007, return_inverse=True
        )
        column = Column((1, 0, 0, 0), 0, codes, values, np.ones_like(values), b"")
        bins = choose_bins(column, most)
        assert set(np.diff(bins)) <= {0, 1}
        assert bins[-2] < bins[-1] < most
        assert np.count_nonzero(bins == bins[column.counts.argmax()]) == 1


def test_a_synopsis_keeps_to_any_budget(seed):
    rng = np.random.default_rng(seed)
    base = rng.integers(0, 5000, 5000)
    columns = [
        base // rng.integers(1, 99) + rng.integers(0, 9, 5000) for _ in range(rng.integers(2, 12))
    ]
    budget = int(10 ** rng.uniform(4.4, 6))
    synopsis = synopsis_of(*columns, budget=budget)
    assert len(synopsis.data) <= budget
    assert synopsis.pair_count > 0
