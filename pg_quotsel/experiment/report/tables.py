"""Which of a workload's tables are worth enabling."""

from dataclasses import dataclass
from enum import StrEnum

from pg_quotsel.experiment.report.analysis import Analysis, ArmSummary, Verdict
from pg_quotsel.experiment.report.stakes import FIRST_PLAN_MS, Doubt, Stake, find_stakes


class Advice(StrEnum):
    ENABLE = "enable"
    ANALYZE = "analyze"
    POLICY = "blocked by a policy"
    DISABLE = "disable"
    NOT_MEASURED = "not measured"
    KEEP = "keep enabled"
    NO_GAIN = "enabled, with no gain here"
    LEAVE = "leave as it is"


@dataclass(frozen=True)
class Table:
    """The figures are of all statements that read it, so a join counts for each of its tables.

    Attributes:
        arm: pg_quotsel's, if the table is enabled.
        gain_ms: Otherwise the oracle's gain in which it has a part, if a role can get that.
        cost_ms: And the planning that enabling it would add.
        withheld_ms: The oracle's gain that its policy keeps from a role.
        doubts: Why a gain may have gone unmeasured.
    """

    name: str
    advice: Advice
    statements: int
    calls: int
    worst_q_error: float | None
    arm: ArmSummary | None
    gain_ms: float | None
    cost_ms: float | None
    withheld_ms: float
    doubts: list[Doubt]


def advise(analysis: Analysis) -> list[Table]:
    """Return the tables that call for action first, and then by the time at stake."""
    stakes: dict[str, list[Stake]] = {}
    for stake in find_stakes(analysis):
        for name in stake.tables:
            stakes.setdefault(name, []).append(stake)
    return sorted(
        (_judge(name, each, analysis) for name, each in stakes.items()),
        key=lambda t: (
            list(Advice).index(t.advice),
            -(t.arm.saved_ms if t.arm else t.gain_ms or 0),
            t.name,
        ),
    )


def _judge(name: str, stakes: list[Stake], analysis: Analysis) -> Table:
    queries = [query for query in analysis.results.measured if name in query.tables]
    part, is_enabled = analysis.of_queries(queries), analysis.results.enabled[name]
    gain_ms = sum(s.gain_ms for s in stakes if name in s.culprits and not s.uncorrected)
    withheld_ms = sum(s.gain_ms for s in stakes if name in s.uncorrected)
    cost_ms = FIRST_PLAN_MS + sum(s.cost_ms for s in stakes)
    doubts = {doubt for s in stakes for doubt in s.doubts.get(name, ())}
    if any(s.uncorrected and name in s.culprits - s.uncorrected for s in stakes):
        doubts.add(Doubt.POLICY)

    is_withheld = all(name in query.uncorrected for query in queries)
    if is_enabled:
        advice = Advice.POLICY if is_withheld else _judge_enabled(part.ours)
    elif gain_ms > cost_ms:
        advice = Advice.ANALYZE if name in analysis.results.unanalyzed else Advice.ENABLE
    elif (withheld_ms and gain_ms + withheld_ms > cost_ms) or (doubts and is_withheld):
        advice = Advice.POLICY
    elif doubts and name not in analysis.results.unanalyzed:
        advice = Advice.NOT_MEASURED
    else:
        advice = Advice.LEAVE

    q_errors = [q for c in part.arms[0].comparisons for q in (c.q_error, c.worst_q_error) if q]
    is_weighed = not is_enabled and part.oracle is not None and part.was_run
    return Table(
        name=name,
        advice=advice,
        statements=len({query.statement for query in queries}),
        calls=sum(query.calls for query in queries),
        worst_q_error=max(q_errors, default=None),
        arm=part.ours if is_enabled else None,
        gain_ms=gain_ms if is_weighed else None,
        cost_ms=cost_ms if is_weighed else None,
        withheld_ms=withheld_ms,
        doubts=[doubt for doubt in Doubt if doubt in doubts and advice is Advice.NOT_MEASURED],
    )


def _judge_enabled(ours: ArmSummary | None) -> Advice:
    if ours and ours.verdict is Verdict.SLOWER and not ours.only_planned:
        return Advice.DISABLE
    if ours and ours.verdict is Verdict.WITHIN_NOISE and not ours.wins:
        return Advice.NO_GAIN
    return Advice.KEEP
