"""The progress bar and the summary on a terminal."""

import re
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from pg_quotsel.experiment.analysis import PERCENTILES, Analysis, ArmSummary, Comparison
from pg_quotsel.experiment.plans import Plan
from pg_quotsel.experiment.results import QueryResult, Results
from pg_quotsel.experiment.runner import Experiment
from pg_quotsel.experiment.wording import (
    conclusion,
    duration,
    noise,
    number,
    remarks,
    run_time,
    scope,
)

_QUERIES_LISTED = 3
_PROBLEMS_LISTED = 10


def plain(text: str, style: str = "") -> Text:
    """Return a user's text with nothing in it that rich or a terminal would act on."""
    return Text(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", text), style)


def say(console: Console, text: str = "", style: str = "") -> None:
    """Print without breaking lines, so that a path or a statement can be copied."""
    console.print(plain(text, style), soft_wrap=True)


def print_table(console: Console, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        table.add_column(plain(header), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    console.print()
    console.print(table)


def print_plan(console: Console, plan: Plan) -> None:
    for node in plan.nodes:
        actual = "" if node.actual_rows is None else f", actual {number(node.actual_rows)}"
        loops = f" × {node.loops:,}" if (node.loops or 0) > 1 else ""
        rows = f"(rows {number(node.estimated_rows)}{actual}{loops})"
        say(console, f"{'  ' * (node.depth + 1)}{node.operation}  {rows}")


def run_with_progress(experiment: Experiment) -> Results:
    """Run an experiment, with a bar and each failure on standard error."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # Drawing takes processor time from a server on the same machine.
    with Progress(*columns, console=console, refresh_per_second=2) as progress:
        task = progress.add_task("Measuring", total=experiment.results.workload_size)

        def advance(result: QueryResult) -> None:
            if result.error is not None:
                say(console, f"{result.origin}: {result.error}", "red")
            progress.advance(task)

        return experiment.run(advance)


def print_summary(console: Console, analysis: Analysis) -> None:
    results = analysis.results
    say(console, f"\n{results.title}: {scope(results)}", "bold")
    if analysis.arms[0].q_errors:
        rows = ([arm.name, *map(number, arm.q_errors.values())] for arm in analysis.arms)
        print_table(console, ["q-error", *PERCENTILES], rows)
    if results.measured:
        _print_times(console, analysis)
        for arm in analysis.rivals:
            _list_queries(console, f"Slower with {arm.name}", arm.regressions)
            _list_queries(console, f"Faster with {arm.name}", arm.wins)

    warnings = [f"{q.origin}: {warning}" for q in results.queries for warning in q.warnings]
    if len(warnings) > _PROBLEMS_LISTED:
        warnings[_PROBLEMS_LISTED:] = [f"The report has all {len(warnings):,} warnings."]
    if notes := remarks(analysis) + warnings:
        say(console, "\n" + "\n".join(notes), "yellow")


def _print_times(console: Console, analysis: Analysis) -> None:
    def cells(arm: ArmSummary) -> dict[str, str]:
        row = {"time": arm.name, "planning": duration(arm.planning_ms)}
        counts = {"new plans": len(arm.changed)}
        if not analysis.results.plan_only:
            row |= {"execution": duration(arm.execution_ms), "total": duration(arm.total_ms)}
            counts |= {"faster": len(arm.wins), "slower": len(arm.regressions)}
        if any(each.timeouts for each in analysis.arms):
            row["timeouts"] = str(arm.timeouts)
        return row | {name: "" if arm is analysis.arms[0] else str(n) for name, n in counts.items()}

    rows = [cells(arm) for arm in analysis.arms]
    print_table(console, list(rows[0]), (list(row.values()) for row in rows))
    say(console)
    for arm in analysis.rivals:
        say(console, conclusion(analysis, arm))
    if not analysis.results.plan_only:
        say(console, noise(analysis))


def _list_queries(console: Console, heading: str, comparisons: Sequence[Comparison]) -> None:
    if not comparisons:
        return
    shown = comparisons[:_QUERIES_LISTED]
    shown = [*shown, *(c for c in comparisons[_QUERIES_LISTED:] if c.is_severe)]
    say(console, f"\n{heading} ({len(shown)} of {len(comparisons):,}):", "bold")
    for c in shown:
        times = f"{run_time(c.baseline)} -> {run_time(c.measurement)}"
        say(console, f"  {c.query.origin}: {times}, {'new' if c.plan_changed else 'same'} plan")
