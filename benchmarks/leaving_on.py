"""What upkeep costs a server with every table enabled, beside one without the library."""

import argparse
import random
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import psutil

from benchmarks.workloads import Connection, print_row
from pg_quotsel.deploy.sandbox import Sandbox

_COLUMNS = """i AS id, i % 50 AS a, i % 500 AS b, (random() * 1e5)::int AS c, md5(i::text) AS s,
    timestamp '2024-01-01' + i * interval '1 min' AS at, 0 AS hits"""
_SMALL_TABLES = [2_000, 5_000, 10_000, 20_000] * 3

Side = tuple[Sandbox, Connection]


@contextmanager
def both_sides(sizes: list[int]) -> Iterator[tuple[Side, Side]]:
    """Yield a plain server and ours, with autovacuum on and tables t0, t1, … of these sizes."""
    with ExitStack() as stack:
        sides = []
        for preload in ((), ("pg_quotsel",)):
            box = stack.enter_context(Sandbox({"fsync": False}, preload=preload))
            db = stack.enter_context(box.connect())
            for number, rows in enumerate(sizes):
                db.execute(f"""SELECT setseed(0); CREATE TABLE t{number} AS SELECT {_COLUMNS}
                    FROM generate_series(1, {rows}) i;
                    ALTER TABLE t{number} ADD PRIMARY KEY (id)""")
            db.execute("VACUUM ANALYZE")
            if preload:
                db.execute("CREATE EXTENSION pg_quotsel CASCADE")
                db.execute("SELECT quotsel.enable_schema('public')")
                db.execute("VACUUM ANALYZE")
            db.execute("CHECKPOINT")
            sides.append((box, db))
        yield sides[0], sides[1]


def _one(db: Connection, query: str) -> float:
    return float(db.execute(query).fetchall()[0][0])


def wal(minutes: int) -> None:
    """Both servers get the same one-row updates, at three rates at once."""
    rates, position = (1, 10, 100), "SELECT pg_current_wal_insert_lsn() - '0/0'"
    with ExitStack() as stack:
        pairs = [[db for _, db in stack.enter_context(both_sides(_SMALL_TABLES))] for _ in rates]
        before = [[_one(db, position) for db in pair] for pair in pairs]
        rng, start = random.Random(0), time.monotonic()
        for second in range(60 * minutes):
            for rate, pair in zip(rates, pairs, strict=True):
                for _ in range(rate):
                    table = rng.randrange(len(_SMALL_TABLES))
                    row = rng.randint(1, _SMALL_TABLES[table])
                    for db in pair:
                        db.execute(f"UPDATE t{table} SET hits = hits + 1 WHERE id = {row}")
            time.sleep(max(start + second + 1 - time.monotonic(), 0))
        print_row("updates a second", "plain WAL", "ours on top, over that", "stalest table")
        for rate, pair, starts in zip(rates, pairs, before, strict=True):
            plain, ours = (_one(db, position) - at for db, at in zip(pair, starts, strict=True))
            stalest = _one(pair[1], "SELECT max(staleness) FROM quotsel.enabled_tables")
            print_row(rate, f"{plain / 1e6:.1f} MB", f"{ours / plain - 1:.3f}", f"{stalest:.1%}")


def migration() -> None:
    """ALTER TABLE comes at a random moment while the worker is busy with the same table."""
    busy = """SELECT count(*) FROM pg_stat_activity
        WHERE backend_type = 'pg_quotsel worker' AND state = 'active' AND query = 'renew'"""
    with both_sides([1_000_000]) as ((_, plain), (_, ours)):
        ours.execute("ALTER SYSTEM SET quotsel.background_share = 1")
        ours.execute("SELECT pg_reload_conf()")
        rng, waits = random.Random(0), ([], [])
        for db in (plain, ours):
            db.execute("ALTER TABLE t0 SET (autovacuum_enabled = off)")
        for turn in range(30):
            for db in (plain, ours):
                db.execute(f"UPDATE t0 SET hits = {turn} WHERE id <= 20000")
            while not _one(ours, busy):
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.25))
            for db, own in zip((ours, plain), reversed(waits), strict=True):
                start = time.perf_counter()
                db.execute(f"ALTER TABLE t0 ALTER hits SET DEFAULT {turn}")
                own.append(1000 * (time.perf_counter() - start))
    print_row("ALTER TABLE", "median", "longest")
    for name, own in zip(("plain", "during a rebuild"), waits, strict=True):
        print_row(name, f"{statistics.median(own):.1f} ms", f"{max(own):.1f} ms")


def _cpu_seconds(db: Connection) -> float:
    """Of the whole server, with the processes that have ended."""
    postmaster = psutil.Process(db.info.backend_pid).parent()
    living = sum(sum(child.cpu_times()[:2]) for child in postmaster.children())
    return float(living + sum(postmaster.cpu_times()[:4]))


def _compare(sizes: list[int], transaction: Callable[[random.Random, int], str]) -> list[str]:
    """Run two clients on each side in turns, and return our throughput and CPU over plain."""
    done, keys = [0, 0], iter(range(10**7, 10**9))

    def client(side: int, db: Connection, rng: random.Random) -> None:
        end = time.monotonic() + 1
        while time.monotonic() < end:
            db.execute(transaction(rng, next(keys)), prepare=False)
            done[side] += 1

    with both_sides(sizes) as sides, ExitStack() as stack:
        clients = [[stack.enter_context(box.connect()) for _ in range(2)] for box, _ in sides]
        before = [_cpu_seconds(db) for _, db in sides]
        for turn in range(120):
            side = (turn + turn // 2) % 2
            threads = [
                threading.Thread(target=client, args=(side, db, random.Random(turn * 2 + number)))
                for number, db in enumerate(clients[side])
            ]
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        plain, ours = ((_cpu_seconds(sides[n][1]) - before[n]) / done[n] for n in range(2))
    return [f"{done[0] / 60:.0f} a second", f"{done[1] / done[0]:.2f}", f"{ours / plain:.2f}"]


def _mix(rng: random.Random, key: int) -> str:
    row, table = rng.randint(1, 100_000), f"t{rng.randrange(4)}"
    return f"""UPDATE {table} SET hits = hits + 1 WHERE id = {row};
        INSERT INTO {table} VALUES ({key}, 1, 1, 1, 'new', now(), 0);
        DELETE FROM {table} WHERE id = {key - 5000}"""


def _analyzing(rng: random.Random, key: int) -> str:
    table = f"t{rng.randrange(4)}"
    return f"INSERT INTO {table} VALUES ({key}, 1, 1, 1, 'new', now(), 0); ANALYZE {table}"


def writes() -> None:
    print_row("each transaction", "plain", "throughput", "CPU of all processes")
    print_row("UPDATE, INSERT and DELETE by key", *_compare([100_000] * 4, _mix))
    print_row("INSERT and ANALYZE, 1,000 rows", *_compare([1_000] * 4, _analyzing))
    print_row("INSERT and ANALYZE, 20,000 rows", *_compare([20_000] * 4, _analyzing))


def schema() -> None:
    print_row("tables of 200 rows", "enable_schema", "for each")
    for tables in (300, 3000):
        with Sandbox({"fsync": False}) as box, box.connect() as db:
            db.execute("CREATE EXTENSION pg_quotsel CASCADE")
            for n in range(tables):
                db.execute(f"CREATE TABLE t{n} AS SELECT {_COLUMNS} FROM generate_series(1, 200) i")
            start = time.perf_counter()
            db.execute("SELECT quotsel.enable_schema('public')")
            taken = time.perf_counter() - start
        print_row(tables, f"{taken:.1f} s", f"{1000 * taken / tables:.1f} ms")


def main() -> None:
    parts = {"wal": lambda: wal(10), "migration": migration, "writes": writes, "schema": schema}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append", help="by default, all of them")
    for name in parser.parse_args().only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
