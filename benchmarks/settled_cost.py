"""What short statements cost once the guard has settled, beside a server without the library.

Each figure is a ratio of the backends' CPU time. The tables are enabled, and the statements are
ones that we would correct, but whose plans that does not change.
"""

import argparse
import random
import time
from collections.abc import Callable

import numpy as np
import psutil

from benchmarks.overhead import cpu_nanoseconds, like_servers, swap_sides
from benchmarks.workloads import Connection, keep_to_one_core, print_row
from pg_quotsel.cli.options import add_settings
from pg_quotsel.deploy.sandbox import Sandbox

# Each start lays memory out anew, which moves a server's speed by a percent or so.
STARTS, TURNS, STATEMENTS, CALLS_TO_SETTLE = 8, 20, 100, 500
SETUP = """
CREATE TABLE customers (id int PRIMARY KEY, country int, city int);
INSERT INTO customers SELECT i, i % 50, i % 500 FROM generate_series(1, 20000) i;
CREATE TABLE orders (id int PRIMARY KEY, customer int REFERENCES customers ON DELETE CASCADE,
    total int, state int);
INSERT INTO orders SELECT i, CASE WHEN i % 3 = 0 THEN 1 ELSE 2 + i % 19999 END, i % 97, i % 97 / 10
FROM generate_series(1, 150000) i;
CREATE INDEX ON orders (customer);
CREATE FUNCTION has_order(c int) RETURNS bool LANGUAGE plpgsql STABLE
AS 'BEGIN RETURN EXISTS (SELECT FROM orders WHERE customer = c AND total > c % 97); END'"""
SHORT: dict[str, Callable[[int], str]] = {
    "Two filters on an index": lambda n: (
        f"SELECT * FROM orders WHERE customer = {n} AND total < 50"
    ),
    "A range and a filter": lambda n: (
        f"SELECT * FROM orders WHERE id BETWEEN {n} AND {n + 20} AND state = 3"
    ),
    "A join": lambda n: (
        f"""SELECT count(*) FROM orders o JOIN customers c ON c.id = o.customer
        WHERE o.id BETWEEN {n} AND {n + 5} AND c.country = 7 AND c.city = 207"""
    ),
}
# Each is a connection's first statement, with the ledger empty.
FOR_EACH_ROW = {
    "A function for each of 20,000 rows": "SELECT count(*) FROM customers WHERE has_order(id)",
    "A foreign key's action, likewise": "BEGIN; DELETE FROM customers WHERE id > 1; ROLLBACK",
}

Side = tuple[Sandbox, Connection]


def _with_new_connections(box: Sandbox, statements: list[str]) -> int:
    """A backend's own clock misses its start and its end, so this counts ended processes."""
    postmaster = psutil.Process(box.server_pid)
    living = len(postmaster.children())

    def seconds() -> float:
        while len(postmaster.children()) > living:
            time.sleep(0.001)
        return float(sum(postmaster.cpu_times()[:4]))

    start = seconds()
    for first in range(0, len(statements), 3):
        with box.connect() as db:
            for statement in statements[first : first + 3]:
                db.pgconn.exec_(statement.encode())
    return round(1e9 * (seconds() - start))


def _first_call(side: Side, statement: str, is_ours: bool) -> int:
    box, db = side
    db.execute("SELECT quotsel.reset_statements()" if is_ours else "SELECT")
    db.execute("VACUUM customers, orders")
    with box.connect() as fresh:
        return cpu_nanoseconds(fresh, [statement])


def _ratio(sides: list[Side], turns: int, measure: Callable[[Side, int], int]) -> float:
    """Return ours over plain, in total. The sides take turns, and take turns to be first."""
    totals = [0, 0]
    for turn in range(turns):
        for number in (turn % 2, 1 - turn % 2):
            totals[number] += measure(sides[number], turn)
    return totals[1] / totals[0]


def _measure(sides: list[Side], rng: random.Random) -> dict[str, float]:
    def draw(makers: list[Callable[[int], str]], count: int) -> list[str]:
        return [makers[n % len(makers)](rng.randrange(2, 19000)) for n in range(count)]

    ratios = {}
    for name, statement in FOR_EACH_ROW.items():
        ratios[name] = _ratio(
            sides, 4, lambda side, _, text=statement: _first_call(side, text, side is sides[1])
        )
    for name, make in SHORT.items():
        for _, db in sides:
            cpu_nanoseconds(db, draw([make], CALLS_TO_SETTLE))
        batches = [draw([make], STATEMENTS) for _ in range(TURNS)]
        ratios[name] = _ratio(
            sides, TURNS, lambda side, turn, own=batches: cpu_nanoseconds(side[1], own[turn])
        )
    batches = [draw([*SHORT.values()], 3 * STATEMENTS) for _ in range(4)]
    ratios["Those three, on a new connection"] = _ratio(
        sides, 4, lambda side, turn: _with_new_connections(side[0], batches[turn])
    )
    # An alias is no part of a queryid, but a column is.
    news = [
        f"SELECT {', '.join(rng.choices(['id', 'total', 'state'], k=8))} FROM orders "
        f"WHERE customer = {rng.randrange(2, 19000)} AND total < 50"
        for _ in range(TURNS * 10)
    ]
    ratios["The first calls of cheap statements"] = _ratio(
        sides, TURNS, lambda side, turn: cpu_nanoseconds(side[1], news[turn::TURNS])
    )
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    add_settings(parser, "a server setting")
    options = parser.parse_args()
    rng = random.Random(options.seed)
    keep_to_one_core()
    results = []
    enable = "SELECT quotsel.enable_schema('public')"
    with like_servers(dict(options.set), SETUP, "VACUUM ANALYZE", enable) as boxes:
        for _ in range(STARTS):
            with swap_sides(boxes) as (plain, ours):
                results.append(_measure([(boxes[0], plain), (boxes[1], ours)], rng))

    print_row("over plain PostgreSQL's CPU time", "median", f"least and most of {STARTS} starts")
    for name in results[0]:
        ratios = [result[name] for result in results]
        print_row(name, f"{np.median(ratios):.3f}", f"{min(ratios):.2f} to {max(ratios):.2f}")


if __name__ == "__main__":
    main()
