"""The work of statements that need no correction, beside a server without the library.

Instructions are counted by valgrind, in a single-user server.
"""

import random
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from benchmarks.workloads import Connection, keep_to_one_core, parse_options, print_row, server
from pg_quotsel.deploy.account import server_account
from pg_quotsel.deploy.cluster import Settings
from pg_quotsel.deploy.sandbox import Sandbox

ROWS = 100_000
# Each start lays memory out anew, which moves a server's speed by a percent or so.
STARTS = 24
TURNS = 20
STATEMENTS = 100
_TABLE = f"""CREATE TABLE {{0}} (id int PRIMARY KEY, a int, b int);
    INSERT INTO {{0}} SELECT i, i / 2, i % 50 FROM generate_series(1, {ROWS}) i;
    CREATE INDEX ON {{0}} (a)"""
CASES: dict[str, Callable[[int], str]] = {
    "A unique key, on an enabled table": lambda n: f"SELECT * FROM enabled WHERE id = {n}",
    "The same, with another filter": lambda n: f"SELECT * FROM enabled WHERE id = {n} AND b < 9",
    "A unique key, on another table": lambda n: f"SELECT * FROM other WHERE id = {n}",
    "Two filters, on another table": lambda n: f"SELECT * FROM other WHERE a = {n} AND b < 9",
    "A join of other tables": lambda n: (
        f"SELECT * FROM other x JOIN other y ON y.id = x.a WHERE x.id = {n}"
    ),
}


def cpu_nanoseconds(db: Connection, statements: list[str]) -> int:
    """Each statement is its own message and transaction. Only the backend's time counts."""
    clock = (~db.info.backend_pid << 3) | 2  # what clock_getcpuclockid(3) returns on Linux
    start = time.clock_gettime_ns(clock)
    for statement in statements:
        db.pgconn.exec_(statement.encode())
    return time.clock_gettime_ns(clock) - start


def instructions(box: Sandbox, library: str, make: Callable[[int], str]) -> int:
    """Return those of a thousand statements, without the server's start. It must be stopped."""
    command = ["valgrind", "--tool=callgrind", "--callgrind-out-file=/dev/null"]
    command += [box.prefix.pg_config.with_name("postgres"), "--single", "-D", box.data_folder]
    command += ["-c", f"shared_preload_libraries={library}", "-c", "quotsel.preload_python=off"]
    counts = []
    for statements in (20, 1020):
        done = subprocess.run(
            [*command, "postgres"],
            input="".join(f"{make(n)}\n" for n in range(statements)),
            cwd="/",
            capture_output=True,
            text=True,
            check=True,
            **server_account().process_options(),
        )
        counts.append(int(re.findall(r"Collected : (\d+)", done.stderr)[0]))
    return counts[1] - counts[0]


def restart(box: Sandbox, library: str) -> Connection:
    with box.connect() as admin:
        admin.execute(f"ALTER SYSTEM SET shared_preload_libraries = {library}")
    box.stop()
    box.start()
    return box.connect()


@contextmanager
def like_servers(settings: Settings, *setup: str) -> Iterator[list[Sandbox]]:
    """Yield two servers that have the guard on, and have run these statements."""
    with ExitStack() as stack:
        boxes = []
        for _ in range(2):
            box, db = stack.enter_context(server({"quotsel.guard": True, **settings}))
            for statement in setup:
                db.execute(statement)
            db.close()
            boxes.append(box)
        yield boxes


@contextmanager
def swap_sides(boxes: list[Sandbox]) -> Iterator[tuple[Connection, Connection]]:
    """Reverse the two servers, and restart the first without the library and the second with it."""
    boxes.reverse()
    # The setting cannot be empty here, and PL/pgSQL installs no hook.
    with restart(boxes[0], "plpgsql") as plain, restart(boxes[1], "pg_quotsel") as ours:
        yield plain, ours


def measure(plain: Connection, ours: Connection, make: Callable[[int], str], seed: int) -> float:
    rng = random.Random(seed)
    ratios = []
    for turn in range(TURNS):
        statements = [make(rng.randrange(1000)) for _ in range(STATEMENTS)]
        taken = {db: cpu_nanoseconds(db, statements) for db in (plain, ours)[:: 1 - turn % 2 * 2]}
        ratios.append(taken[ours] / taken[plain])
    return float(np.median(ratios))


def main() -> None:
    options = parse_options(__doc__, needs_data=False)
    keep_to_one_core()
    ratios: dict[str, list[float]] = {name: [] for name in CASES}
    tables = map(_TABLE.format, ("enabled", "other"))
    with like_servers({}, *tables, "VACUUM ANALYZE", "SELECT quotsel.enable('enabled')") as boxes:
        for start in range(STARTS):
            with swap_sides(boxes) as (plain, ours):
                for name, make in CASES.items():
                    ratios[name].append(measure(plain, ours, make, options.seed + start))
                [(calls,)] = ours.execute(
                    "SELECT count FROM quotsel.activity WHERE name = 'python_calls'"
                )
        boxes[0].stop()
        counted = {
            name: instructions(boxes[0], "pg_quotsel", make)
            / instructions(boxes[0], "plpgsql", make)
            for name, make in CASES.items()
        }

    print_row("over plain PostgreSQL's", "instructions", "CPU time", "its 95% interval")
    for name, taken in ratios.items():
        medians = np.median(np.random.default_rng(0).choice(taken, (10_000, STARTS)), axis=1)
        low, high = np.percentile(medians, [2.5, 97.5])
        print_row(
            name, f"{counted[name]:.3f}", f"{np.median(taken):.3f}", f"{low:.3f} to {high:.3f}"
        )
    print(f"Calls of Python: {calls}")


if __name__ == "__main__":
    main()
