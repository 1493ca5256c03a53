"""How often the guard's verdicts are wrong, on seeded statements whose true times are known."""

import argparse
import random
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from benchmarks.simulated_hook import Call, Outcome, Statement
from benchmarks.workloads import print_row
from pg_quotsel.guard.messages import POSTGRES, QUOTSEL

CALLS = 1000
# Where a statement drifts, it does so at this call.
DRIFT_AT = 300
# A planner is wrong if the other would take this much less in total.
CLEARLY = 1.1

Draw = Callable[[random.Random, int], Call]


def _sized(ours: float, sigma: float = 0) -> Draw:
    """PostgreSQL's plan takes about 10 ms, times the value's size, and ours so many times that."""

    def draw(rng: random.Random, _: int) -> Call:
        size = 10 * rng.lognormvariate(0, sigma)
        return Call(size, ours * size)

    return draw


def _waiting(rng: random.Random, number: int) -> Call:
    """The first calls find the cache cold, and one in five waits for a lock."""
    wait_ms = 100 * (number < 3) + (rng.random() < 0.2) * rng.paretovariate(1.2) * 30
    return Call(15, 10, wait_ms=wait_ms)


def _two_kinds(share: float, rare: Call, usual: Call) -> Draw:
    return lambda rng, _: rare if rng.random() < share else usual


def _drifting(before: Call, after: Call) -> Draw:
    return lambda _, number: before if number < DRIFT_AT else after


SCENARIOS: dict[str, Draw] = {
    "Ours is 78 times slower": _sized(78),
    "5 times slower": _sized(5),
    "1.6 times slower": _sized(1.6),
    "1.25 times slower": _sized(1.25),
    "Other plans of equal speed": _sized(1.0001),
    "1.25 times faster": _sized(1 / 1.25),
    "1,000 times faster": _sized(0.001),
    "Equal plans, 0.1 ms": lambda _rng, _: Call(0.1, 0.1),
    "Twice as slow, heavy tails": _sized(2, sigma=1.5),
    "1.4 times slower, calls of varied size": _sized(1.4, sigma=0.8),
    "Twice as fast, heavy tails": _sized(0.5, sigma=1.5),
    "Equal plans, heavy tails": lambda rng, _: Call(*[0.1 * rng.paretovariate(1.1)] * 2),
    "Faster, with lock waits and a cold cache": _waiting,
    "Faster, with 80% of the time in output": lambda _rng, _: Call(6, 2, output_ms=8),
    "Likewise, and only 1.3 times faster": lambda _rng, _: Call(6, 3, output_ms=7),
    "1 call in 25 is a disaster for PostgreSQL": _two_kinds(0.04, Call(50, 0.3), Call(0.1, 0.1)),
    "1 in 25 is a disaster for us": _two_kinds(0.04, Call(0.3, 50), Call(0.1, 0.1)),
    "We lose on 9 in 10, and win the total": _two_kinds(0.1, Call(300, 2), Call(1, 2)),
    "We lose 5 ms on half, and win 35 on the rest": _two_kinds(0.5, Call(36, 1), Call(1, 6)),
    "Equal plans, but 4 times slower on large values": _two_kinds(0.4, Call(7, 28), Call(8, 8)),
    "We win on 9 in 10, and lose the total": _two_kinds(0.1, Call(2, 300), Call(2, 1)),
    "Drift: our plan turns slow": _drifting(Call(20, 5), Call(20, 100)),
    "Drift: PostgreSQL's plan turns slow": _drifting(Call(5, 20), Call(100, 20)),
    "Drift: ours turns fast, and no timing shows it": _drifting(Call(5, 20), Call(5, 1)),
}


@dataclass(frozen=True)
class Run:
    outcomes: list[Outcome]

    @property
    def changes(self) -> list[int]:
        """The numbers of calls after which the planner changed."""
        pairs = enumerate(pairwise(self.outcomes), start=1)
        return [number for number, (one, other) in pairs if one.planner != other.planner]

    def _alone_ms(self, planner: int) -> float:
        return sum(each.call.total_ms(planner) for each in self.outcomes[CALLS // 2 :])

    @property
    def is_wrong(self) -> bool:
        """Did the planner that is clearly worse have over a tenth of the second half?"""
        worse, better = sorted((POSTGRES, QUOTSEL), key=self._alone_ms, reverse=True)
        had = sum(each.planner == worse for each in self.outcomes[CALLS // 2 :])
        return self._alone_ms(worse) > CLEARLY * self._alone_ms(better) and had > CALLS / 20

    @property
    def regret(self) -> float:
        """The second half's time, trials included, over that of the better planner alone."""
        taken = sum(o.call.total_ms(o.planner) + o.trial_ms for o in self.outcomes[CALLS // 2 :])
        return taken / min(map(self._alone_ms, (POSTGRES, QUOTSEL)))

    @property
    def trial_share(self) -> float:
        return sum(o.trial_ms for o in self.outcomes) / sum(o.call_ms for o in self.outcomes)


def simulate(draw: Draw, seed: int, noise: float = 0.1) -> Run:
    rng = random.Random(seed)
    statement = Statement(rng, noise)
    return Run([statement.run(draw(rng, number)) for number in range(CALLS)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=200, help="of each kind of statement")
    parser.add_argument("--noise", type=float, default=0.1, help="of each run's time")
    options = parser.parse_args()
    print_row("statement", "wrong", "over 2 changes", "last change", "time over the best", "trials")
    for name, draw in SCENARIOS.items():
        seeds = range(options.seed * options.runs, (options.seed + 1) * options.runs)
        runs = [simulate(draw, seed, options.noise) for seed in seeds]
        last = [run.changes[-1] for run in runs if run.changes]
        print_row(
            name,
            f"{statistics.fmean(run.is_wrong for run in runs):.1%}",
            f"{statistics.fmean(len(run.changes) > 2 for run in runs):.1%}",
            f"{statistics.median(last):.0f}" if len(last) > len(runs) / 2 else "",
            f"{statistics.fmean(run.regret for run in runs):.2f}",
            f"{max(run.trial_share for run in runs):.1%}",
        )


if __name__ == "__main__":
    main()
