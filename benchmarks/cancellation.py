"""Measure how long each SQL solve runs on after a statement_timeout or a cancel.

Each solve is interrupted at moments spread over its own duration, on a throwaway server. The delay
runs from the moment of the interrupt until the client has the error.
"""

import argparse
import statistics
import threading
import time

import psycopg
from solver_instances import noisy_instance

from pg_quotsel.deploy.sandbox import Sandbox
from pg_quotsel.solvers.methods import METHODS

# Later moments would only repeat the same iterations.
HORIZON_SECONDS = 1.5


def solves() -> dict[str, str]:
    """Return the largest solves: 20 predicates, the most conjuncts, and a long batch."""
    wide = "ARRAY{}, ARRAY{}".format(*noisy_instance(20, 0))
    many = "array_agg(k), array_agg(1.0 / k::float8)", "FROM generate_series(1, 2047) k"
    return {
        **{name: f"SELECT quotsel.repair({wide}, '{name}', 1e-12)" for name in METHODS},
        "combine": f"SELECT quotsel.combine({wide}, 7)",
        "bounds": f"SELECT quotsel.bounds({wide}, 7)",
        "2047 conjuncts": f"SELECT quotsel.repair({many[0]}, 'kl', 1e-12) {many[1]}",
        "100,000 problems": "SELECT quotsel.repair_batch(array_agg(k / 3), array_agg(1 + k % 3), "
        "array_agg(0.1 + k % 3 * 0.1)) FROM generate_series(0, 299999) k",
    }


def delay(connection: psycopg.Connection, query: str, moment: float, cancel: bool) -> float | None:
    """Return the seconds from the interrupt to the error, or None if the solve ended first."""
    connection.execute(f"SET statement_timeout = {0 if cancel else round(1e3 * moment)}")
    sent = [time.perf_counter() + moment]

    def send_cancel() -> None:
        sent.append(time.perf_counter())
        connection.cancel()

    timer = threading.Timer(moment, send_cancel if cancel else lambda: None)
    timer.start()
    try:
        connection.execute(query)
    except psycopg.errors.QueryCanceled:
        return time.perf_counter() - sent[-1]
    finally:
        timer.cancel()
        timer.join()
        connection.execute("SET statement_timeout = 0")
    return None


def main() -> None:
    """Print the median and the longest delay of each solve."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moments", type=int, default=6, help="for each kind of interrupt")
    moments = parser.parse_args().moments
    with Sandbox({}) as server, server.connect() as connection:
        connection.execute("CREATE EXTENSION IF NOT EXISTS pg_quotsel CASCADE")
        connection.execute("SELECT quotsel.repair('{1}', '{0.5}')")
        print(f"{'solve':18}{'interrupts':>11}{'median ms':>11}{'longest ms':>12}")
        for name, query in solves().items():
            start = time.perf_counter()
            delay(connection, query, HORIZON_SECONDS, cancel=False)
            span = 0.8 * (time.perf_counter() - start)
            # Cubes put more of the moments in the set-up, where the phases differ most.
            times = [0.01 + span * (k / (2 * moments)) ** 3 for k in range(2 * moments)]
            measured = [delay(connection, query, at, k % 2 == 1) for k, at in enumerate(times)]
            delays = [1e3 * seconds for seconds in measured if seconds is not None]
            print(f"{name:18}{len(delays):11}{statistics.median(delays):11.1f}{max(delays):12.1f}")


if __name__ == "__main__":
    main()
