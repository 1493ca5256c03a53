"""The estimator against counts made by NumPy, on seeded random tables."""

import itertools
import math

import numpy as np
import pytest

from pg_quotsel.estimator.evidence import blend
from pg_quotsel.estimator.protocol import SOURCE_COLUMN as COLUMN
from pg_quotsel.estimator.recording import as_text
from pg_quotsel.synopsis.bins import choose_bins
from pg_quotsel.synopsis.sample import Column
from tests.estimator.tables import answer, filtered, from_catalog, synopsis_of

pytestmark = pytest.mark.parametrize("seed", range(5))
ROWS = 20_000


def test_pairs_and_their_marginals_are_counted(seed):
    rng = np.random.default_rng(seed)
    base = rng.integers(0, 3000, ROWS)
    columns = [base, base + rng.integers(0, 500, ROWS), base // 300, rng.integers(0, 9, ROWS)]
    limits = [np.quantile(column, rng.uniform(0.3, 0.7)) for column in columns]
    tests = {i: lambda values, limit=limit: values <= limit for i, limit in enumerate(limits)}
    synopsis = synopsis_of(*columns)
    reply = answer(filtered(synopsis, tests))
    # All four together depend on the row sample, and on its luck.
    for size, tolerance in ((1, 0.005), (2, 0.03), (4, 0.08)):
        for chosen in itertools.combinations(range(4), size):
            true = np.all([columns[i] <= limits[i] for i in chosen], axis=0).mean()
            assert reply.selectivity(sum(1 << i for i in chosen)) == pytest.approx(
                true, rel=tolerance
            ), chosen


@pytest.mark.parametrize("limit", [2, 4, 12])
def test_a_markov_chain_is_exact_however_it_is_split(seed, limit):
    rng = np.random.default_rng(seed)
    masks = [1 << int(i) for i in rng.permutation(12)]
    single = expected = rng.uniform(0.2, 0.8)
    facts = [(masks[0], COLUMN, single)]
    for before, mask in itertools.pairwise(masks):
        if_true, if_false = rng.uniform(0.6, 0.9), rng.uniform(0.1, 0.4)
        facts.append((before | mask, COLUMN, single * if_true))
        single, expected = single * if_true + (1 - single) * if_false, expected * if_true
        facts.append((mask, COLUMN, single))
    reply = answer(from_catalog(12, facts), max_predicates=limit)
    assert reply.selectivity(4095) == pytest.approx(expected, rel=0.01)


def test_joins_on_a_skewed_key(seed):
    rng = np.random.default_rng(seed)
    keys = [(8000 * rng.random(ROWS) ** power).astype(int) for power in (3, 2, 4)]
    flags = (keys[0] < 100) ^ (rng.random(ROWS) < 0.1)
    synopses = [synopsis_of(keys[0], flags), *map(synopsis_of, keys[1:])]
    scans = [filtered(synopses[0], {1: lambda values: values == 1}, flags.mean())]
    scans += [filtered(synopsis, {}) for synopsis in synopses[1:]]
    reply = answer(*scans)
    shares = [np.bincount(kept, minlength=8000) / len(kept) for kept in (keys[0][flags], *keys[1:])]
    for subset in (3, 5, 6, 7):
        true = math.prod(share for i, share in enumerate(shares) if subset >> i & 1).sum()
        assert reply.selectivity(subset) == pytest.approx(true, rel=0.15)

    assert answer(*scans[1:]).matches == pytest.approx(np.isin(keys[1], keys[2]).mean(), rel=0.1)


def test_the_sample_moves_a_model_only_as_far_as_it_refutes_it(seed):
    rng = np.random.default_rng(seed)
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


def test_what_is_remembered_between_joins_changes_no_answer(seed):
    rng = np.random.default_rng(seed)
    synopses = [synopsis_of(*rng.integers(0, 900, (3, 4000)), rows=800) for _ in range(6)]

    def factors(i, j, width):
        tests = {2: lambda values: values < 300}
        return answer(*(filtered(synopses[k], tests, 1 / 3) for k in (i, j)), width=width).factors

    # There are more of them than the memory holds.
    joins = [(*pair, width) for pair in itertools.permutations(range(6), 2) for width in (1, 2)]
    first = {join: factors(*join) for join in joins}
    assert {join: factors(*join) for join in reversed(joins)} == first


def test_the_samples_luck_with_a_rare_value_does_not_move_what_it_implies(seed):
    city = np.random.default_rng(seed).permutation(ROWS) // 200
    synopsis = synopsis_of(city // 20, city, rows=300)
    for wanted in range(100):
        tests = {0: lambda v, w=wanted: v == w // 20, 1: lambda v, w=wanted: v == w}
        assert answer(filtered(synopsis, tests)).selectivity(3) * ROWS == pytest.approx(
            200, rel=0.1
        )


def test_combinations_that_exist_are_not_underrated_more_than_overrated(seed):
    """Rows come from many kinds, which no pair of columns tells apart."""
    rng = np.random.default_rng(seed)
    kinds = rng.integers(0, 4, (150, 6))[rng.integers(0, 150, ROWS)]
    rows = np.where(rng.random(kinds.shape) < 0.5, kinds, rng.integers(0, 4, kinds.shape))
    synopsis, logarithms = synopsis_of(*rows.T, rows=500), []
    for row in rows[-300:]:
        tests = {i: lambda values, own=own: values == own for i, own in enumerate(row)}
        estimated = answer(filtered(synopsis, tests)).selectivity(63) * ROWS
        logarithms.append(math.log(estimated / (rows == row).all(axis=1).sum()))
    assert -0.1 < np.median(logarithms) < 0.7


def test_groups_of_dependent_columns_under_a_filter(seed):
    rng = np.random.default_rng(seed)
    city = rng.integers(0, 300, ROWS)
    columns = city, city // 10, rng.integers(0, 2, ROWS)
    synopsis, kept = synopsis_of(*columns), city < 60
    scan = filtered(synopsis, {1: lambda values: values < 6}, kept.mean())
    assert answer(filtered(synopsis, {}), group_by=(0, 1), rows=ROWS).estimate == pytest.approx(
        300, rel=0.03
    )
    true = len(np.unique(np.stack(columns)[:, kept], axis=1).T)
    assert answer(scan, group_by=(0, 1, 2), rows=kept.sum()).estimate == pytest.approx(
        true, rel=0.1
    )


def test_having_on_a_count(seed):
    keys = np.random.default_rng(seed).integers(0, 4000, ROWS)
    sizes, bounds = np.unique(keys, return_counts=True)[1], [{"bound": 5.5, "average": 1}]
    scan = filtered(synopsis_of(keys), {})
    assert answer(scan, group_by=(0,), rows=ROWS, bounds=bounds).figures == pytest.approx(
        [len(sizes), (sizes > 5).mean()], rel=0.2
    )


def test_a_join_on_two_dependent_columns(seed):
    rng = np.random.default_rng(seed)
    one, other = rng.integers(0, 200, (2, ROWS))
    scans = [filtered(synopsis_of(keys, keys // 4), {}) for keys in (one, other)]
    true = np.bincount(one) @ np.bincount(other) / ROWS**2
    assert answer(*scans, width=2).estimate == pytest.approx(true, rel=0.05)


def test_a_filter_on_the_unique_side_goes_with_one_on_the_other(seed):
    rng = np.random.default_rng(seed)
    ids, keys = rng.permutation(500), rng.integers(0, 500, ROWS)
    sales = filtered(synopsis_of(keys, keys // 50), {1: lambda values: values < 2}, 0.2)
    shops = filtered(synopsis_of(ids, ids // 100), {1: lambda values: values == 0}, 0.2)
    # Every sale that passes is of one of the 100 shops that do.
    assert answer(sales, shops, wants_matches=0).estimate == pytest.approx(1 / 100, rel=0.1)


def test_sums_of_groups_whose_values_are_alike(seed):
    """Against the true sums. Were each row's value drawn afresh, hardly a group would pass."""
    rng = np.random.default_rng(seed)
    keys = rng.integers(0, 500, ROWS)
    values = np.round(rng.lognormal(3, 0.8, 500))[keys]
    synopsis = synopsis_of(keys, values)
    sums, row = np.bincount(keys, values), synopsis.rows[1]
    dictionary = np.frombuffer(synopsis.data, np.int64, row.value_count, row.values)
    codes = np.frombuffer(synopsis.data, np.uint16, 2000, row.codes)
    bound = {"bound": np.quantile(sums, 0.9), "average": values.mean(), "variance": values.var()}
    sampled = as_text(dictionary[codes].astype(np.float32).tobytes())
    found = answer(
        filtered(synopsis, {}), group_by=(0,), rows=ROWS, hashes=sampled,
        bounds=[bound | {"values_end": len(codes)}],
    )  # fmt: skip
    assert found.figures[1] == pytest.approx(0.1, rel=0.5)
