import sys

import numpy as np
import pytest

from pg_quotsel import DeviceUnavailable, InvalidInput, repair, repair_batch
from pg_quotsel.solvers.arguments import Facts
from pg_quotsel.solvers.pdhgmp.gpu import choice
from pg_quotsel.solvers.repair import repair_problems
from tests.mathematics.loss_oracles import PAPER_B, PAPER_MASKS, consistent_facts, noisy_facts

both_norms = pytest.mark.parametrize("method", ["q1", "qinf"])


def objective(method, problem, repaired):
    masks, b, weights, y = map(np.array, (*problem, repaired))
    counted = (masks != 0) & (b > 0)
    b, weights, y = b[counted], weights[counted] / weights[counted].max(), y[counted]
    quotients = np.maximum(y / b, b / y)
    return weights @ quotients if method == "q1" else 1 + (weights * (quotients - 1)).max()


def weighted(seed, masks, b):
    return masks, b, np.random.default_rng(seed).uniform(0.2, 5.0, len(b))


@both_norms
def test_a_mixed_batch_agrees_with_the_cpu(host_as_gpu, method):
    problems = [weighted(seed, *noisy_facts(seed, 3 + seed % 6)) for seed in range(12)]
    problems += [weighted(0, *consistent_facts(0, 5, support)) for support in (3, 32)]
    problems += [weighted(1, [0, 8, 8, 32, 40, 1, 9, 64], [0.5, 0.1, 0.3, 0, 0.6, 0, 0, 0.2])]
    on_gpu = repair_batch(problems, method, device="cuda")
    assert len(host_as_gpu) > 1
    for problem, ours, theirs in zip(problems, on_gpu, repair_batch(problems, method), strict=True):
        assert ours.status == "converged"
        expected = objective(method, problem, theirs.repaired)
        assert objective(method, problem, ours.repaired) == pytest.approx(expected, rel=2e-6)
        assert np.array_equal(np.equal(ours.repaired, 0), np.equal(theirs.repaired, 0))
        again = repair(problem[0], np.minimum(ours.repaired, 1), method="qinf")
        assert list(again.repaired) == pytest.approx(list(ours.repaired), rel=1e-5)


@both_norms
def test_an_unfinished_solve_says_so_and_its_gap_holds(host_as_gpu, method):
    problem = weighted(2, *noisy_facts(2, 7))
    least = objective(method, problem, repair(*problem, method).repaired)
    for limit in (0, 20, 60):
        result = repair(*problem, method, max_iterations=limit, device="cuda")
        assert (result.status, result.iterations) == ("iteration_limit", limit)
        assert least < objective(method, problem, result.repaired) <= least * (1 + result.gap)


def test_problems_that_need_no_solve_or_are_wrong_stay_off_the_device(host_as_gpu):
    results = repair_batch([([], []), ([0, 1], [0.5, 0.0])], device="cuda")
    assert [list(result.repaired) for result in results] == [[], [1.0, 0.0]]
    with pytest.raises(InvalidInput, match=r"problem 1: selectivity 2\.0"):
        repair_batch([([1], [0.5]), ([1], [2.0])], device="cuda")
    assert host_as_gpu == []


def test_a_poll_that_raises_stops_the_solve(host_as_gpu):
    def poll():
        if host_as_gpu:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        repair_problems({0: Facts(PAPER_MASKS, PAPER_B)}, "q1", "auto", (1e-6, -1), "cuda", poll)


def test_auto_takes_a_gpu_only_for_large_work_that_it_can_do(host_as_gpu, monkeypatch):
    repair(PAPER_MASKS, PAPER_B)
    monkeypatch.setattr(choice, "_WORTHWHILE_ENTRIES", 6 * 8)
    repair(PAPER_MASKS, PAPER_B, method="kl")
    repair(PAPER_MASKS, PAPER_B, device="cpu")
    assert host_as_gpu == []
    # Thirty iterations are too few for the device, so the CPU finishes the work.
    assert repair(PAPER_MASKS, PAPER_B, max_iterations=30).status == "converged"
    assert len(host_as_gpu) == 1


def test_without_the_extra_auto_uses_the_cpu_and_cuda_is_refused(monkeypatch):
    monkeypatch.setattr(choice, "missing_gpu", lambda: None)
    monkeypatch.setattr(choice, "_WORTHWHILE_ENTRIES", 1)
    monkeypatch.setitem(sys.modules, "numba_cuda", None)
    assert repair(PAPER_MASKS, PAPER_B).status == "converged"
    with pytest.raises(DeviceUnavailable, match=r"pg_quotsel\[gpu\]"):
        repair(PAPER_MASKS, PAPER_B, device="cuda")


def test_without_a_gpu_cuda_is_refused(monkeypatch):
    monkeypatch.setattr(choice, "missing_gpu", lambda: "no driver")
    with pytest.raises(DeviceUnavailable, match="not available: no driver"):
        repair(PAPER_MASKS, PAPER_B, device="cuda")
