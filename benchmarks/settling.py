"""Run a workload of joins again and again, and compare its first and its settled time.

A query is run as `SELECT count(*)`, by a connection with pg_quotsel off and by one with it on.
Times are the client's, so they include planning and the guard's trials.
"""

import argparse
import random
import time
from pathlib import Path

import numpy as np

from benchmarks.experiments import SETTINGS, load
from benchmarks.workloads import Connection, enable_all, print_row
from pg_quotsel.cli.options import add_settings
from pg_quotsel.deploy.sandbox import Sandbox

COUNTS = {"flights-joins": 400, "stats-joins": 100}


def run_round(arms: list[Connection], queries: list[str], rng: random.Random) -> np.ndarray:
    """Return the seconds of each query on each arm."""
    seconds = np.zeros((len(queries), len(arms)))
    for number, query in enumerate(queries):
        for arm in rng.sample(range(len(arms)), len(arms)):
            start = time.perf_counter()
            arms[arm].execute(query, prepare=False)
            seconds[number, arm] = time.perf_counter() - start
    return seconds


def print_times(name: str, seconds: np.ndarray) -> None:
    plain, ours = seconds.T
    print_row(
        name,
        f"{plain.sum():.2f} s",
        f"{ours.sum():.2f} s",
        f"{ours.sum() / plain.sum():.2f}",
        f"{np.median(ours / plain):.2f}",
        np.count_nonzero((ours > 1.25 * plain) & (ours > plain + 0.005)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=COUNTS)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="holds stats/")
    parser.add_argument("--settle", type=int, default=50, help="rounds, counting the first")
    parser.add_argument("--rounds", type=int, default=5, help="measured after those")
    parser.add_argument("--seed", type=int, default=0)
    add_settings(parser, "a server setting, for both sides")
    options = parser.parse_args()
    if options.workload == "stats-joins" and options.data is None:
        parser.error("stats-joins needs --data")

    rng = random.Random(options.seed)
    with Sandbox({**SETTINGS, **dict(options.set)}) as box, box.connect() as db:
        found = load(db, options.workload, options.data, COUNTS[options.workload])
        queries = [f"SELECT count(*) FROM ({query.text}) AS joined" for query in found]
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        enable_all(db)
        with box.connect(options="-c quotsel.enabled=off") as plain, box.connect() as ours:
            print_row("", "PostgreSQL", "pg_quotsel", "ratio", "median query", "a quarter slower")
            print_times("first run", run_round([plain, ours], queries, rng))
            for _ in range(options.settle - 1):
                run_round([ours], queries, rng)
            rounds = [run_round([plain, ours], queries, rng) for _ in range(options.rounds)]
            print_times("settled", np.mean(rounds, axis=0))
        summary = """SELECT planner, count(*), round(sum(quotsel_ms + postgres_ms)),
            round(sum(trial_ms)) FROM quotsel.statements GROUP BY planner"""
        print_row("planner", "statements", "their ms", "their trials' ms")
        for row in db.execute(summary):
            print_row(*row)


if __name__ == "__main__":
    main()
