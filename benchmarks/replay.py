"""Replay recorded benchmarks with no server, as they are and with some constants changed.

Set QUOTSEL_RECORDING=FILE while accuracy, drift, stream, differential or tpc runs, to record it.
The hook does not run here, so a query is scored only if its planned rows follow from one answer.
"""

import argparse
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.workloads import percentiles, print_row
from pg_quotsel.estimator import recording, replay
from pg_quotsel.estimator.answers import estimator
from pg_quotsel.estimator.replay import Answer, Request
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.experiment.workload import q_error
from pg_quotsel.solvers.methods import NONE_NEEDED

Scan = dict[str, Any]


class Outcome(NamedTuple):
    """One query's replay."""

    error: float | None  # its q-error, if its true rows are known
    fails: bool  # by the rule of benchmarks.differential, or of its case
    has_changed: bool  # is any answer a tenth away from the recorded one?
    was_repaired: bool
    seconds: float


def _live_rows(scan: Scan) -> float:
    """As the hook has them: see live_rows() in planner_hook/scan/estimate.c."""
    rows = scan["survivors"] + sum(group["rows"] for group in scan["recent"])
    is_near = scan["survivors"] < 0 or 0.8 < rows / max(scan["tuples"], 1) < 1.25
    return float(scan["tuples"] if is_near else rows)


def _readings(request: Request, scans: list[Scan], answer: Answer) -> list[float]:
    """Return each number of rows that the planner might take from an answer."""
    if answer.figures:
        groups, *shares = answer.figures
        return [groups, *(groups * part for share in shares for part in (share, 1 - share))]
    if request.kind == "scan":
        return [_live_rows(scans[0]) * answer.selectivity()]
    rows = [scan["selectivity"] * _live_rows(scan) for scan in scans]
    inner, matched = math.prod(rows) * answer.selectivity(), rows[0] * answer.matches
    return [inner, matched, rows[0] - matched, inner + rows[0] - matched]


class Recorded:
    """A query, and which reading of which answer its planned rows are."""

    def __init__(self, query: replay.Query) -> None:
        self.text, self.requests, self.rows = query.text, query.requests, query.notes["rows"]
        self.packed = [request.pack() for request in self.requests]
        self.answers = [request.recorded for request in self.requests]
        self.source: tuple[int, int] | None = None
        for number, (request, answer) in enumerate(zip(self.requests, self.answers, strict=True)):
            for place, rows in enumerate(_readings(request, request.fields["scans"], answer)):
                if abs(max(rows, 1) - self.rows["planned"]) <= 0.51 + 0.01 * rows:
                    self.source = number, place
                    break

    def replay(self, method: str | None) -> Outcome:
        planned, has_changed, was_repaired, seconds = self.rows["planned"], False, False, 0.0
        scales: dict[tuple[int, str], float] = {}
        for number, (request, before) in enumerate(zip(self.requests, self.answers, strict=True)):
            scans, data = request.fields["scans"], self.packed[number]
            # A join is told each of its scans' estimates.
            if scales and request.kind != "scan":
                scans = [_scaled(scan, scales) for scan in scans]
                data = request.pack(scans=scans)
            start = time.perf_counter()
            reply = estimator().answer(method or request.fields["method"], data)
            seconds += time.perf_counter() - start
            answer = replay.as_answer(recording.describe_answer(reply))

            ratio = answer.estimate / before.estimate if answer.estimate and before.estimate else 1
            if request.kind == "scan" and abs(ratio - 1) > 1e-3:
                scales[scans[0]["synopsis"], scans[0]["passes"]] = ratio
            has_changed |= not 1 / 1.1 < ratio < 1.1
            was_repaired |= answer.algorithm not in ("", NONE_NEEDED)
            if self.source and self.source[0] == number:
                place = self.source[1]
                was = _readings(request, request.fields["scans"], before)[place]
                now = _readings(request, scans, answer)[place]
                planned = max(planned + round(now) - round(was), 1)

        error = q_error(planned, self.rows["true"]) if "true" in self.rows else None
        allowed = self.rows.get("within", math.inf)
        if "postgres" in self.rows:
            allowed = max(3, 2 * q_error(self.rows["postgres"], self.rows["true"]))
        return Outcome(error, (error or 1) > allowed, has_changed, was_repaired, seconds)


def _scaled(scan: Scan, scales: dict[tuple[int, str], float]) -> Scan:
    share = scan["selectivity"] * scales.get((scan["synopsis"], scan["passes"]), 1)
    return scan | {"selectivity": max(share, 1 / max(_live_rows(scan), 1))}


def load(paths: list[Path]) -> dict[str, list[Recorded]]:
    workloads = defaultdict(list)
    for path in paths:
        with path.open() as lines:
            for query in replay.read(lines):
                workloads[query.notes["workload"]].append(Recorded(query))
    return workloads


@contextmanager
def changed(assignments: str) -> Iterator[str | None]:
    """Apply NAME=VALUE,... to the constants. Yield the value of `method`, if that is among them."""
    before = dict(vars(tuning))
    values = dict(pair.split("=") for pair in assignments.split(",") if pair)
    method = values.pop("method", None)
    vars(tuning).update({name: type(before[name])(value) for name, value in values.items()})
    estimator().reset()
    yield method
    vars(tuning).update(before)


def report(name: str, outcomes: list[Outcome]) -> None:
    errors = [outcome.error for outcome in outcomes if outcome.error]
    print_row(
        name,
        len(outcomes),
        sum(outcome.has_changed for outcome in outcomes),
        f"{np.mean([outcome.was_repaired for outcome in outcomes]):.0%}",
        f"{np.exp(np.mean(np.log(errors))):.4f}" if errors else "",
        percentiles(errors) if errors else "",
        sum(outcome.fails for outcome in outcomes),
        f"{1e6 * np.mean([outcome.seconds for outcome in outcomes]):.0f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument(
        "--try",
        dest="changes",
        action="append",
        default=[],
        metavar="NAME=VALUE,...",
        help="also replay with these constants of estimator/tuning.py, or with this `method`",
    )
    options = parser.parse_args()
    workloads = load(options.files)
    for assignments in ("", *options.changes):
        print(assignments or "As it stands")
        print_row("workload", "queries", "changed", "repaired", "mean", "q-error", "fail", "µs")
        with changed(assignments) as method:
            for name, queries in workloads.items():
                report(name, [query.replay(method) for query in queries])


if __name__ == "__main__":
    main()
