"""What an enabled table adds to ANALYZE, beside the same table before it was enabled."""

import statistics
import threading
import time

from benchmarks.workloads import Connection, parse_options, print_row, private_megabytes, server
from pg_quotsel.deploy.sandbox import Sandbox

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


def rebuilding_analyze(db: Connection) -> float:
    built_at = "SELECT built_at FROM quotsel.enabled_tables"
    before = db.execute(built_at).fetchall()
    taken = analyze(db, changed=True)
    if db.execute(built_at).fetchall() == before:
        raise SystemExit("ANALYZE did not rebuild the synopsis, so there is nothing to time")
    return taken


def measure(box: Sandbox) -> list[float]:
    """ANALYZE rebuilds a table only a few times in a row, so each measurement has a new copy."""
    with box.connect() as own, box.connect() as new:
        own.execute("CREATE TABLE t AS TABLE original")
        own.execute("VACUUM ANALYZE t")
        plain = min(analyze(own, changed=True) for _ in range(2))
        memory = peak_growth(own, "SELECT quotsel.enable('t')")
        times = [analyze(own, changed=False), rebuilding_analyze(own), rebuilding_analyze(new)]
        own.execute("DROP TABLE t")
    return [plain, *(taken / plain for taken in times), memory]


def main() -> None:
    options = parse_options(__doc__, needs_data=False)
    print_row("table", "rows", "plain", "unchanged", "changed", "in a new connection", "memory")
    with server() as (box, db):
        db.execute("SELECT setseed(%s)", (options.seed / 1e9,))
        for name, rows, columns in TABLES:
            db.execute(
                f"CREATE TABLE original AS SELECT {columns} FROM generate_series(1, {rows}) i"
            )
            turns = [measure(box) for _ in range(5)]
            plain, *ratios, memory = map(statistics.median, zip(*turns, strict=True))
            factors = (f"{ratio:.1f}" for ratio in ratios)
            print_row(name, f"{rows:,}", f"{1000 * plain:.0f} ms", *factors, f"{memory:.0f} MB")
            db.execute("DROP TABLE original")


if __name__ == "__main__":
    main()
