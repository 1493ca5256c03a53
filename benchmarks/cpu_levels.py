"""The kernels of each level of x86-64 that this CPU can run, on servers that take turns.

GLIBC_TUNABLES hides features from a server, and so from its C library's mathematics too.
"""

import random
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from benchmarks.solver_instances import noisy_instance
from benchmarks.workloads import (
    Connection,
    enable_all,
    explain,
    keep_to_one_core,
    parse_options,
    print_row,
)
from pg_quotsel.deploy.builds import build_kernels
from pg_quotsel.deploy.cache import open_cache
from pg_quotsel.deploy.sandbox import Sandbox
from pg_quotsel.deploy.sources import read_sources
from pg_quotsel.experiment import datasets
from pg_quotsel.experiment.workload import generate
from pg_quotsel.native import cpu

HIDDEN = {
    "x86-64-v4": "",
    "x86-64-v3": "-AVX512F",
    "x86-64-v2": "-AVX512F,-AVX2,-AVX,-FMA",
    "x86-64": "-AVX512F,-AVX2,-AVX,-FMA,-SSE4_2,-SSE4_1",
}
SETTINGS = {"autovacuum": False, "fsync": False, "jit": False, "quotsel.guard": False}


def start(stack: ExitStack, level: str) -> Connection:
    tunables = {"GLIBC_TUNABLES": f"glibc.cpu.hwcaps={HIDDEN[level]}"}
    box = stack.enter_context(Sandbox(SETTINGS, server_environment=tunables))
    box.stop()
    with open_cache() as cache:
        kernels = build_kernels(cache, read_sources().package, every_cpu=True)
        built = box.prefix.python_folder / "pg_quotsel/native/_built"
        shutil.copytree(kernels, built, dirs_exist_ok=True)
    box.start()
    db = stack.enter_context(box.connect())
    db.execute("CREATE EXTENSION pg_quotsel CASCADE")
    [(loaded,)] = db.execute("SELECT detail FROM quotsel.doctor() WHERE subject = 'kernels'")
    assert f"for {level}:" in loaded, loaded
    datasets.load_flights(db, indexes=True)
    enable_all(db)
    return db


def planning_ms(query: str, db: Connection) -> float:
    return float(explain(db, query)["Planning Time"])


def repair_ms(predicates: int, seed: int, db: Connection) -> float:
    start = time.perf_counter()
    statement = "SELECT count(*) FROM quotsel.repair(%s::int[], %s::float8[])"
    db.execute(statement, noisy_instance(predicates, seed))
    return 1000 * (time.perf_counter() - start)


def compare(
    name: str, servers: Sequence[Connection], tasks: Sequence[Callable[[Connection], float]]
) -> None:
    """Print each level's median, and the median of its ratios to the best level."""
    rng, times = random.Random(0), []
    for task in tasks:
        taken = {db: task(db) for db in rng.sample(servers, len(servers))}
        times.append([taken[db] for db in servers])
    ms = np.array(times)
    cells = zip(np.median(ms, axis=0), np.median(ms / ms[:, :1], axis=0), strict=True)
    print_row(name, *(f"{median:.2f} ms, {ratio:.2f}" for median, ratio in cells))


def main() -> None:
    seed = parse_options(__doc__, needs_data=False).seed
    levels = [name for name, needed in cpu.targets() if cpu.features().issuperset(needed)]
    with ExitStack() as stack:
        keep_to_one_core()
        servers = [start(stack, level) for level in levels]
        print_row("", *levels)
        for name, draw in (
            ("a filter", generate.flights_workload),
            ("a join", generate.flights_join_workload),
        ):
            queries = draw(servers[0], count=400, seed=seed)
            compare(f"Planning {name}", servers, [partial(planning_ms, q.text) for q in queries])
        for predicates in (8, 14):
            tasks = [partial(repair_ms, predicates, seed + n) for n in range(40)]
            compare(f"`quotsel.repair`, {predicates} predicates", servers, tasks)


if __name__ == "__main__":
    main()
