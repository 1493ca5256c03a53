"""Run a multi-tenant application against PostgreSQL and against pg_quotsel, and compare latencies.

Tenants' sizes follow Zipf's law, and some have gone quiet. Requests come from tenants in proportion
to the root of their size. Statements go through psycopg, which prepares them after five calls.
Each request is made of two like databases in turn, on connections that are now and then replaced.
"""

import argparse
import random
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from benchmarks.workloads import keep_to_one_core, print_row, server

ROWS, TENANTS, CONNECTION_REQUESTS = 600_000, 50_000, 2000
# A fifth of the tenants had all their tickets in the first tenth of the table's life.
SETUP = f"""
SELECT setseed(%s);
CREATE TABLE tickets (id bigserial PRIMARY KEY, tenant int, opened timestamp, state text,
body text);
INSERT INTO tickets (tenant, opened, state, body)
SELECT tenant + (tenant %% 5 = 3 AND i > {ROWS // 10})::int, timestamp '2024-01-01' + i *
interval '1 min',
    CASE WHEN i > {ROWS - 9000} THEN 'new' ELSE 'done' END, repeat('x', 120)
FROM (SELECT i, floor({TENANTS} ^ random())::int AS tenant FROM generate_series(1, {ROWS}) i) drawn;
CREATE INDEX ON tickets (tenant); CREATE INDEX ON tickets (opened); CREATE INDEX ON tickets
(state)"""
PAGE = "SELECT * FROM tickets WHERE tenant = %s {} ORDER BY id DESC LIMIT 20"
# Each kind of request, its share in percent, and its statement.
REQUESTS = {
    "one ticket": (40, "SELECT * FROM tickets WHERE id = %s"),
    "a new ticket": (
        20,
        "INSERT INTO tickets (tenant, opened, state, body) VALUES (%s, now(), 'new', 'x')",
    ),
    "first page": (20, PAGE.format("")),
    "later page": (10, PAGE.format("AND id < %s")),
    "the queue": (
        10,
        """UPDATE tickets SET state = 'done' WHERE id = (SELECT id FROM tickets WHERE state = 'new'
        ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)""",
    ),
}


def requests(rng: random.Random, count: int) -> Iterator[tuple[str, tuple[int, ...]]]:
    for kind in rng.choices(list(REQUESTS), [share for share, _ in REQUESTS.values()], k=count):
        tenant, number = int((1 + rng.random() * (TENANTS**0.5 - 1)) ** 2), rng.randint(1, ROWS)
        values = {"one ticket": (number,), "later page": (tenant, number), "the queue": ()}
        yield kind, values.get(kind, (tenant,))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--requests", type=int, default=30_000)
    options = parser.parse_args()
    keep_to_one_core()
    rng, arms = random.Random(options.seed), ("plain", "corrected")
    seed, latencies = rng.random(), {arm: defaultdict(list) for arm in arms}
    with server({"autovacuum": True, "quotsel.guard": True}) as (box, admin):
        for arm in arms:
            admin.execute(f"CREATE DATABASE {arm}")
            with box.connect(arm) as db:
                db.execute(SETUP % seed)
                db.execute("VACUUM ANALYZE")
                if arm == "corrected":
                    db.execute("CREATE EXTENSION pg_quotsel CASCADE")
                    db.execute("SELECT quotsel.enable('tickets')")

        for _ in range(options.requests // CONNECTION_REQUESTS):
            with box.connect(arms[0]) as plain, box.connect(arms[1]) as corrected:
                connections = list(zip(arms, (plain, corrected), strict=True))
                plain.prepare_threshold = corrected.prepare_threshold = 5
                for kind, values in requests(rng, CONNECTION_REQUESTS):
                    for arm, db in rng.sample(connections, 2):
                        start = time.perf_counter()
                        db.execute(REQUESTS[kind][1], values)
                        elapsed = 1000 * (time.perf_counter() - start)
                        latencies[arm][kind].append(elapsed)
                        latencies[arm]["all"].append(elapsed)

    print_row("milliseconds: median / 99th percentile / mean", "PostgreSQL", "pg_quotsel")
    for kind in ("all", *REQUESTS):
        times = (latencies[arm][kind] for arm in arms)
        figures = ([*np.percentile(own, [50, 99]), np.mean(own)] for own in times)
        print_row(kind, *(" / ".join(f"{x:.3g}" for x in own) for own in figures))


if __name__ == "__main__":
    main()
