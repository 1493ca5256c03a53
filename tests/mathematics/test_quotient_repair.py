import numpy as np
import pytest

from pg_quotsel import repair, repair_batch
from pg_quotsel.solvers.quotient_repair import repair_quotients, repair_quotients_batch
from tests.mathematics import mask_problems as problems
from tests.mathematics.mask_problems import EXAMPLE_CONJUNCTS, EXAMPLE_SELECTIVITIES, quotients

each_norm = pytest.mark.parametrize("norm", ["q1", "qinf"])
each_algorithm = pytest.mark.parametrize("algorithm", ["pdhg", "interior_point"])


def assert_feasible(result, conjuncts):
    """The repaired facts are those of a distribution, so they are consistent."""
    bits = np.asarray(conjuncts)[:, None] >> np.array(result.predicates) & 1
    masks = bits @ (1 << np.arange(len(result.predicates)))
    assert result.atoms.min() >= 0
    assert result.atoms.sum() == pytest.approx(1, abs=1e-12)
    matrix = problems.mask_matrix(len(result.predicates), masks)
    np.testing.assert_allclose(matrix @ result.atoms, result.repaired, rtol=1e-12)


@pytest.mark.parametrize(("method", "worst"), [("q1", 3.6507), ("qinf", 2.5993)])
def test_the_papers_example(method, worst):
    result = repair(EXAMPLE_CONJUNCTS, EXAMPLE_SELECTIVITIES, method=method)
    assert result.status == "converged"
    assert round(max(quotients(result.repaired, EXAMPLE_SELECTIVITIES)), 4) == worst


@each_norm
@pytest.mark.parametrize("seed", range(6))
def test_the_gap_brackets_clarabels_optimum_at_every_stage(norm, seed):
    rng, predicates = np.random.default_rng(seed), 2 + seed
    conjuncts, given = problems.noisy_facts(rng, predicates)
    conjuncts, given = conjuncts + conjuncts[:2], np.append(given, given[:2] / 3)
    weights = rng.lognormal(0, 1, len(given))
    least = problems.least_repair_objective(norm, predicates, conjuncts, given, weights)
    for algorithm in ("pdhg", "interior_point"):
        for limit in (0, 1, 3, 6, 50, 200, None):
            result = repair_quotients(
                conjuncts, given, weights, norm=norm, algorithm=algorithm, max_iterations=limit
            )
            assert_feasible(result, conjuncts)
            value = problems.repair_objective(norm, result.repaired, given, weights)
            assert result.objective == pytest.approx(value, rel=1e-12)
            assert least * (1 - 2e-7) <= value <= least * (1 + result.gap) * (1 + 2e-7)
            assert (result.status == "converged") == (result.gap <= 1e-6)
        assert result.status == "converged"


@each_norm
def test_extreme_selectivities_and_weights_converge(norm):
    rng = np.random.default_rng(1)
    for _ in range(400):
        conjuncts, given, weights = problems.wild_facts(rng, rng.integers(2, 9), 1e-9, (1e-4, 1e4))
        result = repair_quotients(conjuncts, given, weights, norm=norm)
        assert result.status == "converged"
        assert_feasible(result, conjuncts)
        rival = repair_quotients(
            conjuncts, given, weights, norm=norm, algorithm="pdhg", max_iterations=500
        )
        assert result.objective / (1 + result.gap) <= rival.objective * (1 + 1e-9)
        assert rival.objective / (1 + rival.gap) <= result.objective * (1 + 1e-9)


@each_norm
@each_algorithm
def test_more_iterations_never_give_a_worse_point(norm, algorithm):
    facts = problems.noisy_facts(np.random.default_rng(2), 6)
    limits = range(5) if algorithm == "interior_point" else (0, 16, 33, 51)
    results = [
        repair_quotients(*facts, norm=norm, algorithm=algorithm, max_iterations=n) for n in limits
    ]
    assert [(r.status, r.iterations) for r in results] == [("iteration_limit", n) for n in limits]
    objectives = [r.objective for r in results]
    assert objectives == sorted(objectives, reverse=True)


@each_norm
def test_consistent_facts_stay(norm):
    conjuncts, given = problems.consistent_facts(np.random.default_rng(3), 7, rarest=1e-5)
    np.testing.assert_allclose(repair(conjuncts, given, method=norm).repaired, given, rtol=1e-5)


def test_repeated_conjuncts_meet_where_calculus_says():
    assert repair([1, 1], [1e-6, 1e-2], method="qinf").repaired[0] == pytest.approx(1e-4)
    assert list(repair([1, 1], [1e-6, 1e-2], [1, 4]).repaired) == pytest.approx([2e-4] * 2, 1e-4)


@each_norm
@each_algorithm
def test_zeros_hold_unless_rows_were_seen(norm, algorithm):
    def repaired(conjuncts, given):
        return list(repair_quotients(conjuncts, given, norm=norm, algorithm=algorithm).repaired)

    assert repaired([1, 2, 3], [0.8, 0.8, 0]) == pytest.approx([0.5, 0.5, 0], rel=1e-3, abs=0)
    assert repaired([1, 1], [0, 0.2]) == pytest.approx([0.2, 0.2], rel=1e-5)
    single, pair = repaired([1, 3], [0, 0.2])
    assert single >= pair == pytest.approx(0.2, rel=1e-5)
    assert repaired([1, 3], [0, 0]) == [0, 0]


@each_norm
def test_conjunct_zero_is_always_one(norm):
    assert list(repair([0, 0, 1], [0.3, 0, 0.2], method=norm).repaired) == pytest.approx(
        [1, 1, 0.2], 1e-5
    )
    assert list(repair([0], [0.5], method=norm).repaired) == [1]
    assert list(repair([], [], method=norm).repaired) == []


def test_unused_bits_change_nothing():
    spread = [(c & 1) << 3 | (c & 2) << 30 | (c & 4) << 60 for c in EXAMPLE_CONJUNCTS]
    expected = repair(EXAMPLE_CONJUNCTS, EXAMPLE_SELECTIVITIES).repaired
    assert repair(spread, EXAMPLE_SELECTIVITIES).repaired == expected
    assert repair_quotients(spread, EXAMPLE_SELECTIVITIES).predicates == (3, 31, 62)


@each_norm
def test_a_warm_start_saves_iterations(norm):
    rng = np.random.default_rng(4)
    cold = warm = 0
    for _ in range(10):
        conjuncts, given = problems.noisy_facts(rng, 7)
        options = {"norm": norm, "algorithm": "pdhg", "tolerance": 1e-3}
        start = repair_quotients(conjuncts, given, **options)
        nudged = given * rng.uniform(0.999, 1, len(given))
        result = repair_quotients(conjuncts, nudged, start=start, **options)
        afresh = repair_quotients(conjuncts, nudged, **options)
        assert result.objective == pytest.approx(afresh.objective, rel=1e-3)
        cold, warm = cold + afresh.iterations, warm + result.iterations
    assert warm < 0.7 * cold


@each_norm
def test_twenty_predicates(norm):
    rng, conjuncts = np.random.default_rng(5), problems.singles_and_pairs(20)
    given = np.minimum(1, [0.2 ** c.bit_count() * rng.lognormal() for c in conjuncts])
    result = repair_quotients(conjuncts, given, norm=norm, tolerance=1e-3)
    assert result.status == "converged"
    support = np.flatnonzero(result.atoms)
    masses = [result.atoms[support[support & c == c]].sum() for c in conjuncts]
    np.testing.assert_allclose(result.repaired, masses, rtol=1e-12)


def test_more_conjuncts_than_newtons_method_takes():
    rng, conjuncts = np.random.default_rng(6), range(1, 4096)
    given = [0.3 ** c.bit_count() * rng.uniform(0.3, 3) for c in conjuncts]
    assert repair(conjuncts, given, tolerance=1e-3).status == "converged"


@each_norm
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("weight_shape", [(10,), (25, 10), (25, 1)])
def test_batches_equal_single_solves(norm, threads, weight_shape):
    rng, conjuncts = np.random.default_rng(7), problems.singles_and_pairs(4)
    given = np.asfortranarray([problems.noisy_facts(rng, 4)[1] for _ in range(25)])
    weights = rng.lognormal(size=weight_shape)
    batch = repair_quotients_batch(conjuncts, given, weights, norm=norm, threads=threads)
    rows = [
        (conjuncts, *row) for row in zip(given, np.broadcast_to(weights, (25, 10)), strict=True)
    ]
    singles = [repair_quotients(*row, norm=norm) for row in rows]
    for field in ("repaired", "objective", "status", "gap", "iterations"):
        np.testing.assert_array_equal(getattr(batch, field), [getattr(r, field) for r in singles])
    np.testing.assert_array_equal([r.repaired for r in repair_batch(rows, norm)], batch.repaired)
