"""Time one call of quotsel.repair from a client, beside Clarabel's solve alone in the client.

The call has its default arguments, so it stops at 1e-6, and all its rows are fetched. Clarabel
need only reach 1e-3, as in solvers.py.
"""

import argparse
import statistics
import time

from conic_models import RIVALS
from solver_instances import best_seconds, noisy_instance
from solvers import repair_task, rival_seconds

from pg_quotsel.deploy.sandbox import Sandbox


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--predicates", type=int, default=8)
    parser.add_argument("--instances", type=int, default=15)
    options = parser.parse_args()
    ours, theirs = [], []
    with Sandbox() as box, box.connect() as db:
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        for seed in range(options.instances):
            literals = [
                f"{{{str(list_)[1:-1]}}}" for list_ in noisy_instance(options.predicates, seed)
            ]

            def call(arguments: list[str] = literals) -> float:
                start = time.perf_counter()
                db.execute("SELECT * FROM quotsel.repair(%s, %s)", arguments).fetchall()
                return time.perf_counter() - start

            call()
            task = repair_task(options.predicates, seed, "q1")
            ours.append(best_seconds(call))
            theirs.append(rival_seconds(RIVALS["Clarabel"], task, task.models[0], 3.0))
    ratios = [their / own for their, own in zip(theirs, ours, strict=True)]
    print(f"quotsel.repair: {1e3 * statistics.median(ours):.3f} ms")
    print(f"Clarabel: {1e3 * statistics.median(theirs):.3f} ms")
    print(
        f"Speed-up: {statistics.median(ratios):.1f} at the median, and {min(ratios):.1f} at least"
    )


if __name__ == "__main__":
    main()
