"""Writing an experiment's results into a folder: JSON, CSV and the report."""

import csv
import json
import os
import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.results import QueryResult
from pg_quotsel.experiment.report.analysis import Analysis, ArmSummary, Verdict
from pg_quotsel.experiment.report.notices import find_notices
from pg_quotsel.experiment.report.page import render_report
from pg_quotsel.experiment.report.steps import find_steps, switches
from pg_quotsel.experiment.report.tables import advise
from pg_quotsel.experiment.report.wording import bindings
from pg_quotsel.experiment.workload import injections

JSON_FORMAT = 1
_CSV_COLUMNS = (
    *("query", "origin", "arm", "true_rows", "estimated_rows", "q_error", "planning_ms"),
    *("execution_ms", "total_ms", "timed_out", "plan_changed", "verdict", "error", "text"),
    *("shape", "calls", "cause", "worst_node", "worst_q_error", "not_run", "bindings", "role"),
    "queryid",
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_folder(folder: Path) -> None:
    """Fail now, not after an hour of measuring, if the results could not be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InvalidInput(f"cannot write to {folder}: {nearest} is not a writable folder")


def write_results(analysis: Analysis, folder: Path) -> Path:
    """Return the report's path."""
    folder.mkdir(parents=True, exist_ok=True)
    _write_text(folder / "results.json", json.dumps(_document(analysis), allow_nan=False) + "\n")
    _write_csv(folder / "results.csv", _CSV_COLUMNS, _measurement_rows(analysis))
    if analysis.oracle:
        counts = (
            (query.number, shlex.join(count.aliases), count.rows, count.count_query)
            for query in analysis.results.measured
            for count in query.counts
        )
        _write_csv(folder / "counts.csv", (*injections.COLUMNS, "count_query"), counts)
    _write_text(folder / "report.html", render_report(analysis))
    return folder / "report.html"


def write_workload(analysis: Analysis, folder: Path) -> None:
    """Save the queries with their true counts, in the form that `read_tsv` reads."""
    rows = ((query.true_rows, query.text) for query in analysis.results.measured)
    _write_csv(folder / "workload.tsv", ("rows", "query"), rows, delimiter="\t")


def _write_text(path: Path, text: str) -> None:
    # The name of a workload's file need not be valid Unicode.
    path.write_text(text, encoding="utf-8", errors="replace")


def _write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], delimiter: str = ","
) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(header)
        writer.writerows([_inert(cell) for cell in row] for row in rows)


def _inert(cell: object) -> object:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _query_cells(query: QueryResult) -> dict[str, object]:
    names = ("origin", "text", "shape", "calls", "not_run", "role", "queryid")
    named = {name: getattr(query, name) for name in names}
    return {"query": query.number, "bindings": bindings(query), **named}


def _measurement_rows(analysis: Analysis) -> Iterator[list[object]]:
    rows: list[dict[str, object]] = [
        {**_query_cells(query), "error": query.error} for query in analysis.results.failed
    ]
    rows += [
        {
            **_query_cells(c.query),
            "arm": c.arm,
            "true_rows": c.query.true_rows,
            "estimated_rows": c.measurement.estimated_rows,
            "q_error": c.q_error and round(c.q_error, 4),
            "planning_ms": round(c.measurement.median_planning_ms, 3),
            "execution_ms": round(c.measurement.median_execution_ms, 3) or None,
            "total_ms": round(c.measurement.total_ms, 3),
            "timed_out": c.measurement.timed_out,
            "plan_changed": c.plan_changed,
            "verdict": c.verdict if arm is not analysis.arms[0] else None,
            "cause": c.cause if c.verdict in (Verdict.FASTER, Verdict.SLOWER) else None,
            "worst_node": c.measurement.plan.worst_node and c.measurement.plan.worst_node.operation,
            "worst_q_error": c.worst_q_error and round(c.worst_q_error, 4),
        }
        for arm in analysis.arms
        for c in arm.comparisons
    ]
    for row in sorted(rows, key=lambda row: int(str(row["query"]))):
        yield [row.get(column) for column in _CSV_COLUMNS]


def _document(analysis: Analysis) -> dict[str, object]:
    def summary(arm: ArmSummary) -> dict[str, object]:
        lists = ("changed", "wins", "regressions", "severe")
        return {
            "q_errors": arm.q_errors,
            "planning_ms": arm.planning_ms,
            "execution_ms": arm.execution_ms,
            "saved_ms": arm.saved_ms,
            "margin_ms": arm.margin_ms,
            "verdict": arm.verdict,
            "share_of_oracle": analysis.share_of_oracle(arm),
            "timeouts": arm.timeouts,
            **{name: [c.query.number for c in getattr(arm, name)] for name in lists},
        }

    tables, calls, results = advise(analysis), switches(analysis), asdict(analysis.results)
    for query in results["queries"]:
        query["set_statement"] = calls.get(query["number"])
    figures = ("gain_ms", "cost_ms", "withheld_ms", "doubts")
    return {
        "format": JSON_FORMAT,
        "noise": analysis.noise,
        "summary": {arm.name: summary(arm) for arm in analysis.arms},
        "advice": {table.name: table.advice for table in tables},
        "tables": {t.name: {name: getattr(t, name) for name in figures} for t in tables},
        "steps": [asdict(step) for step in find_steps(analysis, tables)],
        "notices": find_notices(analysis, tables),
        **results,
    }
