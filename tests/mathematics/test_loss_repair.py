import cvxpy as cp
import numpy as np
import pytest

from pg_quotsel import InvalidInput, TooLarge, repair
from tests.mathematics.loss_oracles import (
    LOSSES,
    PAPER_B,
    PAPER_MASKS,
    clarabel_minimum,
    consistent_facts,
    incidence,
    noisy_facts,
    worst_quotient,
)

every_loss = pytest.mark.parametrize("method", LOSSES)


def least_loss(method, masks, b, weights):
    x = cp.Variable(1 << max(masks).bit_length(), nonneg=True)
    y = incidence(masks, max(masks).bit_length()) @ x
    return clarabel_minimum(weights @ LOSSES[method](cp, y, b), [cp.sum(x) == 1])


def assert_consistent(masks, selectivities):
    x = cp.Variable(1 << max(masks).bit_length(), nonneg=True)
    misfit = cp.norm1(incidence(masks, max(masks).bit_length()) @ x - np.array(selectivities))
    assert clarabel_minimum(misfit, [cp.sum(x) == 1]) < 1e-7


@every_loss
@pytest.mark.parametrize("seed", range(3))
def test_weighted_and_repeated_facts_reach_clarabels_optimum(method, seed):
    masks, b = noisy_facts(seed, 3 + seed)
    masks, b = [*masks, masks[0], 7], np.append(b, [0.5 * b[0], 0.3])
    weights = np.random.default_rng(seed).uniform(0.2, 5.0, len(b))
    result = repair(masks, b, weights, method)
    assert result.status == "converged"
    assert result.gap <= 1e-6
    loss = weights @ LOSSES[method](np, np.array(result.repaired), b)
    assert loss == pytest.approx(least_loss(method, masks, b, weights), rel=1e-5)
    assert_consistent(masks, result.repaired)


@every_loss
def test_an_unfinished_solve_says_so_and_its_gap_holds(method):
    masks, b = noisy_facts(7, 5)
    optimum = least_loss(method, masks, b, np.ones(len(b)))
    for limit in (0, 2, 4, 6):
        result = repair(masks, b, method=method, max_iterations=limit)
        assert (result.status, result.iterations) == ("iteration_limit", limit)
        loss = LOSSES[method](np, np.array(result.repaired), b).sum()
        within_gap = worst_quotient(np.array(result.repaired), b) <= 1.000001 * (1 + result.gap)
        assert loss <= optimum * (1 + result.gap) or within_gap
    assert_consistent(masks, result.repaired)


@every_loss
@pytest.mark.parametrize("support", [3, 32])
def test_consistent_facts_come_back_unchanged(method, support):
    for seed in range(5):
        masks, b = consistent_facts(seed, 5, support)
        result = repair(masks, b, method=method)
        assert result.status == "converged"
        assert list(result.repaired) == pytest.approx(b, rel=1e-6, abs=0.0)


@every_loss
def test_selectivities_over_twelve_orders_of_magnitude_converge(method):
    results = [repair(*noisy_facts(seed, 7, rarest=1e-6), method=method) for seed in range(30)]
    assert {result.status for result in results} == {"converged"}


@every_loss
def test_facts_that_need_no_solve(method):
    assert list(repair([], [], method=method).repaired) == []
    result = repair([0, 1, 3], [0.5, 0.0, 0.0], method=method)
    assert (list(result.repaired), result.status) == ([1.0, 0.0, 0.0], "converged")


@every_loss
def test_predicates_may_be_any_bits(method):
    dense = repair([1, 2, 3], [0.1, 0.2, 0.3], method=method)
    scattered = repair([8, 1 << 62, 8 | 1 << 62], [0.1, 0.2, 0.3], method=method)
    assert scattered.repaired == dense.repaired


def test_the_baselines_reach_the_reference_values():
    l1 = np.array(repair(PAPER_MASKS, PAPER_B, method="l1").repaired)
    assert np.abs(l1 - PAPER_B).sum() == pytest.approx(1.2370, abs=1e-5)
    l2 = np.array(repair(PAPER_MASKS, PAPER_B, method="l2", tolerance=1e-10).repaired)
    assert worst_quotient(l2, PAPER_B) == pytest.approx(74.726, abs=1e-3)


def test_refusals():
    with pytest.raises(InvalidInput, match=r"selectivity 1\.5"):
        repair([1], [1.5], method="kl")
    with pytest.raises(TooLarge, match="21 predicates"):
        repair([(1 << 21) - 1], [0.5], method="kl")
    with pytest.raises(TooLarge, match="4095 distinct conjuncts"):
        repair(range(1, 4096), [0.5] * 4095, method="kl")
