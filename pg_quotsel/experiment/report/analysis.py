"""Comparing each arm with the baseline, and telling a difference from noise."""

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from pg_quotsel.experiment.measure.arms import METHODS, ORACLE, POSTGRES, QUOTSEL
from pg_quotsel.experiment.measure.results import Measurement, QueryResult, Results
from pg_quotsel.experiment.workload import q_error

PERCENTILES = {"median": 50, "95th": 95, "99th": 99, "max": 100}

# However steady the runs, less than this is not worth a verdict.
_LEAST_QUOTIENT = 1.05
_LEAST_MS = 0.1
_SEVERE_QUOTIENT = 2
_SEVERE_MS = 10
# A median varies by this much more than a mean does, for normal noise.
_MEDIAN_VARIANCE = math.pi / 2
# By degrees of freedom. SciPy has the function, but would double the size of a package.
_STUDENT = {
    math.inf: 1.96,
    10: 2.228,
    5: 2.571,
    3: 3.182,
    2: 4.303,
    1.5: 6.017,
    1.2: 8.649,
    1: 12.706,
}


class Verdict(StrEnum):
    FASTER = "faster"
    SLOWER = "slower"
    WITHIN_NOISE = "within noise"
    NOT_RUN = "not run"


class Cause(StrEnum):
    NEW_PLAN = "new plan"
    WORSE_PLAN = "worse plan"
    PLANNING = "planning time"
    SAME_PLAN = "same plan"


@dataclass(frozen=True)
class Comparison:
    """One call of a query in one arm, against the same in the baseline."""

    query: QueryResult
    arm: str
    verdict: Verdict

    @property
    def measurement(self) -> Measurement:
        return self.query.arms[self.arm]

    @property
    def baseline(self) -> Measurement:
        return self.query.arms[POSTGRES.name]

    @property
    def q_error(self) -> float | None:
        true_rows = self.query.true_rows
        return None if true_rows is None else q_error(self.measurement.estimated_rows, true_rows)

    @property
    def worst_q_error(self) -> float | None:
        node = self.measurement.plan.worst_node
        return node.q_error if node else None

    @property
    def plan_changed(self) -> bool:
        return self.measurement.plan.shape != self.baseline.plan.shape

    @property
    def saved_ms(self) -> float:
        return self.baseline.total_ms - self.measurement.total_ms

    @property
    def added_planning_ms(self) -> float:
        return self.measurement.median_planning_ms - self.baseline.median_planning_ms

    @property
    def cause(self) -> Cause:
        """What accounts for most of the difference."""
        if self.added_planning_ms >= -self.saved_ms / 2 > 0:
            return Cause.PLANNING
        if not self.plan_changed:
            return Cause.SAME_PLAN
        return Cause.WORSE_PLAN if self.verdict is Verdict.SLOWER else Cause.NEW_PLAN

    @property
    def is_miscosted(self) -> bool:
        """Whether the plan is worse, although none of its estimates is as wrong as before."""
        before = self.baseline.plan.worst_node
        if self.cause is not Cause.WORSE_PLAN or not before or not self.worst_q_error:
            return False
        return self.worst_q_error < (before.q_error or 0)

    @property
    def slowdown(self) -> float:
        return _quotient(self.measurement.total_ms, self.baseline.total_ms)

    @property
    def is_severe(self) -> bool:
        """Whether it became more than twice as slow, and by over 10 ms."""
        return (
            self.verdict is not Verdict.NOT_RUN
            and self.slowdown > _SEVERE_QUOTIENT
            and -self.saved_ms > _SEVERE_MS
        )


@dataclass(frozen=True)
class Samples:
    """Some samples of one statement, with the one that matters most first. Times are for a call."""

    comparisons: list[Comparison]

    @property
    def first(self) -> Comparison:
        return self.comparisons[0]

    @property
    def calls(self) -> int:
        return sum(c.query.calls for c in self.comparisons)

    @property
    def baseline_ms(self) -> float:
        return sum(c.query.calls * c.baseline.total_ms for c in self.comparisons) / self.calls

    @property
    def arm_ms(self) -> float:
        return sum(c.query.calls * c.measurement.total_ms for c in self.comparisons) / self.calls

    @property
    def saved_in_all_ms(self) -> float:
        return self.calls * (self.baseline_ms - self.arm_ms)

    @property
    def is_severe(self) -> bool:
        return any(c.is_severe for c in self.comparisons)


def by_statement(comparisons: Iterable[Comparison]) -> list[Samples]:
    """Gather each statement's samples, with the largest difference over all calls first."""
    groups = defaultdict(list)
    for c in sorted(comparisons, key=lambda c: -abs(c.query.calls * c.saved_ms)):
        groups[c.query.statement].append(c)
    return sorted(map(Samples, groups.values()), key=lambda each: -abs(each.saved_in_all_ms))


@dataclass(frozen=True)
class ArmSummary:
    """Times are sums of each call's median. `saved_ms` ± `margin_ms` is a 95% interval.

    If any query was run, they leave out those that were not.
    """

    name: str
    comparisons: list[Comparison]
    q_errors: dict[str, float]
    planning_ms: float
    execution_ms: float
    saved_ms: float
    margin_ms: float
    verdict: Verdict

    @property
    def total_ms(self) -> float:
        return self.planning_ms + self.execution_ms

    @property
    def changed(self) -> list[Comparison]:
        return [c for c in self.comparisons if c.plan_changed]

    @property
    def only_planned(self) -> list[Comparison]:
        return [c for c in self.comparisons if c.verdict is Verdict.NOT_RUN]

    @property
    def wins(self) -> list[Comparison]:
        return self._largest_first(Verdict.FASTER)

    @property
    def regressions(self) -> list[Comparison]:
        return self._largest_first(Verdict.SLOWER)

    @property
    def severe(self) -> list[Comparison]:
        return [c for c in self.comparisons if c.is_severe]

    @property
    def timeouts(self) -> int:
        return sum(c.measurement.timed_out for c in self.comparisons)

    def _largest_first(self, verdict: Verdict) -> list[Comparison]:
        chosen = [c for c in self.comparisons if c.verdict is verdict]
        return sorted(chosen, key=lambda c: -abs(c.query.calls * c.saved_ms))


@dataclass(frozen=True)
class Analysis:
    """`noise` is the quotient that 95% of two successive runs of one plan stay within."""

    results: Results
    noise: float
    arms: list[ArmSummary]

    @property
    def rivals(self) -> list[ArmSummary]:
        return self.arms[1:]

    @property
    def oracle(self) -> ArmSummary | None:
        return next((arm for arm in self.arms if arm.name == ORACLE.name), None)

    @property
    def ours(self) -> ArmSummary | None:
        """The arm that plans as the server has pg_quotsel configured, or else its first method."""
        arms = [arm for arm in self.arms if arm.name in (QUOTSEL.name, *METHODS)]
        return min(arms, key=lambda arm: arm.name != QUOTSEL.name, default=None)

    @property
    def was_run(self) -> bool:
        return self.arms[0].verdict is not Verdict.NOT_RUN

    @property
    def kinds(self) -> dict[str, "Analysis"]:
        queries = self.results.measured
        names = dict.fromkeys(query.kind for query in queries if query.kind)
        return {name: self.of_queries([q for q in queries if q.kind == name]) for name in names}

    @property
    def active(self) -> list[ArmSummary]:
        return [arm for arm in self.rivals if not self.is_idle(arm)]

    def is_idle(self, arm: ArmSummary) -> bool:
        """Tell whether it is pg_quotsel's, with no table to correct."""
        enabled = self.results.enabled
        return arm is self.ours and bool(enabled) and not any(enabled.values()) and not arm.changed

    def of_queries(self, queries: list[QueryResult]) -> "Analysis":
        part = replace(self.results, queries=queries)
        return Analysis(part, self.noise, [_summarize(arm, part, self.noise) for arm in part.arms])

    def share_of_oracle(self, arm: ArmSummary) -> float | None:
        """Return the part of the oracle's win that an arm gets, if the oracle does win."""
        oracle = self.oracle
        if oracle is None or oracle.verdict is not Verdict.FASTER:
            return None
        return arm.saved_ms / oracle.saved_ms


def analyze(results: Results) -> Analysis:
    queries = results.measured
    quotients = [
        _quotient(max(pair), min(pair))
        for query in queries
        for measurement in query.arms.values()
        for pair in itertools.pairwise(
            measurement.median_planning_ms + ms for ms in measurement.execution_ms
        )
    ]
    noise = float(np.percentile(quotients, 95)) if quotients else 1.0
    return Analysis(results, noise, [_summarize(arm, results, noise) for arm in results.arms])


def _summarize(arm: str, results: Results, noise: float) -> ArmSummary:
    comparisons = [
        Comparison(query, arm, judge(query.arms[arm], query.arms[POSTGRES.name], noise))
        for query in results.measured
    ]
    q_errors = [q for c in comparisons if (q := c.q_error) is not None]
    run = [c for c in comparisons if c.verdict is not Verdict.NOT_RUN]
    timed = [(c.query.calls, c) for c in run or comparisons]
    saved_ms = sum(calls * c.saved_ms for calls, c in timed)
    margin_ms = _margin([(calls, m) for calls, c in timed for m in (c.measurement, c.baseline)])
    if not run:
        verdict = Verdict.NOT_RUN
    elif abs(saved_ms) <= max(margin_ms, _LEAST_MS):
        verdict = Verdict.WITHIN_NOISE
    else:
        verdict = Verdict.FASTER if saved_ms > 0 else Verdict.SLOWER
    return ArmSummary(
        name=arm,
        comparisons=comparisons,
        q_errors={n: float(np.percentile(q_errors, p)) for n, p in PERCENTILES.items() if q_errors},
        planning_ms=sum(calls * c.measurement.median_planning_ms for calls, c in timed),
        execution_ms=sum(calls * c.measurement.median_execution_ms for calls, c in timed),
        saved_ms=saved_ms,
        margin_ms=margin_ms,
        verdict=verdict,
    )


def judge(measurement: Measurement, baseline: Measurement, noise: float) -> Verdict:
    """Call a difference only if every run agrees, and the medians are further apart than noise."""
    if not measurement.execution_ms:
        return Verdict.NOT_RUN
    quick, slow = sorted([measurement, baseline], key=lambda each: each.total_ms)
    quick_at_worst = quick.median_planning_ms + max(quick.execution_ms)
    slow_at_best = min(slow.planning_ms) + min(slow.execution_ms)
    if (
        quick.timed_out
        or slow_at_best - quick_at_worst < _LEAST_MS
        or _quotient(slow.total_ms, quick.total_ms) <= max(noise, _LEAST_QUOTIENT)
    ):
        return Verdict.WITHIN_NOISE
    return Verdict.FASTER if quick is measurement else Verdict.SLOWER


def _margin(weighted: Sequence[tuple[int, Measurement]]) -> float:
    """Return half of a 95% interval for a sum of medians, with Welch's degrees of freedom."""
    samples = [
        [calls * ms for ms in times]
        for calls, measurement in weighted
        for times in (measurement.planning_ms, measurement.execution_ms)
        if len(times) > 1
    ]
    variances = [_MEDIAN_VARIANCE * statistics.variance(s) / len(s) for s in samples]
    if not any(variances):
        return 0.0
    spread = sum(v**2 / (len(s) - 1) for v, s in zip(variances, samples, strict=True))
    return student_quantile(sum(variances) ** 2 / spread) * math.sqrt(sum(variances))


def student_quantile(freedom: float) -> float:
    """Return Student's t at 97.5%, within 1%. Its logarithm is nearly linear in 1 / freedom."""
    inverses = [1 / each for each in _STUDENT]
    return math.exp(np.interp(1 / freedom, inverses, np.log(list(_STUDENT.values()))))


def _quotient(numerator_ms: float, denominator_ms: float) -> float:
    resolution_ms = 0.001
    return max(numerator_ms, resolution_ms) / max(denominator_ms, resolution_ms)
