"""Estimate queries on two tables that get a steady stream of inserts, updates and deletes.

Orders arrive, change state, and are purged once old. Tenants come and go. Autovacuum has its
default thresholds. Each step writes about 1% of the rows, and is followed at once by new queries.
"""

import argparse
import random
import time

import numpy as np

from benchmarks.workloads import Connection, Estimate, percentiles, print_row, server
from pg_quotsel.experiment.workload import q_error

ROWS, STEP = 300_000, 750
ARMS = {"PostgreSQL": "enabled = off", "none": "method = none", "q1": "method = q1"}

SETUP = """
CREATE TABLE orders (
    id int PRIMARY KEY, at timestamp, tenant int, region int, state text, total int);
CREATE TABLE lines (order_id int, item int, quantity int);
CREATE INDEX ON lines (order_id)"""
# A fifth of the orders go to whichever tenant is newest.
ARRIVE = """
WITH new AS (
    INSERT INTO orders SELECT i, timestamp '2024-01-01' + i * interval '1 min', tenant, tenant % 12,
        CASE WHEN i > {last} - 2 * {step} THEN 'new'
            WHEN random() < 0.04 THEN 'returned' ELSE 'done' END,
        (tenant % 7 + 1) * 100 * random()
    FROM (SELECT i, CASE WHEN random() < 0.2 THEN i / 9000 * 37 % 5000
        ELSE floor(200 ^ random()) * 25 END::int AS tenant
        FROM generate_series({first}, {last}) i) drawn
    RETURNING id, tenant)
INSERT INTO lines SELECT id, (tenant + 40 * random())::int % 900, n
FROM new, generate_series(1, 1 + id % 2) n"""
CHANGE = """
UPDATE orders SET state = CASE WHEN random() < 0.04 THEN 'returned' ELSE 'done' END
    WHERE state = 'paid' AND id < {last} - 6 * {step};
UPDATE orders SET state = 'paid' WHERE state = 'new' AND id < {last} - 2 * {step};
DELETE FROM lines WHERE order_id <= {last} - {rows};
DELETE FROM orders WHERE id <= {last} - {rows}"""


def draw(db: Connection, rng: random.Random, last: int) -> str:
    """Return a query about one real order, which is as often recent as not."""
    age = rng.randrange(rng.choice([8 * STEP, ROWS]))
    [(number, at, tenant, region, state, total)] = db.execute(
        "SELECT * FROM orders WHERE id = %s", (last - age,)
    )
    predicates = [
        rng.choice([f"at >= '{at}'", f"at::date = '{at:%F}'", f"id >= {number}", f"at <= '{at}'"]),
        f"tenant = {tenant}",
        f"region = {region}",
        f"state = '{state}'",
        f"total >= {total}",
    ]
    where = " AND ".join(rng.sample(predicates, rng.randint(1, 3)))
    join = rng.choice(["", "", "", "JOIN lines ON order_id = id"])
    return f"SELECT FROM orders {join} WHERE {where}"


def measure(db: Connection, queries: list[str]) -> dict[str, list[float]]:
    """All estimates come before any count, so that no worker has longer to catch up."""
    estimates = {}
    for arm, setting in reversed(ARMS.items()):
        db.execute(f"SET quotsel.{setting}")
        estimates[arm] = [Estimate(db, query, is_recorded=arm == "q1") for query in queries]
        db.execute("RESET ALL")
    counts = [db.execute(f"SELECT count(*) FROM ({q}) AS q").fetchall()[0][0] for q in queries]
    for estimate, count in zip(estimates["q1"], counts, strict=True):
        estimate.record("stream", true=count)
    return {arm: list(map(q_error, [e.rows for e in estimates[arm]], counts)) for arm in ARMS}


def writers_cost(db: Connection) -> float:
    """Return the time of one-row transactions on an enabled table, over that on another."""
    db.execute("""CREATE TABLE watched AS SELECT generate_series(1, 1000) AS n;
        CREATE TABLE plain AS TABLE watched; SELECT quotsel.enable('watched');
        SET synchronous_commit = off""")
    ratios = []
    for _ in range(41):
        seconds = []
        for table in ("watched", "plain"):
            loop = f"FOR i IN 1..10000 LOOP INSERT INTO {table} VALUES (i); COMMIT; END LOOP"
            start = time.perf_counter()
            db.execute(f"DO 'BEGIN {loop}; END'")
            seconds.append(time.perf_counter() - start)
        ratios.append(seconds[0] / seconds[1])
    return float(np.median(ratios))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=25)
    parser.add_argument("--queries", type=int, default=200, help="after each step")
    parser.add_argument("--no-refresh", action="store_true", help="turn quotsel.auto_refresh off")
    options = parser.parse_args()
    rng, errors = random.Random(options.seed), []
    settings = {"autovacuum": True, "autovacuum_naptime": 1, "max_parallel_workers": 0}
    with server(settings | {"quotsel.auto_refresh": not options.no_refresh}) as (_, db):
        db.execute(f"SELECT setseed({rng.random()}); {SETUP}")
        db.execute(ARRIVE.format(first=1, last=ROWS, step=STEP))
        db.execute("VACUUM ANALYZE")
        db.execute("SELECT quotsel.enable('orders'), quotsel.enable('lines')")
        start = time.monotonic()
        print_row("step", "autovacuum's analyzes", *ARMS)
        for step in range(1, options.steps + 1):
            last = ROWS + step * STEP
            sizes = {"first": last - STEP + 1, "last": last, "step": STEP, "rows": ROWS}
            db.execute(f"{ARRIVE}; {CHANGE}; SELECT pg_stat_force_next_flush()".format(**sizes))
            errors.append(measure(db, [draw(db, rng, last) for _ in range(options.queries)]))
            [(analyzes,)] = db.execute("SELECT pg_stat_get_autoanalyze_count('orders'::regclass)")
            print_row(step, analyzes, *map(percentiles, errors[-1].values()))
        [(used,)] = db.execute(
            "SELECT count FROM quotsel.activity WHERE name = 'background_microseconds'"
        )
        seconds = time.monotonic() - start
        slowdown = writers_cost(db)

    print_row("all", "", *(percentiles([e for step in errors for e in step[arm]]) for arm in ARMS))
    worst = (max(np.percentile(step[arm], 95) for step in errors) for arm in ARMS)
    print_row("worst step's 95th percentile", "", *(f"{error:.3g}" for error in worst))
    print(f"The workers took {used / 1e6 / seconds:.1%} of one core over {seconds:.0f} s")
    print(f"A one-row transaction takes {slowdown:.3f} times as long on an enabled table")


if __name__ == "__main__":
    main()
