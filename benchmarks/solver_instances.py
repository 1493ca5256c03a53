"""The instances and the clock that the solver benchmarks share."""

import time
from collections.abc import Callable

import numpy as np

ACCURACY = 1e-3


def noisy_instance(predicates: int, seed: int) -> tuple[list[int], list[float]]:
    """Return all single and pair facts, each with log-normal noise of σ = 1.

    Before the noise, singles are log-uniform from 1e-3 to 0.6, and pairs are their products.
    """
    rng = np.random.default_rng([predicates, seed])
    singles = np.exp(rng.uniform(np.log(1e-3), np.log(0.6), predicates))
    pairs = [(i, j) for i in range(predicates) for j in range(i)]
    conjuncts = [1 << i for i in range(predicates)] + [1 << i | 1 << j for i, j in pairs]
    clean = np.concatenate([singles, [singles[i] * singles[j] for i, j in pairs]])
    return conjuncts, np.minimum(1.0, clean * rng.lognormal(0.0, 1.0, len(clean))).tolist()


def planner_weights(conjuncts: list[int]) -> list[float]:
    """Return weights for a soft fit that trusts single predicates more than pairs."""
    return [1000.0 if conjunct.bit_count() == 1 else 30.0 for conjunct in conjuncts]


def cpu_seconds(work: Callable[[], object]) -> float:
    """Return the CPU time of one call."""
    start = time.process_time()
    work()
    return time.process_time() - start


def best_seconds(measure: Callable[[], float], budget: float = 0.05) -> float:
    """Return the least of as many measurements as fit in the budget."""
    times = [measure()]
    while sum(times) < budget:
        times.append(measure())
    return min(times)
