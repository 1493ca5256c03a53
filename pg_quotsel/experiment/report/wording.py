"""The numbers and sentences that the terminal summary and the report share."""

from collections.abc import Iterable, Sequence

from pg_quotsel.experiment.measure.plans import Node
from pg_quotsel.experiment.measure.results import Fact, Measurement, QueryResult, Results
from pg_quotsel.experiment.report.analysis import (
    Analysis,
    ArmSummary,
    Samples,
    Verdict,
    by_statement,
)
from pg_quotsel.experiment.report.tables import Table

# Below this quotient a repair is rounding.
_NOTABLE_REPAIR = 1.005
_NOTABLE_Q_ERROR = 2
_NAMES_LISTED = 8


def number(value: float | None) -> str:
    """Write three significant digits, or all that come before the point."""
    if value is None:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(milliseconds: float) -> str:
    for least, size, unit in ((36e6, 36e5, "h"), (6e5, 6e4, "min"), (1000, 1000, "s")):
        if abs(milliseconds) >= least:
            return f"{number(milliseconds / size)} {unit}"
    return f"{number(milliseconds)} ms"


def run_time(measurement: Measurement) -> str:
    return "over " * measurement.timed_out + duration(measurement.total_ms)


def call_times(samples: Samples) -> tuple[str, str]:
    """Return a call's mean time with postgres, and with the other arm."""
    before = any(c.baseline.timed_out for c in samples.comparisons)
    after = any(c.measurement.timed_out for c in samples.comparisons)
    return "over " * before + duration(samples.baseline_ms), "over " * after + duration(
        samples.arm_ms
    )


def plural(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def listed(names: Sequence[str]) -> str:
    if len(names) > _NAMES_LISTED:
        names = [*names[: _NAMES_LISTED - 1], f"{len(names) - _NAMES_LISTED + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def more_or_less(milliseconds: float) -> str:
    return f"{duration(abs(milliseconds))} {'less' if milliseconds < 0 else 'more'}"


def one_line(query: str, width: int, gap: str = " … ") -> str:
    """Shorten a query in its middle, since its filters say more than its columns."""
    text = " ".join(query.split())
    head = width // 3
    return text if len(text) <= width else text[:head] + gap + text[head + len(gap) - width :]


def bindings(query: QueryResult) -> str:
    values = (f"${n} = {value}" for n, value in enumerate(query.values or (), start=1))
    return ", ".join([*values, *(f"{name} = {value}" for name, value in query.settings.items())])


def is_notable(node: Node) -> bool:
    return (node.q_error or 0) >= _NOTABLE_Q_ERROR


def misestimate(node: Node) -> str:
    return f"{plural(round(node.estimated_rows), 'row')} expected, {number(node.actual_rows)} found"


def extent(queries: Sequence[QueryResult]) -> str:
    statements = len({query.statement for query in queries})
    if not any(query.shape for query in queries):
        return plural(statements, "query", "queries")
    calls = plural(sum(query.calls for query in queries), "call")
    return f"{plural(statements, 'statement')} with {calls}"


def scope(results: Results) -> str:
    """Say how much was measured, and how."""
    queries, run = extent(results.measured), [q for q in results.measured if not q.not_run]
    how = f"timed {results.repeats} times in each arm"
    if results.plan_only or not run:
        how = "planned and not run"
    elif any(query.shape for query in run):
        how = f"of which {plural(len(run), 'sample')} {'was' if len(run) == 1 else 'were'} {how}"
    failed = f"; {len(results.failed):,} failed" if results.failed else ""
    stopped = f" Stopped after {len(results.queries):,} of {results.workload_size:,}: "
    return f"{queries}, {how}{failed}." + (
        f"{stopped}{results.stopped}." if results.stopped else ""
    )


def conclusion(analysis: Analysis, arm: ArmSummary) -> str:
    """Say in a sentence what an arm did to the whole workload."""
    if analysis.is_idle(arm):
        return f"{arm.name} plans as postgres does, since none of the tables is enabled."
    if arm.verdict is Verdict.NOT_RUN:
        return f"{arm.name} changes {len(arm.changed):,} of {plural(len(arm.comparisons), 'plan')}."
    difference = f"{duration(abs(arm.saved_ms))} ± {duration(arm.margin_ms)}"
    if arm.verdict is Verdict.WITHIN_NOISE:
        sentence = f"{arm.name} is within the noise of postgres: they differ by {difference}."
        if wins := len(by_statement(arm.wins)):
            sentence += f" But it makes {plural(wins, 'query', 'queries')} faster in every run."
        return sentence
    before = analysis.arms[0].total_ms
    sentence = (
        f"{arm.name} is {arm.verdict} than postgres by {difference} "
        f"({abs(arm.saved_ms) / before:.0%} of {duration(before)})"
    )
    share = analysis.share_of_oracle(arm)
    if share is not None and arm is not analysis.oracle and arm.verdict is Verdict.FASTER:
        sentence += f", which is {share:.0%} of the oracle's win"
    return f"{sentence}."


def outcome(analysis: Analysis) -> str:
    """Say in a few words how the first arm after postgres did."""
    before, after = analysis.arms[0].total_ms, analysis.arms[1].total_ms
    verdict = analysis.arms[1].verdict
    if verdict not in (Verdict.FASTER, Verdict.SLOWER):
        return verdict
    quotient = max(before, after) / min(before, after)
    return (
        f"{quotient:.1f}× {verdict}"
        if quotient >= 1.5
        else f"{abs(after / before - 1):.0%} {verdict}"
    )


def breakdown(analysis: Analysis, arm: ArmSummary) -> str:
    """Tell the cost of planning from what the plans do, and cover what was only planned."""
    if arm is analysis.oracle and arm.verdict is Verdict.NOT_RUN:
        return "It has no counts for statements that are not run."
    if arm is analysis.oracle:
        return "It plans with true row counts, and shows what better estimates could win."
    if analysis.is_idle(arm):
        return "So its times show only the noise."
    baseline = analysis.arms[0]
    planning = more_or_less(arm.planning_ms - baseline.planning_ms)
    if arm.verdict is Verdict.NOT_RUN:
        return f"Planning takes {planning}. Only a run can show what the plans gain or lose."
    execution = more_or_less(arm.execution_ms - baseline.execution_ms)
    text = f"Execution takes {execution}, and planning {planning}."
    if rest := arm.only_planned:
        changed = len({c.query.statement for c in rest if c.plan_changed})
        added = more_or_less(sum(c.query.calls * c.added_planning_ms for c in rest))
        text += (
            f" That leaves out what was only planned, {extent([c.query for c in rest])}: "
            f"{plural(changed, 'new plan')}, and {added} planning."
        )
    return text


def under_policy(roles: Sequence[str], tables: Sequence[str]) -> str:
    subject = "The role {} gets" if len(roles) == 1 else "The roles {} get"
    return (
        f"{subject.format(listed(roles))} no correction on {listed(tables)}, because a row-level "
        "security policy applies."
    )


def stake(table: Table) -> str:
    if table.withheld_ms and not table.gain_ms:
        return f"oracle: {duration(table.withheld_ms)} less"
    if table.gain_ms is not None and table.cost_ms is not None and not table.doubts:
        return f"gain {duration(table.gain_ms)}, cost {duration(round(table.cost_ms))}"
    if table.arm is None or table.arm.verdict is Verdict.NOT_RUN:
        return "–"
    if table.arm.verdict is Verdict.WITHIN_NOISE:
        return f"{table.arm.name}: within noise"
    return f"{table.arm.name}: {more_or_less(-table.arm.saved_ms)}"


def noise(analysis: Analysis) -> str:
    return f"Noise: 95% of successive runs differ by a factor of at most {analysis.noise:.2f}."


def repaired_facts(facts: Iterable[Fact]) -> list[Fact]:
    """Return the facts that the repair moved, furthest first."""
    moved = [fact for fact in facts if fact.quotient > _NOTABLE_REPAIR]
    return sorted(moved, key=lambda fact: -fact.quotient)
