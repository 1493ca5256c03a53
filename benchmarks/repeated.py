"""Run each analytic query a hundred times, and follow its time over PostgreSQL's.

The data and the queries are those of `benchmarks.tpc`. A time is the client's, so it includes
planning and any trial. PostgreSQL's calls come between ours, since the machine's speed varies.
"""

import argparse
import contextlib
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psycopg

from benchmarks import tpc
from benchmarks.workloads import Connection, print_row, server
from pg_quotsel.cli.options import add_settings

# The calls of each point of the curve. PostgreSQL gets one call after each, and more in the last.
WINDOWS = ((1, 1), (2, 10), (11, 20), (21, 40), (41, 60), (61, 80), (81, 100))
LAST_CALLS = 10
COUNTS = "the rows that its calls counted"


class Result(NamedTuple):
    curve: list[float]  # the mean of each window's calls, over PostgreSQL's time then
    last: float  # likewise the median of the last calls
    total_ms: float
    trial_ms: float
    learnt: str


def _call_ms(db: Connection, query: str) -> float:
    start = time.perf_counter()
    with contextlib.suppress(psycopg.errors.QueryCanceled):
        db.execute(query, prepare=False)
    return 1000 * (time.perf_counter() - start)


def follow(plain: Connection, ours: Connection, query: str) -> Result:
    """A call of PostgreSQL's that is far slower than ours is not made again."""
    ours.execute("SELECT quotsel.reset_statements()")
    ours.execute(f"EXPLAIN {query}")
    theirs = [_call_ms(plain, query)]
    times: list[float] = []

    def time_theirs() -> float:
        is_endless = theirs[-1] > max(5 * times[-1], 1000)
        theirs.append(theirs[-1] if is_endless else _call_ms(plain, query))
        return theirs[-1]

    curve, pairs = [], []
    for first, last in WINDOWS:
        before = theirs[-1]
        for call in range(first, last + 1):
            times.append(_call_ms(ours, query))
            if call > WINDOWS[-1][1] - LAST_CALLS and call % 2:
                pairs.append(times[-1] / time_theirs())
        curve.append(statistics.mean(times[first - 1 :]) / statistics.mean((before, time_theirs())))
    [(trial_ms, learnt)] = ours.execute("""SELECT coalesce(sum(trial_ms), 0),
        coalesce(min(learnt), '') FROM quotsel.statements""")
    return Result(curve, statistics.median(pairs), sum(times), trial_ms, learnt)


def report(results: dict[int, Result]) -> None:
    each, mean = list(results.values()), statistics.geometric_mean
    print_row("calls", *(f"{a}" if a == b else f"{a} to {b}" for a, b in WINDOWS), "the last")
    points = zip(*([*result.curve, result.last] for result in each), strict=True)
    print_row("mean", *(f"{mean(point):.2f}" for point in points))
    print("Over 1.3:", {n: round(r.last, 2) for n, r in results.items() if r.last > 1.3} or "none")
    shares = [result.trial_ms / result.total_ms for result in each]
    overall = sum(result.trial_ms for result in each) / sum(result.total_ms for result in each)
    print(f"Trials: {overall:.1%} of the time, and {statistics.median(shares):.1%} at the median")

    print_row("what was learnt", "queries", "their first call", "their last", "factor in the mean")
    kinds: dict[str, list[Result]] = {"nothing": [], "counts": [], "a tried plan": [], "both": []}
    for result in each:
        has_counts, is_more = COUNTS in result.learnt, not result.learnt.endswith(COUNTS)
        kinds[list(kinds)[has_counts + 2 * (is_more and bool(result.learnt))]].append(result)
    for kind, some in kinds.items():
        if some:
            first, last = mean(r.curve[0] for r in some), mean(r.last for r in some)
            factor = (last / first) ** (len(some) / len(each))
            print_row(kind, len(some), f"{first:.2f}", f"{last:.2f}", f"{factor:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scale", type=float)
    parser.add_argument("--own", type=int, metavar="SEED", help="our own queries on TPC-DS's data")
    parser.add_argument("--verbose", action="store_true", help="print a line for each query")
    add_settings(parser, "a server setting, for both sides")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        server(tpc.SETTINGS | dict(options.set)) as (box, db),
        box.connect() as plain,
        box.connect() as ours,
    ):
        tables, queries = tpc.generate("tpcds", options.scale, Path(folder))
        queries = queries if options.own is None else tpc.own_queries(options.own)
        tpc.load(db, tables, Path(folder))
        plain.execute(f"SET statement_timeout = {tpc.LIMIT_MS}; SET quotsel.enabled = off")
        ours.execute(f"SET statement_timeout = {tpc.LIMIT_MS}")
        results = {}
        for number, query in queries.items():
            results[number] = result = follow(plain, ours, query)
            if options.verbose:
                print(number, f"{result.curve[0]:.2f} {result.last:.2f}", result.learnt, flush=True)
        report(results)


if __name__ == "__main__":
    main()
