"""What `pg-quotsel advise` gains, beside plain PostgreSQL and the extension, on three databases.

The advice is made from one part of a workload, and judged on another.
"""

import argparse
import importlib
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.applications.__main__ import SETTINGS
from benchmarks.applications.driver import ARMS, LOADED, Application, copy_database, run_round
from benchmarks.workloads import Connection, keep_to_one_core, percentiles, print_row
from pg_quotsel.deploy.sandbox import Sandbox
from pg_quotsel.experiment import datasets
from pg_quotsel.experiment.measure.arms import POSTGRES, QUOTSEL
from pg_quotsel.experiment.measure.runner import Design, Experiment
from pg_quotsel.experiment.workload import Query, generate, q_error, read_workloads
from pg_quotsel.experiment.workload.recording import Recording

ADVISED, RECORDED = "advised", "recorded"
DATABASES = (ARMS[0], ADVISED, ARMS[1])
LOGGED_ROUNDS, SETTLING_ROUNDS, ROUNDS = 5, 40, 30


def take_advice(box: Sandbox, workload: Path) -> None:
    start = time.perf_counter()
    command = [sys.executable, "-m", "pg_quotsel.cli", "advise", "--any-database", str(workload)]
    script = subprocess.run([*command, "-d", box.url(ADVISED)], stdout=subprocess.PIPE).stdout
    seconds = time.perf_counter() - start
    psql = ["psql", "--quiet", "--set=ON_ERROR_STOP=1", ADVISED]
    subprocess.run(psql, input=script, env=box.environment(), check=True)
    print(f"{script.decode()}\nAdvised in {seconds:.0f} s", flush=True)


def on_data_set(box: Sandbox, options: argparse.Namespace) -> None:
    """Each query runs as if for the first time, so the guard is off."""
    with box.connect(LOADED) as db:
        if options.name == "census":
            datasets.load_census(db, options.data)
            queries = datasets.census_workload(options.data)
        else:
            datasets.load_flights(db, indexes=True)
            queries = generate.flights_workload(db, count=1000, seed=options.seed)
    copy_database(box, DATABASES)
    (box.folder / "workload.sql").write_text("".join(f"{q.text};\n" for q in queries[::2]))
    take_advice(box, box.folder / "workload.sql")

    keep_to_one_core()
    connections = [box.connect(name) for name in DATABASES]
    connections[-1].execute("SET quotsel.guard = off; SET quotsel.cache_answers = off")
    rng, results = random.Random(0), []
    for query in queries[1::2]:
        runs: dict[Connection, list[tuple[float, ...]]] = {db: [] for db in connections}
        for db in rng.sample(connections * 3, 3 * len(connections)):
            runs[db].append(run(db, query))
        results.append(np.median(list(runs.values()), axis=1))
    errors, planning, total = np.transpose(results, (2, 1, 0))
    print_row("q-error", *map(percentiles, errors))
    print_row("median planning, ms", *(f"{np.median(each):.3f}" for each in planning))
    print_row("time", *(f"{each.sum() / total[0].sum():.3f}" for each in total))


def run(db: Connection, query: Query) -> tuple[float, ...]:
    [([result],)] = db.execute(f"EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {query.text}")
    top, planning_ms = result["Plan"], result["Planning Time"]
    error = q_error(top["Plan Rows"], top["Actual Rows"])
    return error, planning_ms, planning_ms + result["Execution Time"]


def on_application(box: Sandbox, options: argparse.Namespace) -> None:
    application: Application = importlib.import_module(
        f"benchmarks.applications.{options.name}.application"
    )
    application.migrate(box, LOADED)
    with box.connect(LOADED) as db:
        traffic = application.load(db, options.seed, 1)
    copy_database(box, (*DATABASES, RECORDED))
    with box.connect() as admin:
        admin.execute(f"ALTER DATABASE {RECORDED} SET log_min_duration_statement = 0")
    rng = random.Random(options.seed)
    recorded = {RECORDED: application.connect(box, RECORDED, traffic)}
    logs = [box.folder / "first.log", box.folder / "second.log"]
    for log in logs:
        start = box.log_path.stat().st_size
        for _ in range(LOGGED_ROUNDS):
            run_round(application, recorded, rng)
        log.write_bytes(box.log_path.read_bytes()[start:])
    take_advice(box, logs[0])
    print_row("q-error", *(percentiles(logged_q_errors(box, name, logs[1])) for name in DATABASES))

    keep_to_one_core()
    sides = {name: application.connect(box, name, traffic) for name in DATABASES}
    rounds = [run_round(application, sides, rng) for _ in range(SETTLING_ROUNDS + ROUNDS)]
    times = np.sum(
        [[[m.database_ms for m in kind] for kind in r.values()] for r in rounds[-ROUNDS:]], axis=0
    )
    print_row("time", *(f"{x:.3f}" for x in times.sum(axis=0) / times[:, 0].sum()))
    print_row("median kind", *(f"{x:.3f}" for x in np.median(times / times[:, :1], axis=0)))
    print_row("worst kind", *(f"{x:.3f}" for x in np.max(times / times[:, :1], axis=0)))


def logged_q_errors(box: Sandbox, database: str, log: Path) -> list[float]:
    """Return those of the rows that FROM and WHERE give, for two calls of each statement."""
    workload = read_workloads([log], recording=Recording(top=1000, samples=2))
    arm = QUOTSEL if database == ARMS[1] else POSTGRES
    design = Design([arm], repeats=1, allow_superuser=True)
    with Experiment(lambda: box.connect(database), "", workload, design) as experiment:
        queries = [query for query in experiment.run().measured if query.true_rows is not None]
    return [q_error(query.arms[arm.name].estimated_rows, query.true_rows or 0) for query in queries]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=("census", "flights", "shop", "tracking"))
    parser.add_argument("--data", type=Path, help="for census: the folder that has census/")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.name == "census" and not options.data:
        parser.error("census needs --data")
    is_data_set = options.name in ("census", "flights")
    with Sandbox(
        SETTINGS | {"max_parallel_workers_per_gather": 0} if is_data_set else SETTINGS
    ) as box:
        with box.connect() as admin:
            admin.execute(f"CREATE DATABASE {LOADED}")
        print_row("", *DATABASES)
        (on_data_set if is_data_set else on_application)(box, options)


if __name__ == "__main__":
    main()
