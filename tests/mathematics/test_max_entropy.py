import mpmath
import numpy as np
import pytest

from pg_quotsel import combine, fit, repair
from pg_quotsel.solvers.max_entropy import max_entropy
from tests.mathematics import mask_problems as problems
from tests.mathematics.mask_problems import EXAMPLE_CONJUNCTS, EXAMPLE_SELECTIVITIES


@pytest.mark.parametrize("predicates", [1, 2, 4, 6])
def test_the_exact_fit_agrees_with_clarabel(predicates):
    conjuncts, given = problems.consistent_facts(np.random.default_rng(predicates), predicates)
    size = 1 << predicates
    result = max_entropy(predicates, conjuncts, given)
    expected = problems.entropy_atoms(conjuncts, given, None, np.full(size, 1 / size))
    assert result.status == "converged"
    np.testing.assert_allclose(result.atoms, expected, atol=2e-5)
    everything = problems.mask_matrix(predicates, range(size)) @ result.atoms
    np.testing.assert_allclose(result.selectivities, everything, rtol=1e-12)
    np.testing.assert_allclose(result.selectivities[conjuncts], given, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_soft_fit_agrees_with_clarabel(seed):
    rng, predicates = np.random.default_rng(seed), 2 + seed
    conjuncts, given = problems.noisy_facts(rng, predicates)
    conjuncts, given = conjuncts + conjuncts[-2:], np.append(given, given[-2:] / 5)
    weights, prior = 10 ** rng.uniform(-2, 2, len(given)), rng.random(1 << predicates)
    result = max_entropy(predicates, conjuncts, given, weights, prior=prior)
    assert result.status == "converged"
    expected = problems.entropy_atoms(conjuncts, given, weights, prior)
    np.testing.assert_allclose(result.atoms, expected, atol=1e-4)


@mpmath.workdps(50)
def test_rare_conjuncts_are_fitted_to_relative_accuracy():
    conjuncts, given, weights = [1, 2, 3], [1e-9, 0.5, 1e-12], [1000, 1000, 30]
    prior = problems.independent_atoms(given[:2])

    def stationarity(*logs):
        x = [1 - sum(map(mpmath.exp, logs)), *map(mpmath.exp, logs)]
        pulls = [
            (c, w * mpmath.log(sum(x[a] for a in range(4) if a & c == c) / b))
            for c, b, w in zip(conjuncts, given, weights, strict=True)
        ]
        slopes = [
            mpmath.log(x[a] / prior[a]) + sum(pull for c, pull in pulls if a & c == c)
            for a in range(4)
        ]
        return [slope - slopes[0] for slope in slopes[1:]]

    expected = [float(mpmath.exp(v)) for v in mpmath.findroot(stationarity, (-20.7, -0.7, -27))]
    result = max_entropy(2, conjuncts, given, weights, tolerance=1e-11)
    np.testing.assert_allclose(result.atoms[1:], expected, rtol=1e-9)


def test_single_facts_alone_give_independence():
    result = fit(4, [1, 2, 4], [0.1, 1e-12, 0.7], [5, 5, 5])
    assert result.iterations == 0
    assert result.selectivities[7] == pytest.approx(7e-14, rel=1e-12, abs=0)
    assert result.selectivities[8] == pytest.approx(0.5)
    assert list(fit(0, [], []).selectivities) == [1]


@pytest.mark.parametrize("selectivity", [1.0, 0.5, 1e-4, 1e-12])
@pytest.mark.parametrize("weight", [None, 1e6])
def test_perfectly_correlated_predicates(selectivity, weight):
    conjuncts = problems.singles_and_pairs(8)
    result = fit(8, conjuncts, [selectivity] * 36, weight and [weight] * 36)
    assert result.status == "converged"
    assert result.selectivities[255] == pytest.approx(selectivity, rel=1e-3, abs=0)


def test_any_soft_fit_converges_to_its_optimality_conditions():
    rng = np.random.default_rng(1)
    for _ in range(500):
        predicates = rng.integers(2, 9)
        conjuncts, given, weights = problems.wild_facts(rng, predicates, 1e-12, (0.01, 1e6))
        conjuncts, first = np.unique(conjuncts, return_index=True)
        given, weights = given[first], weights[first]
        result = max_entropy(predicates, conjuncts, given, weights)
        assert result.status == "converged"
        assert np.all((result.selectivities >= 0) & (result.selectivities <= 1))
        wanted = given * np.exp(-result.multipliers / weights)
        np.testing.assert_allclose(result.selectivities[conjuncts], wanted, rtol=2e-6, atol=1e-40)


def test_exact_fits_on_the_boundary_converge():
    rng = np.random.default_rng(2)
    for _ in range(200):
        predicates = rng.integers(2, 8)
        atoms = np.zeros(1 << predicates)
        atoms[rng.integers(len(atoms), size=6)] = 1e-10 ** rng.random(6)
        conjuncts = problems.singles_and_pairs(predicates)
        given = np.minimum(1, problems.mask_matrix(predicates, conjuncts) @ atoms / atoms.sum())
        result = max_entropy(predicates, conjuncts, given)
        assert result.status == "converged"
        np.testing.assert_allclose(result.selectivities[conjuncts], given, rtol=1.01e-6)


@pytest.mark.parametrize(
    ("conjuncts", "given"),
    [
        (EXAMPLE_CONJUNCTS, EXAMPLE_SELECTIVITIES),
        ([1, 3], [1e-10, 1.01e-10]),
        ([1, 1], [0.2, 0.3]),
        ([1, 3], [0, 0.3]),
        ([0], [0.5]),
    ],
)
def test_inconsistent_exact_facts_are_called_infeasible(conjuncts, given):
    result = fit(3, conjuncts, given)
    assert result.status == "infeasible"
    assert result.gap > 1e-3
    assert np.isfinite(result.selectivities).all()


def test_zeros_in_the_facts_and_the_prior_stay_empty():
    assert fit(3, [1, 2, 3], [0.3, 0.3, 0], [9, 9, 9]).selectivities[7] == 0
    without_both = fit(2, [1, 3], [0.5, 0.2], [9, 9], prior=[2, 1, 0, 0])
    assert (without_both.status, without_both.selectivities[3]) == ("converged", 0)
    assert fit(2, [3], [0.2], prior=[2, 1, 0, 0]).status == "infeasible"


def test_a_fit_that_is_cut_short_says_so():
    result = fit(3, EXAMPLE_CONJUNCTS, EXAMPLE_SELECTIVITIES, [100] * 6, max_iterations=1)
    assert (result.status, result.iterations) == ("iteration_limit", 1)
    assert result.gap > 1e-6


def test_a_warm_start_saves_iterations():
    conjuncts, given = problems.noisy_facts(np.random.default_rng(3), 7)
    weights = np.full(28, 1000)
    nudged = given * [0.999 if conjunct.bit_count() == 2 else 1 for conjunct in conjuncts]
    start = max_entropy(7, conjuncts, given, weights)
    cold = max_entropy(7, conjuncts, nudged, weights)
    warm = max_entropy(7, conjuncts, nudged, weights, start=start)
    assert warm.iterations < cold.iterations
    np.testing.assert_allclose(warm.atoms, cold.atoms, atol=1e-6)


def test_combine_reproduces_consistent_facts():
    conjuncts, given = problems.consistent_facts(np.random.default_rng(4), 5, rarest=1e-4)
    combined = [combine(conjuncts, given, target).selectivity for target in conjuncts]
    np.testing.assert_allclose(combined, given, rtol=1e-8)
    # Two pairs that share a predicate are independent given that predicate.
    chain = combine(
        [1, 1 << 40, 4, 1 | 1 << 40, 4 | 1 << 40], [0.3, 0.4, 0.5, 0.2, 0.3], 5 | 1 << 40
    )
    assert (chain.status, chain.selectivity) == ("converged", pytest.approx(0.2 * 0.3 / 0.4))


def test_combine_does_not_let_a_repair_empty_the_target():
    # The repaired facts fill all the rows with no room for the triple.
    conjuncts, given = [1, 2, 4, 3, 5, 6], [0.6, 0.6, 0.6, 0.1, 0.1, 0.1]
    repaired = repair(conjuncts, given).repaired
    assert fit(3, conjuncts, repaired).selectivities[7] < 1e-5
    assert 1e-3 < combine(conjuncts, given, 7).selectivity < min(repaired)
    assert combine(conjuncts, given, 3).selectivity == repaired[3]
