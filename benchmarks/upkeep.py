"""What an enabled table adds to ANALYZE, beside the same table before it was enabled."""

import statistics
import threading
import time

from benchmarks.workloads import Connection, parse_options, print_row, private_megabytes, server

_DEPENDENT = ", ".join(
    f"(i * {n} + (random() * {3 * n})::int) % {7 * n * n} AS c{n}" for n in range(1, 21)
)
_WIDE = ", ".join(f"repeat(md5((i * {n})::text), 30) AS c{n}" for n in range(1, 41))
_MIXED = """i, i % 50 AS a, i % 500 AS b, (random() * 1e5)::int AS c, 'k' || i % 1000 AS s,
    md5(i::text), timestamp '2024-01-01' + i * interval '1 s' AS at,
    (random() * 1000)::numeric(9, 2) AS price, random() < 0.3 AS flag, random() AS r"""
_NARROW = "i, i % 1000 AS a, i % 1000 / 10 AS b, i::text AS s, i / 1000 AS c"
TABLES = [
    ("5 columns", 10_000, _NARROW),
    ("5 columns", 1_000_000, _NARROW),
    ("5 columns", 10_000_000, _NARROW),
    ("10 columns of 7 types", 1_000_000, _MIXED),
    ("20 dependent columns", 1_000_000, _DEPENDENT),
    ("40 columns of 1 kB", 20_000, _WIDE),
]


def analyze(db: Connection, *, changed: bool) -> float:
    if changed:
        db.execute("DELETE FROM t WHERE ctid = (SELECT ctid FROM t LIMIT 1)")
    start = time.perf_counter()
    db.execute("ANALYZE t")
    return time.perf_counter() - start


def peak_growth(db: Connection, statement: str) -> float:
    before = peak = private_megabytes(db)
    running = threading.Thread(target=db.execute, args=(statement,))
    running.start()
    while running.is_alive():
        peak = max(peak, private_megabytes(db))
        time.sleep(0.002)
    return peak - before


def main() -> None:
    options = parse_options(__doc__, needs_data=False)
    print_row("table", "rows", "plain", "unchanged", "changed", "in a new connection", "memory")
    with server() as (box, db):
        db.execute("SELECT setseed(%s)", (options.seed / 1e9,))
        for name, rows, columns in TABLES:
            db.execute(f"CREATE TABLE t AS SELECT {columns} FROM generate_series(1, {rows}) i")
            db.execute("VACUUM ANALYZE t")
            turns = []
            for _ in range(5):
                with box.connect() as own, box.connect() as new:
                    plain = min(analyze(own, changed=True) for _ in range(2))
                    memory = peak_growth(own, "SELECT quotsel.enable('t')")
                    times = [analyze(own, changed=False), analyze(own, changed=True)]
                    times.append(analyze(new, changed=True))
                    turns.append([plain, *(taken / plain for taken in times), memory])
                    own.execute("SELECT quotsel.disable('t')")
            plain, *ratios, memory = map(statistics.median, zip(*turns, strict=True))
            factors = (f"{ratio:.1f}" for ratio in ratios)
            print_row(name, f"{rows:,}", f"{1000 * plain:.0f} ms", *factors, f"{memory:.0f} MB")
            db.execute("DROP TABLE t")


if __name__ == "__main__":
    main()
