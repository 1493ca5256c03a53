"""Reading what the workload generator needs to know about a table's columns."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import psycopg
from psycopg import sql

from pg_quotsel.errors import InvalidInput

# A category's text, a number, or a time in seconds since 1970.
Value = str | float | None


class Kind(Enum):
    CATEGORY = auto()
    INTEGER = auto()
    REAL = auto()
    DATE = auto()
    TIMESTAMP = auto()


_KINDS_BY_TYPE = {
    **dict.fromkeys(["int2", "int4", "int8"], Kind.INTEGER),
    **dict.fromkeys(["float4", "float8", "numeric"], Kind.REAL),
    **dict.fromkeys(["timestamp", "timestamptz"], Kind.TIMESTAMP),
    "date": Kind.DATE,
    "uuid": Kind.CATEGORY,
}
# pg_type.typcategory: booleans, enums, network addresses and strings.
_CATEGORICAL = "BEIS"


@dataclass(frozen=True)
class Column:
    """A column, by its quoted name in the query, with the ends of its finite values."""

    name: str
    kind: Kind
    lowest: float = math.nan
    highest: float = math.nan

    @property
    def value_sql(self) -> str:
        """An expression for the column's `Value`, which sorts alike in every locale."""
        if self.kind is Kind.CATEGORY:
            return f'{self.name}::text COLLATE "C"'
        if self.kind in (Kind.DATE, Kind.TIMESTAMP):
            return f"extract(epoch FROM {self.name})::float8"
        return f"{self.name}::float8"


def resolve_table(connection: psycopg.Connection[Any], table: str) -> str:
    """Return the name of an existing table as PostgreSQL quotes it."""
    try:
        with connection.transaction():
            [(name,)] = connection.execute("SELECT to_regclass(%s)::text", [table])
    except (psycopg.ProgrammingError, psycopg.NotSupportedError, psycopg.DataError):
        name = None
    if name is None:
        raise InvalidInput(f"there is no table {table!r}")
    return str(name)


def read_columns(
    connection: psycopg.Connection[Any],
    table: str,
    names: Sequence[str] | None,
    *,
    qualified: bool = False,
) -> list[Column]:
    """Describe the named columns of a resolved table, or all that a filter can be drawn for."""
    available: dict[str, Column | None] = {}
    # A result's description gives the base type of a domain, which the catalog would not.
    for field in connection.execute(f"SELECT * FROM {table} LIMIT 0").description or []:
        [(quoted, type_name, category)] = connection.execute(
            "SELECT quote_ident(%s), typname, typcategory FROM pg_type WHERE oid = %s",
            [field.name, field.type_code],
        )
        kind = Kind.CATEGORY if category in _CATEGORICAL else _KINDS_BY_TYPE.get(type_name)
        available[field.name] = kind and Column(f"{table}.{quoted}" if qualified else quoted, kind)

    if names is None:
        names = [name for name, column in available.items() if column]
    columns = []
    for name in dict.fromkeys(names):
        if name not in available:
            raise InvalidInput(f"{table} has no column {name!r}")
        if (column := available[name]) is None:
            raise InvalidInput(f"no filter can be drawn for the type of column {name!r}")
        columns.append(_with_ends(connection, table, column))
    if not columns:
        raise InvalidInput(f"{table} has no column to filter on")
    return columns


def draw_rows(
    connection: psycopg.Connection[Any],
    source: str,
    columns: Sequence[Column],
    count: int,
    rng: random.Random,
    *,
    distinct: bool = False,
) -> list[tuple[Value, ...]]:
    """Draw rows of a FROM clause uniformly, with replacement.

    Rows are numbered by value, so a seed gives the same rows however the table is stored.
    """
    aliases = ", ".join(f"c{index}" for index in range(len(columns)))
    values = ", ".join(column.value_sql for column in columns)
    fractions = sql.Literal([rng.random() for _ in range(count)]).as_string(connection)
    rows = connection.execute(f"""
        WITH numbered AS (
            SELECT row_number() OVER (ORDER BY {aliases}) - 1 AS number, *
            FROM (SELECT {"DISTINCT" if distinct else ""} {values} FROM {source}) AS s ({aliases})
        )
        SELECT {aliases}
        FROM unnest({fractions}::float8[]) WITH ORDINALITY AS draw (fraction, position)
        JOIN numbered ON number = floor(fraction * (SELECT count(*) FROM numbered))::bigint
        ORDER BY position
    """).fetchall()
    if len(rows) < count:
        raise InvalidInput(f"{source} has no rows")
    return rows


def _with_ends(connection: psycopg.Connection[Any], table: str, column: Column) -> Column:
    if column.kind is Kind.CATEGORY:
        return column
    [(lowest, highest)] = connection.execute(f"""
        SELECT min(value), max(value) FROM (SELECT {column.value_sql} FROM {table}) AS s (value)
        WHERE abs(value) < 'Infinity'
    """)
    return column if lowest is None else Column(column.name, column.kind, lowest, highest)
