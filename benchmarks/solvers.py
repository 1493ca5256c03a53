"""Time Q1 and Qinf repair and maximum entropy beside Clarabel, ECOS and SCS.

Ours is the whole Python call, by PDHGMp for a repair, stopped by its own certificate at 1e-3. A
rival's is its solve alone, on a scaled model, at the loosest tolerance from 1e-3 down at which its
answer is within 1e-3. Of two natural scalings, it gets the better one for each instance.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from conic_models import RIVALS, Conic, Floats, column_scale, entropy_model, incidence, repair_model
from solver_instances import ACCURACY, best_seconds, cpu_seconds, noisy_instance, planner_weights

from pg_quotsel import fit, repair
from pg_quotsel.native import library
from pg_quotsel.solvers.max_entropy import max_entropy

TOLERANCES = [ACCURACY / 10**k for k in range(7)]


class Task(NamedTuple):
    """One instance: our solve, the rivals' models, and the error of a distribution."""

    solve: Callable[[], Any]
    models: list[Conic]
    error: Callable[[Floats], float]


def repair_task(predicates: int, seed: int, norm: str) -> Task:
    """The error is how far the objective is above the optimum, relatively."""
    conjuncts, facts = noisy_instance(predicates, seed)
    contains, given = incidence(predicates, conjuncts), np.array(facts)

    def objective(repaired: Any) -> float:
        quotients = np.maximum(repaired / given, given / repaired)
        return float(quotients.sum() if norm == "q1" else quotients.max())

    def solve(tolerance: float = ACCURACY, algorithm: str = "pdhgmp") -> Any:
        return repair(conjuncts, facts, method=norm, tolerance=tolerance, algorithm=algorithm)

    optimum = objective(solve(1e-7, "interior_point").repaired)
    assert solve().status == "converged"
    assert objective(solve().repaired) <= optimum * (1 + ACCURACY)
    model = repair_model(contains, given, column_scale(contains, given), norm)
    return Task(solve, [model], lambda atoms: abs(objective(contains @ atoms) / optimum - 1))


def entropy_task(predicates: int, seed: int, soft: bool) -> Task:
    """The error is the worst relative one in a fact's fitted selectivity.

    The soft fit takes the noisy facts. The exact fit needs consistent ones, so it takes the soft
    fit's.
    """
    conjuncts, facts = noisy_instance(predicates, seed)
    contains, weights = incidence(predicates, conjuncts), planner_weights(conjuncts)
    optimum = max_entropy(predicates, conjuncts, facts, weights, tolerance=1e-9)
    fitted = optimum.selectivities[conjuncts]
    facts, soft_weights = (facts, weights) if soft else (fitted.tolist(), None)
    given = np.array(facts)

    def solve() -> Any:
        return fit(predicates, conjuncts, facts, soft_weights, tolerance=ACCURACY)

    def error(selectivities: Any) -> float:
        return float(np.abs(np.log(selectivities / fitted)).max())

    assert error(np.array(solve().selectivities)[conjuncts]) <= ACCURACY
    singles = np.minimum(given[:predicates, None], 1 - 1e-12)
    prior = np.where(contains[:predicates], singles, 1 - singles).prod(axis=0)
    models = [
        entropy_model(contains, given, scale, prior, np.array(weights) if soft else None)
        for scale in (column_scale(contains, given), prior)
    ]
    return Task(solve, models, lambda atoms: error(contains @ atoms))


def rival_seconds(run: Callable[..., Any], task: Task, model: Conic, time_limit: float) -> float:
    """Return a rival's time to the accuracy, which is infinite if it never gets there."""
    for tolerance in TOLERANCES:
        solution, seconds = run(model, tolerance, time_limit)
        atoms = np.maximum(solution[: len(model.scale)], 0) * model.scale
        with np.errstate(all="ignore"):
            if task.error(atoms / atoms.sum()) <= ACCURACY:
                return min(seconds, best_seconds(lambda t=tolerance: run(model, t, time_limit)[1]))
        if seconds > time_limit / 2:
            break
    return math.inf


def compare(tasks: list[Task], time_limit: float) -> list[str]:
    """Return the median times in ms, and the median and least speed-up over the fastest rival."""
    ours = [best_seconds(lambda task=task: cpu_seconds(task.solve)) for task in tasks]
    rivals = [
        [min(rival_seconds(run, task, m, time_limit) for m in task.models) for task in tasks]
        for run in RIVALS.values()
    ]
    speedups = np.min(rivals, axis=0) / ours
    medians = [1e3 * statistics.median(times) for times in (ours, *rivals)]
    figures = [*medians, statistics.median(speedups), min(speedups)]
    return [f"{float(f'{figure:.3g}'):g}" if figure < math.inf else "-" for figure in figures]


PROBLEMS: dict[str, Callable[[int, int], Task]] = {
    "q1": lambda predicates, seed: repair_task(predicates, seed, "q1"),
    "qinf": lambda predicates, seed: repair_task(predicates, seed, "qinf"),
    "exact": lambda predicates, seed: entropy_task(predicates, seed, soft=False),
    "soft": lambda predicates, seed: entropy_task(predicates, seed, soft=True),
}


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=["q1", "qinf", "exact"])
    parser.add_argument("--predicates", nargs="+", type=int, default=[8, 10, 12])
    parser.add_argument("--instances", type=int, default=5)
    parser.add_argument("--time-limit", type=float, default=3.0, help="seconds for a rival's solve")
    options = parser.parse_args()
    print(f"Kernels: {library.describe()}\nTimes in ms; - where the accuracy was not reached.\n")
    header = ["problem", "predicates", "ours", *RIVALS, "median speed-up", "least speed-up"]
    print("|", " | ".join(header), "|\n" + "| --- " * len(header) + "|")
    for name in options.problems:
        for predicates in options.predicates:
            tasks = [PROBLEMS[name](predicates, seed) for seed in range(options.instances)]
            cells = [name, str(predicates), *compare(tasks, options.time_limit)]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
