"""Show how the time of a repair and a fit grows with the predicates, given all pairs."""

import argparse
import ctypes
import itertools
import resource
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from solver_instances import best_seconds, cpu_seconds, noisy_instance, planner_weights

from pg_quotsel import fit, repair
from pg_quotsel.checks import DEFAULT_TOLERANCE
from pg_quotsel.native import library
from pg_quotsel.solvers.methods import ALGORITHMS


def solves(predicates: int, seed: int, tolerance: float) -> dict[str, Callable[[], Any]]:
    """Return each column's solve of one instance."""
    facts = noisy_instance(predicates, seed)
    columns: dict[str, Callable[..., Any]] = {}
    for norm in ("q1", "qinf"):
        for algorithm in ALGORITHMS:
            solve = partial(repair, *facts, method=norm, algorithm=algorithm)
            columns[f"{norm}, {algorithm}"] = solve
    columns["soft fit"] = partial(fit, predicates, *facts, planner_weights(facts[0]))
    return {name: partial(solve, tolerance=tolerance) for name, solve in columns.items()}


def median_cell(instances: list[Callable[[], Any]]) -> str:
    """Return the median time in ms, with a star for each solve that did not converge."""
    results: list[Any] = []
    times, stars = [], ""
    for solve in instances:
        times.append(best_seconds(partial(cpu_seconds, lambda s=solve: results.append(s().status))))
        stars += "*" * (results[-1] != "converged")
    return f"{float(f'{1e3 * statistics.median(times):.3g}'):g}{stars}"


def longest_silence(solve: Callable[[], Any]) -> float:
    """Return the most CPU seconds that a solve spends between two polls for an interrupt."""
    flag, polls = ctypes.c_int32(1), [time.process_time()]
    library.watch_interrupts(ctypes.addressof(flag), lambda: polls.append(time.process_time()))
    solve()
    polls.append(time.process_time())
    library.watch_interrupts(None, None)
    return max(after - before for before, after in itertools.pairwise(polls))


def main() -> None:
    """Print a Markdown table, the peak memory, and how promptly a solve can be cancelled."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--predicates", nargs="+", type=int, default=range(4, 21, 2))
    parser.add_argument("--instances", type=int, default=5)
    parser.add_argument("--tolerance", type=float, default=DEFAULT_TOLERANCE)
    options = parser.parse_args()
    print(f"Kernels: {library.describe()}\nTimes in ms; * for each solve that did not converge.\n")
    names = list(solves(2, 0, options.tolerance))
    print("| predicates |", " | ".join(names), "|\n" + "| --- " * (len(names) + 1) + "|")
    for predicates in options.predicates:
        rows = [solves(predicates, seed, options.tolerance) for seed in range(options.instances)]
        cells = [median_cell([row[name] for row in rows]) for name in names]
        print(f"| {predicates} |", " | ".join(cells), "|", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"\nPeak memory of the whole process: {peak:.0f} MB")
    silence = max(
        map(longest_silence, solves(max(options.predicates), 0, options.tolerance).values())
    )
    print(f"Longest time between polls for an interrupt: {1e3 * silence:.0f} ms")


if __name__ == "__main__":
    main()
