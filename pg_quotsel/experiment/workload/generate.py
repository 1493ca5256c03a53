"""Seeded workloads, by the rules of Wang et al., "Are We Ready For Learned Cardinality
Estimation?" (PVLDB 14(9)).

1. Draw a number of columns uniformly from one to all, then that many distinct columns.
2. The centre is a random row (90% of queries), or each column's centre is drawn on its own from
   that column's distinct values.
3. A categorical column gets `=`. A NULL centre gets `IS NULL`.
4. A numeric column gets centre ± width/2. For half of the queries, widths are uniform on
   (0, range); for the rest, exponential with mean range/10. A bound beyond the column's end is
   dropped. Dates and timestamps count as numeric.
"""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

import psycopg
from psycopg import sql

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.columns import (
    Column,
    Kind,
    Value,
    draw_rows,
    read_columns,
    resolve_table,
)
from pg_quotsel.experiment.workload.query import Query

FLIGHTS_COLUMNS = (
    *("month", "dep_time", "sched_dep_time", "dep_delay", "arr_time", "arr_delay"),
    *("carrier", "origin", "dest", "air_time", "distance"),
)
JOINED_COLUMNS = {
    "planes": ("year", "type", "manufacturer", "model", "engines", "seats", "engine"),
    "airports": ("lat", "lon", "alt", "tz", "dst", "tzone"),
    "airlines": ("name",),
    "weather": ("temp", "dewp", "humid", "wind_dir", "wind_speed", "precip", "pressure", "visib"),
}
_JOIN_CONDITIONS = {
    "planes": "planes.tailnum = flights.tailnum",
    "airports": "airports.faa = flights.dest",
    "airlines": "airlines.carrier = flights.carrier",
    "weather": "weather.origin = flights.origin AND weather.time_hour = flights.time_hour",
}

_ROW_CENTRED_SHARE = 0.9
_SECONDS_A_DAY = 86400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def generate_workload(
    connection: psycopg.Connection[Any],
    table: str,
    columns: Sequence[str] | None = None,
    *,
    count: int,
    seed: int = 0,
    max_columns: int | None = None,
) -> list[Query]:
    """Draw `count` queries on a table. The same data and arguments give the same queries.

    By default every column of a number, time, string, boolean or enum type takes part.
    """
    _check_sizes(count, max_columns)
    rng = random.Random(seed)
    table = resolve_table(connection, table)
    described = read_columns(connection, table, columns)
    return [
        Query(f"SELECT * FROM {table} WHERE {draw.filter(described, max_columns)}")
        for draw in _draw_queries(connection, table, {table: described}, count, rng)
    ]


def flights_workload(
    connection: psycopg.Connection[Any], *, count: int, seed: int = 0
) -> list[Query]:
    return generate_workload(connection, "flights", FLIGHTS_COLUMNS, count=count, seed=seed)


def flights_join_workload(
    connection: psycopg.Connection[Any],
    *,
    count: int,
    seed: int = 0,
    max_columns: int | None = None,
) -> list[Query]:
    """Draw joins of flights to one to four other tables, with a filter on every table.

    The random row of rule 2 is a row of the whole join, so that the filters agree with each other.
    `max_columns` limits the columns filtered in each table, which makes the results larger.
    """
    _check_sizes(count, max_columns)
    rng = random.Random(seed)
    tables = {
        table: read_columns(connection, resolve_table(connection, table), names, qualified=True)
        for table, names in {"flights": FLIGHTS_COLUMNS, **JOINED_COLUMNS}.items()
    }
    queries = []
    for draw in _draw_queries(connection, _join(list(JOINED_COLUMNS)), tables, count, rng):
        joined = rng.sample(list(JOINED_COLUMNS), rng.randint(1, len(JOINED_COLUMNS)))
        filters = [draw.filter(tables[table], max_columns) for table in ["flights", *joined]]
        queries.append(Query(f"SELECT * FROM {_join(joined)} WHERE {' AND '.join(filters)}"))
    return queries


@dataclass(frozen=True)
class _Draw:
    """The choices that all the predicates of one query share."""

    centre: Mapping[Column, Value]
    uniform_widths: bool
    rng: random.Random

    def filter(self, columns: Sequence[Column], max_columns: int | None) -> str:
        size = self.rng.randint(1, min(len(columns), max_columns or len(columns)))
        chosen = sorted(self.rng.sample(range(len(columns)), size))
        return " AND ".join(self._predicate(columns[index]) for index in chosen)

    def _predicate(self, column: Column) -> str:
        centre = self.centre[column]
        if centre is None:
            return f"{column.name} IS NULL"
        if isinstance(centre, str):
            return f"{column.name} = {sql.Literal(centre).as_string().strip()}"
        if not math.isfinite(centre):
            return f"{column.name} = '{Decimal(centre)}'"  # spelt NaN and Infinity, as in SQL
        share = self.rng.random() if self.uniform_widths else self.rng.expovariate(10)
        reach = share * (column.highest - column.lowest) / 2
        bounds = [
            f"{column.name} {operator} {_constant(column.kind, bound, operator)}"
            for operator, bound in ((">=", centre - reach), ("<=", centre + reach))
            if column.lowest <= bound <= column.highest
        ]
        return " AND ".join(bounds) or f"{column.name} IS NOT NULL"


def _draw_queries(
    connection: psycopg.Connection[Any],
    source: str,
    tables: Mapping[str, Sequence[Column]],
    count: int,
    rng: random.Random,
) -> Iterator[_Draw]:
    columns = [column for table in tables.values() for column in table]
    rows = draw_rows(connection, source, columns, count, rng)
    loose_values = {
        column: draw_rows(connection, table, [column], count, rng, distinct=True)
        for table in tables
        for column in tables[table]
    }
    for index, row in enumerate(rows):
        if rng.random() < _ROW_CENTRED_SHARE:
            centre = dict(zip(columns, row, strict=True))
        else:
            centre = {column: loose_values[column][index][0] for column in columns}
        yield _Draw(centre, uniform_widths=rng.random() < 0.5, rng=rng)


def _constant(kind: Kind, bound: float, operator: str) -> str:
    """Write a bound in its column's type, rounded so that it selects the same rows."""
    inwards = math.ceil if operator == ">=" else math.floor
    if kind is Kind.INTEGER:
        return str(inwards(bound))
    if kind is Kind.DATE:
        return f"'{_EPOCH.date() + timedelta(days=inwards(bound / _SECONDS_A_DAY))}'"
    if kind is Kind.TIMESTAMP:
        # A timestamp without time zone ignores the offset, and its epoch is counted as UTC's.
        return f"'{_EPOCH + timedelta(seconds=bound)}'"
    return repr(bound)


def _join(tables: Sequence[str]) -> str:
    return "flights" + "".join(f" JOIN {table} ON {_JOIN_CONDITIONS[table]}" for table in tables)


def _check_sizes(count: int, max_columns: int | None) -> None:
    if count < 1:
        raise InvalidInput(f"a workload needs at least one query, not {count}")
    if max_columns is not None and max_columns < 1:
        raise InvalidInput(f"max_columns must be at least 1, not {max_columns}")
