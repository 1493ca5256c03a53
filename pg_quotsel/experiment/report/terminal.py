"""The progress bar and the summary on a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from pg_quotsel.experiment.measure.plans import Plan
from pg_quotsel.experiment.measure.results import Results
from pg_quotsel.experiment.measure.runner import Experiment
from pg_quotsel.experiment.report import wording
from pg_quotsel.experiment.report.analysis import (
    PERCENTILES,
    Analysis,
    ArmSummary,
    Samples,
    by_statement,
)
from pg_quotsel.experiment.report.notices import failures, find_notices
from pg_quotsel.experiment.report.steps import find_steps
from pg_quotsel.experiment.report.tables import advise
from pg_quotsel.experiment.report.wording import duration, number, plural
from pg_quotsel.experiment.workload.textfile import printable

_QUERIES_LISTED = 3
_PROBLEMS_LISTED = 30
_TABLES_LISTED = 10
_SQL_WIDTH = 150


def plain(text: str, style: str = "") -> Text:
    """Return a user's text with nothing in it that rich or a terminal would act on."""
    return Text(printable(text), style)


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


def print_q_errors(console: Console, analysis: Analysis) -> None:
    rows = ([arm.name, *map(number, arm.q_errors.values())] for arm in analysis.arms)
    print_table(console, ["q-error", *PERCENTILES], rows)


def print_plan(console: Console, plan: Plan) -> None:
    for node in plan.nodes:
        actual = "" if node.actual_rows is None else f", actual {number(node.actual_rows)}"
        loops = f" × {node.loops:,}" if (node.loops or 0) > 1 else ""
        rows = f"(rows {number(node.estimated_rows)}{actual}{loops})"
        say(console, f"{'  ' * (node.depth + 1)}{node.operation}  {rows}")


def run_with_progress(experiment: Experiment) -> Results:
    """Run an experiment. A terminal gets a bar on standard error, which is then erased."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # Drawing takes processor time from a server on the same machine.
    with Progress(
        *columns,
        console=console,
        refresh_per_second=2,
        transient=True,
        disable=not console.is_terminal,
    ) as progress:
        task = progress.add_task("Measuring", total=experiment.results.workload_size)
        return experiment.run(lambda result: progress.advance(task))


def print_summary(console: Console, analysis: Analysis) -> None:
    """Print the result and what to do, then the evidence."""
    results = analysis.results
    say(console, f"{results.title}: {wording.scope(results)}")
    if results.measured:
        for arm in analysis.rivals:
            say(console, f"\n{wording.conclusion(analysis, arm)}", "bold")
            say(console, wording.breakdown(analysis, arm))
        _print_advice(console, analysis)
        for arm in analysis.active:
            if arm is not analysis.oracle or len(analysis.active) == 1:
                _list_changes(console, arm)
        _print_times(console, analysis)
    if analysis.arms[0].q_errors:
        print_q_errors(console, analysis)


def print_notices(console: Console, analysis: Analysis) -> None:
    """Print the notices, and then the failures on standard error."""
    _print_list(console, "Notices", find_notices(analysis, advise(analysis)), "yellow")
    _print_list(Console(stderr=True), "Failed", failures(analysis.results), "red")


def _print_list(console: Console, heading: str, lines: list[str], style: str) -> None:
    if len(lines) > _PROBLEMS_LISTED:
        lines = [*lines[:_PROBLEMS_LISTED], f"The report has all {len(lines):,}."]
    if lines:
        say(console, f"\n{heading}:", "bold")
        say(console, "\n".join(f"- {line}" for line in lines), style)


def _list_changes(console: Console, arm: ArmSummary) -> None:
    lists = {
        f"Faster with {arm.name}": arm.wins,
        f"Slower with {arm.name}": arm.regressions,
        f"New plans with {arm.name}, not run": [c for c in arm.only_planned if c.plan_changed],
    }
    for heading, comparisons in lists.items():
        statements = by_statement(comparisons)
        shown = [s for rank, s in enumerate(statements) if rank < _QUERIES_LISTED or s.is_severe]
        if shown:
            say(console, f"\n{heading} ({len(shown)} of {len(statements):,}):", "bold")
        for samples in shown:
            _print_statement(console, samples)


def _print_statement(console: Console, samples: Samples) -> None:
    first = samples.first
    parts = [plural(samples.calls, "call")] if first.query.shape else []
    if first.measurement.execution_ms:
        parts += [" -> ".join(wording.call_times(samples)), first.cause]
    else:
        parts.append("new plan")
    if first.query.queryid is not None:
        parts.append(f"queryid {first.query.queryid}")
    say(console, f"  {first.query.origin}: {', '.join(parts)}")
    say(console, f"    {wording.one_line(first.query.text, _SQL_WIDTH)}", "dim")
    if (node := first.baseline.plan.worst_node) and wording.is_notable(node):
        say(console, f"    postgres's worst node: {node.operation}, {wording.misestimate(node)}")


def _print_advice(console: Console, analysis: Analysis) -> None:
    tables = advise(analysis)
    say(console, "\nWhat to do:", "bold")
    for step in find_steps(analysis, tables):
        say(console, "\n    ".join([f"- {step.text}", *step.sql]))
    rows = [
        [t.name, t.advice, f"{t.calls:,}", number(t.worst_q_error), wording.stake(t)]
        for t in tables[:_TABLES_LISTED]
    ]
    if rows:
        print_table(console, ["table", "advice", "calls", "worst q-error", "time"], rows)


def _print_times(console: Console, analysis: Analysis) -> None:
    def cells(arm: ArmSummary) -> dict[str, str]:
        row = {"time": arm.name, "planning": duration(arm.planning_ms)}
        lists = {"new plans": arm.changed}
        if analysis.was_run:
            row |= {"execution": duration(arm.execution_ms), "total": duration(arm.total_ms)}
            lists |= {"faster": arm.wins, "slower": arm.regressions}
        if any(each.timeouts for each in analysis.arms):
            row["timeouts"] = str(arm.timeouts)
        is_rival = arm is not analysis.arms[0]
        return row | {name: str(len(by_statement(each))) * is_rival for name, each in lists.items()}

    rows = [cells(arm) for arm in analysis.arms]
    print_table(console, list(rows[0]), (list(row.values()) for row in rows))
    if analysis.was_run:
        say(console, f"\n{wording.noise(analysis)}")
