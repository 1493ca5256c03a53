"""The demo's repeated statements: one that gets faster by itself, and one that is handed back."""

import time
from typing import Any, NamedTuple

import psycopg

# The airports arrive through LATERAL, so no planner can know that they have hardly any flights.
LEARNER = """SELECT f.* FROM unnest(ARRAY['ANC', 'LEX', 'PSP']) airport, LATERAL (
  SELECT * FROM flights WHERE dest = airport ORDER BY time_hour DESC LIMIT 3) f"""
# Its estimates are right, and change nothing. Each call has another value, since an estimate that
# is remembered costs too little for the guard to care.
HANDED_BACK = "SELECT count(*) FROM planes WHERE manufacturer = 'BOEING' AND seats > $1"
CALLS = 60


class Repetition(NamedTuple):
    """The milliseconds of each call, and then the statement's row of `quotsel.statements`."""

    times: list[float]
    planner: str
    reason: str
    learnt: str | None


def repeat(connection: psycopg.Connection[Any], statement: str) -> Repetition:
    """Any $1 is the call's number. This empties the database's ledger first."""
    connection.execute("SELECT quotsel.reset_statements()")
    times = []
    for call in range(CALLS):
        start = time.perf_counter()
        connection.execute(statement.replace("$1", str(call)), prepare=False)
        times.append(1000 * (time.perf_counter() - start))
    [row] = connection.execute("SELECT planner, reason, learnt FROM quotsel.statements")
    return Repetition(times, *row)
