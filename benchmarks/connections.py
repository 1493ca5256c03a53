"""Memory and planning time when 200 connections each plan on 200 enabled tables."""

import random
from contextlib import ExitStack

import numpy as np

from benchmarks.workloads import (
    Connection,
    enable_all,
    explain,
    parse_options,
    print_row,
    private_megabytes,
    server,
)

CONNECTIONS = TABLES = 200
_TABLE = """CREATE TABLE t{n} AS SELECT i AS id, i % 50 AS a, i % 50 + i % 3 AS b,
    (5000 * random() ^ 3)::int AS c, md5((i % 999)::text) AS d FROM generate_series(1, 50000) i"""


def planning_time(db: Connection, table: int, rng: random.Random) -> float:
    where = f"a < {rng.randrange(50)} AND b > {rng.randrange(20)} AND c < {rng.randrange(5000)}"
    return float(explain(db, f"SELECT * FROM t{table} WHERE {where}")["Planning Time"])


def main() -> None:
    rng = random.Random(parse_options(__doc__, needs_data=False).seed)
    with server({"max_connections": 2 * CONNECTIONS + 10}) as (box, db), ExitStack() as stack:
        for n in range(TABLES):
            db.execute(_TABLE.format(n=n))
        db.execute("VACUUM ANALYZE")
        enable_all(db)
        [(stored,)] = db.execute("SELECT sum(length(data)) FROM quotsel._synopses")
        print(f"The synopses have {stored / 1e6:.0f} MB.")
        pools = {
            state: [
                stack.enter_context(box.connect(options=f"-c quotsel.enabled={state}"))
                for _ in range(CONNECTIONS)
            ]
            for state in ("off", "on")
        }

        print_row("tables", "connections", "median plan, off and on", "most memory, off and on")
        for tables, connections in ((1, 1), (TABLES, CONNECTIONS)):
            times: dict[str, list[float]] = {state: [] for state in pools}
            for number in range(connections):
                for pool in pools.values():
                    for table in range(tables):
                        planning_time(pool[number], table, rng)
            for _ in range(5000):
                number, table = rng.randrange(connections), rng.randrange(tables)
                for state, pool in pools.items():
                    times[state].append(planning_time(pool[number], table, rng))
            most = (max(map(private_megabytes, pool[:connections])) for pool in pools.values())
            print_row(
                tables,
                connections,
                ", ".join(f"{np.median(taken):.3f} ms" for taken in times.values()),
                ", ".join(f"{megabytes:.1f} MB" for megabytes in most),
            )


if __name__ == "__main__":
    main()
