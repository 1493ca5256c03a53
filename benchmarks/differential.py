"""Look for queries on random, changing tables that we estimate far worse than PostgreSQL does.

A query fails if our q-error is over 3 and more than twice PostgreSQL's. Its plan loses if it reads
over twice PostgreSQL's pages, and 100 more. Each schema is asked at rest, and at once after each of
two rounds of writes. No worker rebuilds a synopsis meanwhile.
"""

import argparse
import random
from collections.abc import Iterator
from math import inf
from typing import Any, NamedTuple

import psycopg

from benchmarks.random_schemas import Queries, create_schema, write
from benchmarks.workloads import Connection, Estimate, explain, percentiles, print_row, server
from pg_quotsel.experiment.workload import q_error

SETTINGS = {"quotsel.auto_refresh": False, "quotsel.max_planning_time": "1min"}
_ROUNDS = 3


class Outcome(NamedTuple):
    seed: int
    writes: int
    kind: str
    query: str
    rows: float
    postgres: float
    ours: float
    postgres_pages: float
    our_pages: float

    @property
    def fails(self) -> bool:
        return q_error(self.ours, self.rows) > max(3, 2 * q_error(self.postgres, self.rows))

    @property
    def loses(self) -> bool:
        return self.our_pages > 2 * self.postgres_pages + 100

    def reversed(self) -> "Outcome":
        return Outcome(*self[:5], self.ours, self.postgres, self.our_pages, self.postgres_pages)


def _run(db: Connection, query: str, enabled: str) -> dict[str, Any] | None:
    """Return the top node of a query's run, or None if that takes too long."""
    try:
        with db.transaction():
            db.execute(f"SET LOCAL quotsel.enabled = {enabled}; SET LOCAL statement_timeout = '2s'")
            [([run],)] = db.execute(f"EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) {query}")
    except psycopg.errors.QueryCanceled:
        return None
    return dict(run["Plan"])


def _ask(db: Connection, kind: str, query: str) -> tuple[float, ...]:
    """Return an outcome's numbers, or none if neither plan ends. One that does not has lost."""
    ours, runs = Estimate(db, query), [_run(db, query, enabled) for enabled in ("off", "on")]
    if not (ended := runs[0] or runs[1]):
        return ()
    with db.transaction():
        db.execute("SET LOCAL quotsel.enabled = off")
        theirs = explain(db, query)["Plan"]["Plan Rows"]
    ours.record(f"differential, {kind}", true=ended["Actual Rows"], postgres=theirs)
    pages = (run["Shared Hit Blocks"] + run["Shared Read Blocks"] if run else inf for run in runs)
    return ended["Actual Rows"], theirs, ours.rows, *pages


def compare(db: Connection, seed: int, queries: int, most_rows: int) -> Iterator[Outcome]:
    """Yield the outcomes of one schema, whose tables stand until the next."""
    rng = random.Random(seed)
    db.execute("DROP TABLE IF EXISTS t0, t1, t2")
    tables = create_schema(db, rng, most_rows)
    for writes in range(_ROUNDS):
        if writes:
            list(write(db, rng, tables))
        # The other shapes have a generator of their own, so that they change no seed's usual ones.
        usual, others = Queries(db, rng, tables), Queries(db, random.Random(seed + writes), tables)
        drawn = [usual.draw() for _ in range(queries // _ROUNDS)]
        drawn += [others.draw_other_shape() for _ in range(queries // _ROUNDS // 4)]
        for kind, query in drawn:
            if numbers := _ask(db, kind, query):
                yield Outcome(seed, writes, kind, query, *numbers)
            else:
                print(f"seed {seed}: too slow to count: {query}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the first schema")
    parser.add_argument("--schemas", type=int, default=100)
    parser.add_argument("--queries", type=int, default=300, help="for each schema")
    parser.add_argument("--rows", type=int, default=200_000, help="the most in a table")
    options = parser.parse_args()
    outcomes = []
    with server(SETTINGS) as (_, db):
        db.execute("SET max_parallel_workers_per_gather = 0")
        for seed in range(options.seed, options.seed + options.schemas):
            for outcome in compare(db, seed, options.queries, options.rows):
                outcomes.append(outcome)
                if outcome.fails or outcome.loses:
                    print(*outcome, flush=True)
    print_row(
        "queries",
        "number",
        "we fail",
        "with no rows",
        "PostgreSQL fails",
        "its error",
        "ours",
        "we lose",
        "PostgreSQL loses",
    )
    for name in sorted({outcome.kind for outcome in outcomes}):
        some = [outcome for outcome in outcomes if outcome.kind == name]
        failed = [outcome for outcome in some if outcome.fails]
        print_row(
            *(name, len(some), len(failed), sum(not outcome.rows for outcome in failed)),
            sum(outcome.reversed().fails for outcome in some),
            percentiles([q_error(outcome.postgres, outcome.rows) for outcome in some]),
            percentiles([q_error(outcome.ours, outcome.rows) for outcome in some]),
            sum(outcome.loses for outcome in some),
            sum(outcome.reversed().loses for outcome in some),
        )


if __name__ == "__main__":
    main()
