"""The demo's application: the flights as a live table, and the kinds of query that go wrong.

The templates were chosen for that. Their constants come from random flights, and no query is
dropped for its outcome.
"""

import random
from dataclasses import replace
from itertools import cycle, islice
from typing import Any

import psycopg
from psycopg import sql
from psycopg.rows import dict_row

from pg_quotsel.experiment.datasets import load_flights
from pg_quotsel.experiment.workload import Query
from pg_quotsel.experiment.workload.generate import flights_workload
from pg_quotsel.experiment.workload.query import CUSTOM_PLANS

PREPARED, NEW_ROWS, RANDOM = "prepared statements", "new rows", "random filters"
# December is a twelfth of the rows, so autovacuum would not yet analyze the table.
_ARRIVAL = "time_hour >= '2013-12-01 00:00-05'"
_ARRIVING_TABLES = ("flights", "weather")
_HOURLY = "JOIN weather w USING (origin, month, day, hour)"

TEMPLATES = {
    "dependent filters": (
        f"""SELECT avg(f.dep_delay), avg(w.wind_speed) FROM flights f {_HOURLY}
WHERE f.carrier = {{carrier}} AND f.flight = {{flight}} AND f.dest = {{dest}}""",
        """SELECT count(*), avg(arr_delay) FROM flights
WHERE carrier = {carrier} AND origin = {origin} AND dest = {dest} AND distance = {distance}""",
    ),
    "joins": (
        """SELECT a.name, count(*) FROM planes p JOIN flights f USING (tailnum)
JOIN airports a ON a.faa = f.dest
WHERE p.manufacturer = {manufacturer} AND p.model = {model} AND p.seats = {seats}
AND a.tz = {tz} AND a.tzone = {tzone} GROUP BY a.name""",
        f"""SELECT count(*), avg(w.temp) FROM flights f {_HOURLY}
JOIN airlines l USING (carrier) JOIN planes p USING (tailnum)
WHERE l.name = {{airline}} AND p.manufacturer = {{manufacturer}} AND p.model = {{model}}
AND f.month = {{month}}""",
    ),
    "groups": (
        """SELECT carrier, flight, origin, dest, distance, avg(arr_delay) FROM flights
WHERE month <= {month} GROUP BY 1, 2, 3, 4, 5""",
        """SELECT DISTINCT carrier, tailnum, origin, month FROM flights WHERE hour <= {hour}""",
    ),
    "CTEs": (
        """WITH monthly AS (
  SELECT tailnum, carrier, month, sum(distance) AS miles FROM flights
  WHERE origin = {origin} GROUP BY 1, 2, 3)
SELECT a.tailnum, b.miles / a.miles FROM monthly a JOIN monthly b USING (tailnum, carrier)
WHERE a.carrier = {carrier} AND a.month = {month} AND b.month = {month} + 1""",
        """WITH route AS MATERIALIZED (SELECT * FROM flights WHERE dest = {dest})
SELECT count(*) FROM route a JOIN route b USING (month, day)
WHERE a.carrier = {carrier} AND a.origin = {origin} AND a.hour = {hour}
AND b.carrier = {carrier} AND b.origin = {origin} AND b.hour > {hour}""",
    ),
    "LIMIT": (
        """SELECT * FROM flights WHERE month = {month} AND carrier = {carrier}
ORDER BY time_hour LIMIT 20""",
        """SELECT max(time_hour) FROM flights WHERE month = {month} AND dest = {dest}""",
    ),
    PREPARED: (
        f"""SELECT f.time_hour, f.dep_delay, w.visib FROM flights f {_HOURLY}
WHERE f.carrier = {{carrier}} AND f.flight = {{flight}} AND f.dest = {{dest}}""",
        """SELECT * FROM flights WHERE month = {month} AND day = {day}
ORDER BY time_hour LIMIT 20""",
    ),
    NEW_ROWS: (
        f"""SELECT f.origin, avg(f.dep_delay), avg(w.visib) FROM flights f {_HOURLY}
WHERE f.month = {{month}} AND f.carrier = {{carrier}} GROUP BY 1""",
        """SELECT p.manufacturer, count(*) FROM flights f JOIN planes p USING (tailnum)
WHERE f.time_hour >= {time_hour} GROUP BY 1""",
    ),
}
KINDS = (*TEMPLATES, RANDOM)

_FLIGHTS = """
    SELECT f.*, manufacturer, model, seats, tz, tzone, l.name AS airline FROM flights f
    JOIN planes USING (tailnum) JOIN airports ON faa = dest JOIN airlines l USING (carrier)
    WHERE ({arrival}) = %s
    ORDER BY md5(concat(%s::int, carrier, flight, extract(epoch FROM time_hour))) LIMIT %s"""


def load_application(connection: psycopg.Connection[Any]) -> None:
    """Load the year in order of time, enable its tables, and only then let December arrive."""
    load_flights(connection, indexes=True)
    for table in _ARRIVING_TABLES:
        connection.execute(f"""
            CREATE TEMP TABLE arriving_{table} AS SELECT * FROM {table} WHERE {_ARRIVAL};
            DELETE FROM {table} WHERE {_ARRIVAL}""")
    connection.execute("CLUSTER flights USING flights_pkey")
    connection.execute("VACUUM FULL weather")
    connection.execute("VACUUM ANALYZE")
    connection.execute("CREATE EXTENSION pg_quotsel CASCADE")
    connection.execute("SELECT quotsel.enable_schema('public')")
    for table in _ARRIVING_TABLES:
        connection.execute(f"INSERT INTO {table} TABLE arriving_{table} ORDER BY time_hour")


def draw_queries(connection: psycopg.Connection[Any], count: int, seed: int) -> list[Query]:
    """Return `count` queries, shared out evenly among the kinds and their templates."""
    rng, dealt = random.Random(seed), list(islice(cycle(KINDS), count))
    old, new = (_draw_flights(connection, is_new, count, seed) for is_new in (False, True))
    queries = []
    for kind, templates in TEMPLATES.items():
        for template in islice(cycle(templates), dealt.count(kind)):
            flights = rng.choices(new if kind == NEW_ROWS else old, k=1 + CUSTOM_PLANS)
            query = (
                _prepared(template, flights)
                if kind == PREPARED
                else Query(template.format_map(flights[0]))
            )
            queries.append(replace(query, kind=kind))
    if RANDOM in dealt:
        drawn = flights_workload(connection, count=dealt.count(RANDOM), seed=seed)
        queries += [replace(query, kind=RANDOM) for query in drawn]
    return queries


def _draw_flights(
    connection: psycopg.Connection[Any], is_new: bool, count: int, seed: int
) -> list[dict[str, str]]:
    """Return random flights, with each value written as SQL."""
    cursor = connection.cursor(row_factory=dict_row)
    rows = cursor.execute(_FLIGHTS.format(arrival=_ARRIVAL), [is_new, seed % 2**31, 10 * count])
    return [{name: _constant(value) for name, value in row.items()} for row in rows]


def _constant(value: object) -> str:
    if isinstance(value, int | float):
        return f"{value:g}"
    return "NULL" if value is None else sql.quote(str(value)).strip()


def _prepared(template: str, flights: list[dict[str, str]]) -> Query:
    """The last call is measured, after those that decide whether its plan is generic."""
    names = [name for name in flights[0] if f"{{{name}}}" in template]
    text = template.format_map({name: f"${n}" for n, name in enumerate(names, start=1)})
    *earlier, values = (tuple(flight[name] for name in names) for flight in flights)
    return Query(text, values=values, earlier=tuple(earlier))
