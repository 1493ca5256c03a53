"""Print the figures. A ratio is pg_quotsel's time over PostgreSQL's."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from benchmarks.applications.driver import ARMS, Round
from benchmarks.workloads import Connection, print_row

SLOWER = 1.25


def print_sizes(db: Connection, seconds: float) -> None:
    tables = db.execute(
        """SELECT relname, reltuples FROM pg_class WHERE relnamespace = 'public'::regnamespace
        AND relkind = 'r' AND reltuples > 0 ORDER BY reltuples DESC, relname LIMIT 12"""
    )
    sizes = ", ".join(f"{name} {rows:,.0f}" for name, rows in tables)
    print(f"Loaded in {seconds:.0f} s. Largest tables: {sizes}", flush=True)


def print_summary(title: str, rounds: Sequence[Round]) -> None:
    totals = _figures(rounds, "database_ms").sum(axis=0)
    ratios = totals[:, 1] / totals[:, 0]
    plain, ours = totals.sum(axis=0) / len(rounds)
    plain_wall, our_wall = _figures(rounds, "wall_ms").sum(axis=1).mean(axis=0)
    print(f"\n{title}")
    print(f"  ratio of total time: {ours / plain:.3f} ({plain:.0f} -> {ours:.0f} ms a round)")
    print(f"  median over kinds: {np.median(ratios):.3f}")
    print(f"  worst kind: {ratios.max():.2f} ({list(rounds[0])[ratios.argmax()]})")
    print(f"  kinds over {SLOWER}: {(ratios > SLOWER).sum()} of {len(ratios)}")
    walls = f"{our_wall / plain_wall:.3f} ({plain_wall:.0f} -> {our_wall:.0f} ms a round)"
    print(f"  ratio of wall time: {walls}\n", flush=True)


def print_kinds(rounds: Sequence[Round]) -> None:
    times = _figures(rounds, "database_ms")
    counts = _figures(rounds, "statements").mean(axis=(0, 2))
    print_row("request", "statements", "plain ms", "ours ms", "ratio of totals", "ratio of medians")
    rows = zip(rounds[0], counts, times.mean(axis=0), np.median(times, axis=0), strict=True)
    for kind, count, means, medians in rows:
        figures = (*means, means[1] / means[0], medians[1] / medians[0])
        print_row(kind, f"{count:.0f}", *(f"{x:.2f}" for x in figures))


def print_checks(rounds: Sequence[Round]) -> int:
    """Name the requests that timed out or whose answers differ, and count the latter."""
    cancelled, different = Counter[str](), 0
    print()
    for number, results in enumerate(rounds, 1):
        for kind, (plain, ours) in results.items():
            if plain.cancelled or ours.cancelled:
                arms = zip(ARMS, (plain, ours), strict=True)
                cancelled.update(f"{kind} ({arm})" for arm, own in arms if own.cancelled)
            elif plain.answer != ours.answer:
                different += 1
                print(f"Round {number}, {kind}: {plain.answer!r:.200} but {ours.answer!r:.200}")
    print(f"Different answers: {different} of {sum(map(len, rounds))} requests")
    print("Timed out:", ", ".join(f"{n} of {name}" for name, n in cancelled.items()) or "none")
    return different


def print_statements(db: Connection) -> None:
    rows = db.execute(
        "SELECT * FROM quotsel.statements ORDER BY quotsel_ms + postgres_ms DESC LIMIT 25"
    )
    print()
    print_row(*(column.name for column in rows.description or ()))
    for row in rows:
        print_row(*map(_cell, row))


def _cell(value: object) -> str:
    text = f"{value:.3f}" if isinstance(value, float) else " ".join(str(value).split())
    # An ORM's statement begins with a long list of columns, and its end says more.
    return text if len(text) <= 400 else f"{text[:80]} ... {text[-315:]}"


def _figures(rounds: Sequence[Round], name: str) -> np.ndarray:
    """Return an array by round, kind and arm."""
    return np.array([[[getattr(m, name) for m in pair] for pair in r.values()] for r in rounds])
