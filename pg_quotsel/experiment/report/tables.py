"""Which of a workload's tables are worth enabling."""

from dataclasses import dataclass
from enum import StrEnum
from itertools import starmap, zip_longest

from pg_quotsel.experiment.measure.arms import METHODS, QUOTSEL
from pg_quotsel.experiment.report.analysis import Analysis, ArmSummary, Comparison, Verdict

# A plan seldom changes for a smaller error.
_LARGE_Q_ERROR = 10
# A scan under a LIMIT that passes over this many rows takes milliseconds to start.
_LONG_SEARCH = 10_000


class Advice(StrEnum):
    ENABLE = "enable"
    DISABLE = "disable"
    KEEP = "keep enabled"
    NO_GAIN = "enabled, with no gain here"
    LEAVE = "leave as it is"


@dataclass(frozen=True)
class Table:
    """The figures are of all statements that read it, so a join counts for each of its tables.

    `arm` is pg_quotsel's if it is enabled, or else the oracle's, which shows what could be won.
    """

    name: str
    advice: Advice
    statements: int
    calls: int
    worst_q_error: float | None
    arm: ArmSummary | None


def advise(analysis: Analysis) -> list[Table]:
    """Return the tables that call for action first, and then by the time at stake."""
    names = {name for query in analysis.results.measured for name in query.tables}
    return sorted(
        (_judge(name, analysis) for name in names),
        key=lambda t: (list(Advice).index(t.advice), -(t.arm.saved_ms if t.arm else 0), t.name),
    )


def _judge(name: str, analysis: Analysis) -> Table:
    part = analysis.of_queries([q for q in analysis.results.measured if name in q.tables])
    ours = next((arm for arm in part.rivals if arm.name in (QUOTSEL.name, *METHODS)), None)
    baseline = part.arms[0]
    q_errors = [q for c in baseline.comparisons for q in (c.q_error, c.worst_q_error) if q]
    worst = max(q_errors, default=None)

    if analysis.results.enabled[name]:
        arm, advice = ours, Advice.KEEP
        if arm and arm.verdict is Verdict.SLOWER and not arm.only_planned:
            advice = Advice.DISABLE
        elif arm and arm.verdict is Verdict.WITHIN_NOISE and not arm.wins:
            advice = Advice.NO_GAIN
    else:
        arm = part.oracle
        # Without a run, or after a timeout, only enabling it shows whether plans change.
        unknown = worst is None or baseline.timeouts
        with_oracle = zip_longest(baseline.comparisons, arm.comparisons if arm else ())
        promising = any(starmap(_could_gain, with_oracle))
        advice = Advice.ENABLE if promising or unknown else Advice.LEAVE
    queries = part.results.measured
    statements = len({query.statement for query in queries})
    return Table(name, advice, statements, sum(query.calls for query in queries), worst, arm)


def _could_gain(plain: Comparison, best: Comparison | None) -> bool:
    """`best` is the same query with the oracle, if that ran."""
    nodes = plain.baseline.plan.nodes
    if any(node.may_stop_early and node.removed_rows >= _LONG_SEARCH for node in nodes):
        return True
    is_wrong = max(plain.q_error or 0, plain.worst_q_error or 0) >= _LARGE_Q_ERROR
    if best is None:
        return is_wrong
    # An error that is left in the oracle's plan is one that it has no count for.
    undecided = best.plan_changed or (best.worst_q_error or 0) >= _LARGE_Q_ERROR
    return (best.verdict is Verdict.FASTER and best.plan_changed) or (is_wrong and undecided)
