"""Run a real application against PostgreSQL and against pg_quotsel, and compare database times.

`shop` is django-oscar, and `tracking` is MLflow's tracking store. Each request is made of two like
databases, in random order. A round makes each kind of request once. Needs the extra `applications`.
"""

import argparse
import importlib
import random
import time

from benchmarks.applications import report
from benchmarks.applications.driver import ARMS, LOADED, Application, copy_database, run_round
from benchmarks.workloads import keep_to_one_core
from pg_quotsel.deploy.sandbox import Sandbox

SETTINGS = {"autovacuum": True, "fsync": False, "shared_buffers": "512MB"}


def setting(text: str) -> tuple[str, str]:
    name, value = text.split("=", 1)
    return name, value


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.applications", description=__doc__)
    parser.add_argument("name", choices=("shop", "tracking"))
    parser.add_argument("--seed", type=int, default=0, help="for the data and the requests")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of rows")
    parser.add_argument("--rounds", type=int, default=40, help="measured rounds, once settled")
    parser.add_argument(
        "--settle", type=int, default=60, help="rounds before those, counting the first run"
    )
    parser.add_argument(
        "--set",
        type=setting,
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="server settings, for both databases",
    )
    parser.add_argument("--statements", action="store_true", help="print quotsel.statements")
    options = parser.parse_args()
    if options.rounds < 1 or options.settle < 1 or not options.scale >= 0.01:
        parser.error("--rounds and --settle must be at least 1, and --scale at least 0.01")
    return options


def main() -> None:
    options = parse_options()
    application: Application = importlib.import_module(f"{__package__}.{options.name}.application")
    keep_to_one_core()
    with Sandbox(SETTINGS | dict(options.set)) as box:
        start = time.perf_counter()
        with box.connect() as admin:
            admin.execute(f"CREATE DATABASE {LOADED}")
        application.migrate(box, LOADED)
        with box.connect(LOADED) as db:
            traffic = application.load(db, options.seed, options.scale)
            report.print_sizes(db, time.perf_counter() - start)
        copy_database(box)

        sides = {arm: application.connect(box, arm, traffic) for arm in ARMS}
        rng = random.Random(options.seed)
        rounds = [run_round(application, sides, rng)]
        report.print_summary("First run", rounds)
        rounds += [
            run_round(application, sides, rng) for _ in range(options.settle + options.rounds - 1)
        ]
        settled = rounds[options.settle :]
        report.print_summary(f"Settled ({options.rounds} after {options.settle} rounds)", settled)
        report.print_kinds(settled)
        differences = report.print_checks(rounds)
        if options.statements:
            with box.connect(ARMS[1]) as db:
                report.print_statements(db)
    if differences:
        raise SystemExit("the two databases gave different answers")


if __name__ == "__main__":
    main()
