"""Change the flights after quotsel.enable, learn from 200 queries, and estimate 200 others.

Learnt counts help a query only if it contains their conjuncts. So, as in an application, queries
draw their predicates from a fixed pool.
"""

import random

from benchmarks.workloads import Connection, parse_options, percentiles, print_row, q_errors, server
from pg_quotsel.experiment import datasets
from pg_quotsel.experiment.workload import Query, count_true_rows

POOL = (
    ("carrier = 'UA'", "carrier = 'DL'", "carrier = 'B6'", "carrier = 'NEW'"),
    ("origin = 'EWR'", "origin = 'JFK'", "origin = 'LGA'"),
    ("dest = 'ORD'", "dest = 'ATL'", "dest = 'LAX'"),
    ("dep_delay > 30", "dep_delay <= 0"),
    ("month <= 6", "month >= 10"),
    ("distance > 1000",),
)
# An airline is taken over, another moves, and the autumn is full of delays.
CHANGES = (
    "UPDATE flights SET carrier = 'NEW' WHERE carrier = 'EV' AND flight % 3 > 0",
    "UPDATE flights SET origin = 'JFK' WHERE carrier = 'UA' AND flight % 2 = 0",
    "UPDATE flights SET dep_delay = dep_delay + 45 WHERE month >= 10 AND origin = 'LGA'",
)
COUNT = 200


def draw(rng: random.Random) -> list[str]:
    queries: dict[str, None] = {}
    while len(queries) < 2 * COUNT:
        columns = sorted(rng.sample(POOL, rng.randint(1, 5)))
        queries[f"SELECT * FROM flights WHERE {' AND '.join(map(rng.choice, columns))}"] = None
    return rng.sample(list(queries), len(queries))


def learn(db: Connection, queries: list[str]) -> None:
    for query in queries:
        db.execute("SELECT quotsel.learn(%s)", (query,))


def report(db: Connection, counts: str, queries: list[Query], arms: dict[str, str]) -> None:
    cells = []
    for arm, setting in arms.items():
        db.execute(f"RESET ALL; SET quotsel.{setting}")
        cells.append(percentiles(q_errors(db, queries, f"drift, {counts}" * (arm == "Q1"))))
    db.execute("RESET ALL")
    print_row(counts, *cells)


def main() -> None:
    options = parse_options(__doc__, needs_data=False)
    texts = draw(random.Random(options.seed))
    taught, asked = texts[:COUNT], [Query(text) for text in texts[COUNT:]]
    arms = {"PostgreSQL": "enabled = off", "no repair": "method = none", "Q1": "method = q1"}
    print_row("counts", *arms)

    with server() as (_, db):
        datasets.load_flights(db)
        db.execute("ALTER TABLE flights DROP CONSTRAINT flights_pkey")
        db.execute("SELECT quotsel.enable('flights')")
        with db.transaction(force_rollback=True):
            # Counts from before and between the changes contradict the later ones.
            share = COUNT // (len(CHANGES) + 1)
            for step, change in enumerate(("", *CHANGES)):
                db.execute(change)
                learn(db, taught[step * share : (step + 1) * share])
            report(db, "learnt while the data changed", count_true_rows(db, asked), arms)

        db.execute("VACUUM FULL flights")
        for change in CHANGES:
            db.execute(change)
        asked = count_true_rows(db, asked)
        report(db, "none", asked, arms)
        learn(db, taught)
        report(db, "learnt after the changes", asked, arms)


if __name__ == "__main__":
    main()
