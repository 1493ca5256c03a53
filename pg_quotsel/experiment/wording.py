"""The numbers and sentences that the terminal summary and the report share."""

from collections.abc import Iterable

from pg_quotsel.experiment.analysis import Analysis, ArmSummary, Verdict
from pg_quotsel.experiment.results import Fact, Measurement, Results

# Below this quotient a repair is rounding.
_NOTABLE_REPAIR = 1.005


def number(value: float | None) -> str:
    """Write three significant digits, or all that come before the point."""
    if value is None:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(milliseconds: float) -> str:
    if abs(milliseconds) >= 1000:
        return f"{number(milliseconds / 1000)} s"
    return f"{number(milliseconds)} ms"


def run_time(measurement: Measurement) -> str:
    return "over " * measurement.timed_out + duration(measurement.total_ms)


def plural(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def scope(results: Results) -> str:
    """Say how much was measured, and how."""
    queries = plural(len(results.measured), "query", "queries")
    how = (
        "planned and not run" if results.plan_only else f"timed {results.repeats} times in each arm"
    )
    failed = f"; {len(results.failed):,} failed" if results.failed else ""
    stopped = f" Stopped after {len(results.queries):,} of {results.workload_size:,}: "
    return f"{queries}, {how}{failed}." + (
        f"{stopped}{results.stopped}." if results.stopped else ""
    )


def conclusion(analysis: Analysis, arm: ArmSummary) -> str:
    """Say in a sentence what an arm did to the whole workload."""
    if arm.verdict is Verdict.NOT_RUN:
        return f"{arm.name} changes {len(arm.changed):,} of {plural(len(arm.comparisons), 'plan')}."
    difference = f"{duration(abs(arm.saved_ms))} ± {duration(arm.margin_ms)}"
    if arm.verdict is Verdict.WITHIN_NOISE:
        return f"{arm.name} is within the noise of postgres: they differ by {difference}."
    percent = abs(arm.saved_ms) / analysis.arms[0].total_ms
    sentence = f"{arm.name} is {arm.verdict} than postgres by {difference} ({percent:.0%})"
    share = analysis.share_of_oracle(arm)
    if share is not None and arm is not analysis.oracle and arm.verdict is Verdict.FASTER:
        sentence += f", which is {share:.0%} of the oracle's win"
    return f"{sentence}."


def noise(analysis: Analysis) -> str:
    return f"Noise: 95% of successive runs differ by a factor of at most {analysis.noise:.2f}."


def remarks(analysis: Analysis) -> list[str]:
    """Return what a reader must know before trusting the figures."""
    results = analysis.results
    notes = list(results.notes)
    if unknown := sum(query.true_rows is None for query in results.measured):
        remedy = " Give counts in a .tsv, or run the queries." * results.plan_only
        notes.append(
            f"No true count, so no q-error, for {plural(unknown, 'query', 'queries')}.{remedy}"
        )
    if any(arm.timeouts for arm in analysis.arms):
        notes.append(
            f"A query that timed out counts as {number(results.timeout_s)} s, "
            "so its arm's total is a lower bound."
        )
    return notes


def repaired_facts(facts: Iterable[Fact]) -> list[Fact]:
    """Return the facts that the repair moved, furthest first."""
    moved = [fact for fact in facts if fact.quotient > _NOTABLE_REPAIR]
    return sorted(moved, key=lambda fact: -fact.quotient)
