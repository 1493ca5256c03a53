"""EXPLAIN's q-errors (median / 95th / 99th / max) beside PostgreSQL's, and each method's."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.workloads import (
    Connection,
    enable_all,
    list_every_pair,
    parse_options,
    percentiles,
    print_row,
    q_errors,
    server,
)
from pg_quotsel.experiment import datasets
from pg_quotsel.experiment.workload import Query, count_true_rows, generate

PLOT = Path(__file__).parent.parent / "docs" / "accuracy.svg"
Comparison = tuple[list[float], list[float]]


def compare(db: Connection, name: str, queries: Sequence[Query]) -> Comparison:
    db.execute("SET quotsel.enabled = off")
    theirs = q_errors(db, queries)
    db.execute("RESET quotsel.enabled")
    ours = q_errors(db, queries, name)
    print_row(name, len(queries), percentiles(theirs), percentiles(ours))
    return theirs, ours


def each_method(db: Connection, workloads: Sequence[Sequence[Query]]) -> None:
    [(methods,)] = db.execute("SELECT enumvals FROM pg_settings WHERE name = 'quotsel.method'")
    for method in methods:
        db.execute(f"SET quotsel.method = {method}")
        print_row(f"`{method}`", *(percentiles(q_errors(db, queries)) for queries in workloads))
    db.execute("RESET quotsel.method")


def plot(results: dict[str, Comparison]) -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9})
    figure, axes = plt.subplots(
        1, len(results), figsize=(9, 2.4), sharey=True, layout="constrained"
    )
    places = np.linspace(0, 99, 100)
    for axis, (name, errors) in zip(axes, results.items(), strict=True):
        for label, color, own in zip(
            ("PostgreSQL", "pg_quotsel"), ("#999", "#1f6fb2"), errors, strict=True
        ):
            axis.semilogy(places, np.percentile(own, places), color=color, label=label)
        axis.set(title=name, xlabel="percentile of queries")
        axis.yaxis.set_major_formatter("{x:g}")
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("q-error (1 is exact)")
    axes[0].legend(frameon=False)
    figure.savefig(PLOT, metadata={"Date": None})


def main() -> None:
    options = parse_options(__doc__)
    with server() as (_, db):
        datasets.load_census(db, options.data)
        datasets.load_stats(db, options.data, indexes=True)
        datasets.load_flights(db, indexes=True)
        flights = generate.flights_workload(db, count=1000, seed=options.seed)
        flights_joins = generate.flights_join_workload(db, count=400, seed=options.seed)
        workloads = {
            "Census": datasets.census_workload(options.data),
            "flights": count_true_rows(db, flights),
            "STATS, one table": datasets.stats_workload(options.data),
            "STATS joins": datasets.stats_join_workload(options.data),
            "flights joins": count_true_rows(db, flights_joins),
        }

        print("After quotsel.enable: workload, queries, PostgreSQL, pg_quotsel")
        enable_all(db)
        results = {name: compare(db, name, queries) for name, queries in workloads.items()}
        plot({name: errors for name, errors in results.items() if "one table" not in name})
        for query in workloads["STATS joins"]:
            db.execute("SELECT quotsel.learn(%s)", (query.text,))
        compare(db, "STATS joins, after `learn` on each", workloads["STATS joins"])
        print("With synopses: method, Census, flights")
        each_method(db, [workloads["Census"], workloads["flights"]])

        print("With an MCV list on every pair, and build => false")
        columns = [column.name for column in db.execute("TABLE census LIMIT 0").description or ()]
        enable_all(db, build=False)
        list_every_pair(db, "census", columns)
        list_every_pair(db, "flights", generate.FLIGHTS_COLUMNS)
        for name in ("Census", "flights"):
            compare(db, f"{name}, MCV lists", workloads[name])
        each_method(db, [workloads["Census"], workloads["flights"]])


if __name__ == "__main__":
    main()
