"""An experiment from start to end, as the commands and the benchmarks run it."""

from collections.abc import Callable
from pathlib import Path

from rich.console import Console

from pg_quotsel.deploy.signals import signals_deferred
from pg_quotsel.experiment.measure.runner import Design, Experiment
from pg_quotsel.experiment.measure.session import Connect
from pg_quotsel.experiment.report.analysis import Analysis, analyze
from pg_quotsel.experiment.report.export import write_results, write_workload
from pg_quotsel.experiment.report.terminal import (
    print_notices,
    print_summary,
    run_with_progress,
    say,
)
from pg_quotsel.experiment.workload import Workload


def run_and_report(
    connect: Connect,
    title: str,
    workload: Workload,
    design: Design,
    folder: Path,
    summarize: Callable[[Console, Analysis], None] = print_summary,
) -> Analysis:
    """Measure, write the files and print the summary. After Ctrl-C, do so for what is finished."""
    with Experiment(connect, title, workload, design) as experiment:
        try:
            run_with_progress(experiment)
        finally:
            # An impatient second Ctrl-C must not lose what the first one keeps.
            with signals_deferred():
                analysis = analyze(experiment.results)
                report = write_results(analysis, folder)
                if all(query.file is None and not query.values for query in workload.queries):
                    write_workload(analysis, folder)
            console = Console()
            summarize(console, analysis)
            print_notices(console, analysis)
            say(console, f"\nReport: {report}")
    return analysis
