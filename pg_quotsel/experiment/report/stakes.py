"""What correct estimates would win for a statement, and what making them would cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from pg_quotsel.experiment.measure.arms import ORACLE, POSTGRES
from pg_quotsel.experiment.measure.results import Measurement, QueryResult
from pg_quotsel.experiment.measure.statement import NO_VALUES
from pg_quotsel.experiment.report.analysis import Analysis, Verdict, judge
from pg_quotsel.experiment.workload import q_error

# The costs are those in docs/benchmarks.md. A connection's first corrected plan takes this longer.
FIRST_PLAN_MS = 2.5
# The guard hands back a statement whose plan stays the same after about this many calls, if our
# planning is over this share of its time. It then only times each call.
_CALLS_TO_HAND_BACK, _TOLERATED_SHARE, _TIMING_MS = 20, 0.01, 0.01
# A plan seldom changes for a smaller error.
_LARGE_Q_ERROR = 10
# A scan under a LIMIT that passes over this many rows takes milliseconds to start.
_LONG_SEARCH = 10_000


class Doubt(StrEnum):
    """Why a gain is possible, and was not measured."""

    PLAN_ONLY = "plan only"
    GENERIC = "generic plan"
    NOT_RUN = "not run"
    TIMEOUT = "timeout"
    NO_ORACLE = "no oracle"
    LIMIT = "limit"
    NO_COUNT = "no count"
    POLICY = "policy"


@dataclass(frozen=True)
class Stake:
    """Times are over all calls of one statement.

    Attributes:
        gain_ms: What the oracle's plans save at the least, less what they lose for other values.
        culprits: The tables whose estimates the gain needs.
        uncorrected: Those of the culprits that a policy keeps from correction.
    """

    queries: Sequence[QueryResult]
    gain_ms: float
    cost_ms: float
    culprits: frozenset[str]
    uncorrected: frozenset[str]
    doubts: dict[str, set[Doubt]]

    @property
    def tables(self) -> set[str]:
        return {name for query in self.queries for name in query.tables}


def find_stakes(analysis: Analysis) -> list[Stake]:
    statements: dict[object, list[QueryResult]] = {}
    for query in analysis.results.measured:
        # Roles have ledger entries and policies of their own.
        statements.setdefault((query.ledger_key, query.role), []).append(query)
    return [_stake(queries, analysis) for queries in statements.values()]


def _stake(queries: list[QueryResult], analysis: Analysis) -> Stake:
    gains = [(query, _gain_ms(query, analysis)) for query in queries]
    winners = [query for query, ms in gains if ms > 0]
    gain_ms = sum(query.calls * ms for query, ms in gains)
    calls = sum(query.calls for query in queries)
    cost_ms = sum(query.calls * _planning_cost_ms(query) for query in queries)
    time_ms = sum(query.calls * query.arms[POSTGRES.name].total_ms for query in queries)

    if gain_ms <= cost_ms:
        gain_ms, winners = 0.0, []
        if analysis.results.has_guard and cost_ms > _TOLERATED_SHARE * time_ms:
            planned = min(calls, _CALLS_TO_HAND_BACK)
            cost_ms = cost_ms * planned / calls + (calls - planned) * _TIMING_MS

    doubts: dict[str, set[Doubt]] = {}
    for query in queries:
        if doubt := _doubt(query, analysis):
            for name in query.tables:
                doubts.setdefault(name, set()).add(doubt)
    return Stake(
        queries,
        gain_ms,
        cost_ms,
        frozenset(name for query in winners for name in query.misestimated),
        frozenset(n for query in winners for n in query.misestimated if n in query.uncorrected),
        doubts,
    )


def _planning_cost_ms(query: QueryResult) -> float:
    """Return what corrections add to one plan, by a fit to the published costs.

    They are twice PostgreSQL's own planning, and a fifth of it once the join search dominates.
    """
    planning_ms = query.arms[POSTGRES.name].median_planning_ms
    return min(0.1 + 2 * planning_ms, 5 + planning_ms / 5)


def _gain_ms(query: QueryResult, analysis: Analysis) -> float:
    """Return what the oracle saves a call beyond what the tables that are already enabled do."""
    best, now = query.arms.get(ORACLE.name), _present(query, analysis)
    if best is None or not best.execution_ms or best.plan.shape == now.plan.shape:
        return 0.0
    verdict = judge(best, now, analysis.noise)
    if verdict is Verdict.FASTER and query.misestimated:
        return max(min(now.execution_ms) - max(best.execution_ms), 0.0)
    if verdict is Verdict.SLOWER:
        return min(now.median_execution_ms - best.median_execution_ms, 0.0)
    return 0.0


def _present(query: QueryResult, analysis: Analysis) -> Measurement:
    """The guard keeps the quicker of the two planners."""
    baseline = query.arms[POSTGRES.name]
    ours = query.arms[analysis.ours.name] if analysis.ours else baseline
    return ours if judge(ours, baseline, analysis.noise) is Verdict.FASTER else baseline


def _doubt(query: QueryResult, analysis: Analysis) -> Doubt | None:
    now, best = _present(query, analysis), query.arms.get(ORACLE.name)
    known_ms = now.median_execution_ms if now.execution_ms else query.recorded_ms
    if (math.inf if known_ms is None else known_ms) <= _planning_cost_ms(query):
        return None
    if analysis.results.plan_only:
        return Doubt.PLAN_ONLY
    if query.not_run:
        return Doubt.GENERIC if query.not_run == NO_VALUES else Doubt.NOT_RUN
    if now.timed_out and (best is None or best.timed_out):
        return Doubt.TIMEOUT
    left = best or now
    if any(node.may_stop_early and node.removed_rows >= _LONG_SEARCH for node in left.plan.nodes):
        return Doubt.LIMIT
    errors = [node.q_error or 0 for node in left.plan.nodes]
    if best is None and query.true_rows is not None:
        errors.append(q_error(now.estimated_rows, query.true_rows))
    # An error that is left in the oracle's plan is one that it has no count for.
    if max(errors, default=0) >= _LARGE_Q_ERROR:
        return Doubt.NO_COUNT if best else Doubt.NO_ORACLE
    return None
