import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pg_quotsel import InfimalConvolution, InvalidInput
from tests.mathematics.loss_oracles import clarabel_minimum


def random_terms(seed, count, decades):
    rng = np.random.default_rng(seed)
    alpha, beta, lower = rng.normal(size=(3, count))
    return (
        alpha,
        beta,
        10.0 ** rng.uniform(-decades, decades, count),
        lower,
        lower + rng.random(count),
    )


@pytest.mark.parametrize("seed", range(3))
def test_values_and_minimisers_agree_with_clarabel(seed):
    alpha, beta, gamma, lower, upper = terms = random_terms(seed, 12, 1)
    convolution, x = InfimalConvolution(*terms), cp.Variable(12)
    objective = alpha.sum() + beta @ x + gamma @ cp.square(x)
    for total in np.linspace(lower.sum(), upper.sum(), 6)[1:-1]:
        least = clarabel_minimum(objective, [x >= lower, x <= upper, cp.sum(x) == total])
        assert convolution(total) == pytest.approx(least, abs=1e-6)
        assert_allclose(convolution.minimiser(total), x.value, atol=1e-3)


def test_curvatures_over_24_orders_of_magnitude_agree_with_mpmath():
    _, *terms = random_terms(0, 20, 12)
    convolution = InfimalConvolution(0.0, *terms)

    def supply(cost):
        return [min(max((cost - b) / (2 * g), m), top) for b, g, m, top in zip(*terms, strict=True)]

    for total in np.linspace(terms[2].sum(), terms[3].sum(), 8)[1:-1]:
        with mp.workdps(60):
            low, high = mp.mpf(-1e14), mp.mpf(1e14)
            for _ in range(150):
                middle = (low + high) / 2
                low, high = (middle, high) if sum(supply(middle)) < total else (low, middle)
            expected = np.array(supply(low), dtype=float)
        assert_allclose(convolution.minimiser(total), expected, atol=1e-12)


def test_every_piece_of_a_large_convolution_is_the_cost_of_its_minimiser():
    alpha, beta, gamma, lower, upper = terms = random_terms(1, 100_000, 8)
    convolution = InfimalConvolution(*terms)
    knots, values, widths = convolution.knots, convolution.values, np.diff(convolution.knots)
    ends = values[:-1] + (convolution.slopes + convolution.curvatures * widths) * widths
    assert_allclose(ends, values[1:], rtol=0, atol=1e-12 * np.abs(values).max())
    assert (np.diff(convolution.slopes) > 0).all()
    totals = np.linspace(lower.sum(), upper.sum(), 9)
    x = convolution.minimiser(totals)
    assert_allclose(x.sum(axis=1), totals, rtol=0, atol=1e-9)
    costs = (alpha + (beta + gamma * x) * x).sum(axis=1)
    assert_allclose(convolution(totals), costs, rtol=0, atol=1e-13 * np.abs(values).max())
    assert knots[[0, -1]] == pytest.approx([lower.sum(), upper.sum()], abs=1e-9)


def test_ties_gaps_and_fixed_terms():
    convolution = InfimalConvolution(0.0, [0, 0, 10, 3], 1.0, [0, 0, 0, 2], [1, 1, 1, 2])
    assert convolution.knots.tolist() == [2, 4, 5]
    assert convolution.slopes.tolist() == [0, 10]
    assert convolution.curvatures.tolist() == [0.5, 1]
    assert convolution([1.9, 2, 4, 5, 5.1]).tolist() == [np.inf, 10, 12, 23, np.inf]
    assert convolution.minimiser([3, 4.5]).tolist() == [[0.5, 0.5, 0, 2], [1, 1, 0.5, 2]]
    single_point = InfimalConvolution(1.0, 1.0, 1.0, [2.0], 2.0)
    assert (single_point(2.0), single_point.minimiser(2.0).tolist()) == (7.0, [2.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: InfimalConvolution(0, [1], 0, 0, 1), "gamma must be positive"),
        (lambda: InfimalConvolution(0, 0, 1, [0, 2], 1), "term 1 has lower above upper"),
        (lambda: InfimalConvolution(0, [], 1, 0, 1), "must form a vector"),
        (lambda: InfimalConvolution(0, [0], 1, 0, np.inf), "upper must be finite"),
        (lambda: InfimalConvolution(0, [0], 1e200, 0, 1e200), "overflows"),
        (lambda: InfimalConvolution(0, [0], 1, 0, 1).minimiser(2), r"total 2\.0 is not in"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InvalidInput, match=message):
        call()
