"""Run a recording's estimates again as plain Python, with no server, and show their facts."""

import argparse
from pathlib import Path

from pg_quotsel.errors import InvalidInput
from pg_quotsel.estimator import replay
from pg_quotsel.experiment.workload.textfile import printable, read_lines
from pg_quotsel.solvers.methods import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="from `pg-quotsel record` or quotsel.record()")
    parser.add_argument("--method", choices=[*METHODS, "none"], help="in place of the recorded one")


def _figure(answer: replay.Answer) -> str:
    return "nothing" if answer.estimate is None else f"{answer.estimate:.6g}"


def _show(request: replay.Request, method: str) -> None:
    try:
        answer = request.replay(method=method)
    except (ArithmeticError, LookupError, ValueError) as error:
        raise InvalidInput(f"the estimator fails on this request: {error!r}") from error
    print(f"  {request.kind}: {_figure(answer)}, recorded as {_figure(request.recorded)}")
    for conjunct, source, given, repaired, _ in answer.facts:
        print(f"    {conjunct:>8b}  {source:<21} given {given:<11.4g} repaired {repaired:.4g}")


def run(arguments: argparse.Namespace) -> int:
    queries = list(replay.read(read_lines(arguments.file)))
    if not queries:
        raise InvalidInput(f"{arguments.file} has no query")
    for query in queries:
        print(printable(query.text))
        if not query.requests:
            print("  The planner asked nothing. quotsel.explain() says why.")
        for request in query.requests:
            _show(request, arguments.method or request.fields["method"])
    return 0
