import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.solver_instances import noisy_instance
from pg_quotsel import InvalidInput, TooLarge, bounds, repair
from tests.mathematics.loss_oracles import consistent_facts, incidence, noisy_facts


def highs_bounds(masks, selectivities, target, predicates):
    # Scaled up, because HiGHS's feasibility tolerance is absolute.
    facts = {"A_eq": incidence([0, *masks], predicates), "b_eq": 1e3 * np.append(1, selectivities)}
    cost = 1e-3 * incidence([target], predicates)[0]
    options = {"presolve": False, "dual_feasibility_tolerance": 1e-10}
    return [sign * linprog(sign * cost, **facts, options=options).fun for sign in (1, -1)]


@pytest.mark.parametrize(
    ("masks", "selectivities", "target", "expected"),
    [
        ([1, 2], [0.7, 0.6], 3, (0.3, 0.6)),
        ([1, 2], [0.2, 0.6], 3, (0.0, 0.2)),
        ([3], [0.25], 1, (0.25, 1.0)),
        ([1, 2, 3], [0.5, 0.5, 0.1], 3, (0.1, 0.1)),
        ([1, 2], [0.0, 0.6], 3, (0.0, 0.0)),
        ([1], [0.3], 4, (0.0, 1.0)),
        ([], [], 1, (0.0, 1.0)),
        ([1], [0.3], 0, (1.0, 1.0)),
    ],
)
def test_frechet_bounds(masks, selectivities, target, expected):
    result = bounds(masks, selectivities, target)
    assert result.status == "converged"
    assert (result.lower, result.upper) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("support", [4, 12, 64])
@pytest.mark.parametrize("seed", range(4))
def test_consistent_facts_agree_with_highs(seed, support):
    masks, b = consistent_facts(seed, 6, support)
    for target in (7, 29, 63):
        result = bounds(masks, b, target)
        assert result.status == "converged"
        expected = highs_bounds(masks, b, target, 6)
        assert [result.lower, result.upper] == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("method", ["q1", "qinf", "kl"])
@pytest.mark.parametrize("seed", range(4))
def test_contradictory_facts_are_repaired_first(seed, method):
    masks, b = noisy_facts(seed, 5, rarest=0.1)
    repaired = repair(masks, b, method=method).repaired
    result = bounds(masks, b, 7, method=method)
    assert result.status == "converged"
    expected = highs_bounds(masks, repaired, 7, 5)
    assert [result.lower, result.upper] == pytest.approx(expected, abs=2e-6)


def test_an_unfinished_search_still_encloses_the_range():
    masks, b = consistent_facts(1, 6, 64)
    result = bounds(masks, b, 7, max_iterations=5)
    repaired = repair(masks, b, max_iterations=5).repaired
    lower, upper = highs_bounds(masks, repaired, 7, 6)
    assert result.status == "iteration_limit"
    assert result.lower <= lower + 1e-9 < upper - 1e-9 <= result.upper


def test_refusals():
    with pytest.raises(InvalidInput, match="target -1"):
        bounds([1], [0.5], -1)
    with pytest.raises(TooLarge, match="21 predicates"):
        bounds([1], [0.5], (1 << 21) - 1)


def test_a_rare_target_that_hangs_on_a_fact_near_one():
    """All but 6e-11 of the rows pass predicates 0 and 2, and so nearly all that pass 1 and 2."""
    nearly_all, rare = 0.9999999999372202, 6.316654055187943e-07
    result = bounds([5, 6], [nearly_all, rare], 7)
    assert result.status == "converged"
    assert result.lower <= rare + nearly_all - 1 and result.upper == pytest.approx(rare, rel=1e-9)
    assert result.lower == pytest.approx(rare + nearly_all - 1, abs=1e-9)


@pytest.mark.parametrize(("predicates", "seed"), [(8, 29), (8, 70), (8, 79), (9, 68), (10, 58)])
def test_repaired_facts_that_leave_only_a_sliver(predicates, seed):
    target = int(np.random.default_rng(seed).integers(1, 1 << predicates)) if seed % 2 else -1
    conjuncts, given = noisy_instance(predicates, seed)
    for algorithm in ("pdhgmp", "interior_point"):
        repaired = repair(conjuncts, given, algorithm=algorithm).repaired
        assert bounds(conjuncts, repaired, target % (1 << predicates)).status == "converged"
