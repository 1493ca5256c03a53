"""Time the infimal convolution of many quadratics beside NumPy's argsort of its breakpoints."""

import argparse
import statistics

import numpy as np
from solver_instances import cpu_seconds

from pg_quotsel import InfimalConvolution


def main() -> None:
    """Print the median of alternating runs. The convolution's time includes its checks and sort."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--terms", type=int, default=1_000_000)
    parser.add_argument("--runs", type=int, default=7)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    alpha, beta, lower = rng.normal(size=(3, options.terms))
    gamma, upper = rng.lognormal(size=options.terms), lower + rng.random(options.terms)
    breakpoints = np.concatenate([beta + 2 * gamma * lower, beta + 2 * gamma * upper])
    convolution = InfimalConvolution(alpha, beta, gamma, lower, upper)
    work = {
        "argsort": lambda: np.argsort(breakpoints),
        "convolution": lambda: InfimalConvolution(alpha, beta, gamma, lower, upper),
        "one minimiser": lambda: convolution.minimiser(convolution.knots.mean()),
    }
    runs = [[cpu_seconds(task) for task in work.values()] for _ in range(options.runs)]
    medians = [statistics.median(times) for times in zip(*runs, strict=True)]
    for name, seconds in zip(work, medians, strict=True):
        print(f"{name:14}{1e3 * seconds:8.1f} ms{seconds / medians[0]:7.2f} times argsort")


if __name__ == "__main__":
    main()
