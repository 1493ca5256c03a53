"""The geometry of the report's charts. A template draws them as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pg_quotsel.experiment.report.analysis import ArmSummary, Comparison

_MOST_TICKS = 7
_SUFFIXES = ("", "k", "M", "G", "T")


@dataclass(frozen=True)
class LogAxis:
    """Runs from 10**first to 10**last."""

    title: str
    first: int
    last: int

    def place(self, value: float) -> float:
        """Return how far along the axis a value is, from 0 to 1."""
        exponent = math.log10(max(value, 10.0**self.first))
        return (exponent - self.first) / (self.last - self.first)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        decades = self.last - self.first
        values = [
            10.0**e for e in range(self.first, self.last + 1, math.ceil(decades / _MOST_TICKS))
        ]
        if decades <= 2:
            values += [value * step for value in values[:-1] for step in (2, 5)]
        return [(self.place(value), _abbreviate(value)) for value in values]


@dataclass(frozen=True)
class ShareAxis:
    title: str
    ticks: Sequence[tuple[float, str]] = tuple((n / 4, f"{n / 4:.0%}") for n in range(5))


@dataclass(frozen=True)
class Point:
    x: float
    y: float
    comparison: Comparison


@dataclass(frozen=True)
class Scatter:
    """Both axes have the same scale, so the diagonal means equal."""

    x_axis: LogAxis
    y_axis: LogAxis
    points: dict[str, list[Point]]


@dataclass(frozen=True)
class Distribution:
    x_axis: LogAxis
    y_axis: ShareAxis
    curves: dict[str, list[tuple[float, float]]]


def q_error_distribution(arms: Sequence[ArmSummary]) -> Distribution:
    """Return, for each arm, the steps of the share of queries within each q-error."""
    q_errors = {
        arm.name: sorted(filter(None, (c.q_error for c in arm.comparisons))) for arm in arms
    }
    axis = _covering("q-error", [1.0, *(q for each in q_errors.values() for q in each)])
    curves = {}
    for name, values in q_errors.items():
        steps = [
            (axis.place(value), (rank + rise) / len(values))
            for rank, value in enumerate(values)
            for rise in (0, 1)
        ]
        curves[name] = [*steps, (1.0, 1.0)]
    return Distribution(axis, ShareAxis("queries within it"), curves)


def estimates_against_truth(arms: Sequence[ArmSummary]) -> Scatter:
    pairs = [
        Point(max(c.query.true_rows, 1), max(c.measurement.estimated_rows, 1), c)
        for arm in arms
        for c in arm.comparisons
        if c.query.true_rows is not None
    ]
    return _scatter("true rows", "estimated rows", pairs)


def times_against_baseline(arms: Sequence[ArmSummary]) -> Scatter:
    pairs = [
        Point(c.baseline.total_ms, c.measurement.total_ms, c)
        for arm in arms
        for c in arm.comparisons
        if c.measurement.execution_ms
    ]
    return _scatter("ms with postgres", "ms with this arm", pairs)


def _scatter(x_title: str, y_title: str, pairs: Sequence[Point]) -> Scatter:
    values = [value for pair in pairs for value in (pair.x, pair.y)]
    x_axis, y_axis = _covering(x_title, values), _covering(y_title, values)
    points: dict[str, list[Point]] = {}
    for pair in pairs:
        placed = Point(x_axis.place(pair.x), y_axis.place(pair.y), pair.comparison)
        points.setdefault(pair.comparison.arm, []).append(placed)
    return Scatter(x_axis, y_axis, points)


def _covering(title: str, values: Sequence[float]) -> LogAxis:
    exponents = [math.log10(value) for value in values if value > 0] or [0.0]
    first = math.floor(min(exponents))
    return LogAxis(title, first, max(math.ceil(max(exponents)), first + 1))


def _abbreviate(value: float) -> str:
    thousands = max(math.floor(math.log10(value) / 3), 0)
    if thousands >= len(_SUFFIXES):
        return f"{value:.0e}"
    return f"{value / 1000**thousands:g}{_SUFFIXES[thousands]}"
