"""Keeping an experiment's statements out of pg_stat_statements.

Before PostgreSQL 16 each EXPLAIN with other constants takes an entry there, and a full view evicts
the application's. A role that may set pg_stat_statements.track switches it off in each transaction.
Any other has its statements run by one DO block, since by default only the outer statement is
tracked. The block's text must never vary, so its request and its reply travel in settings.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import psycopg

from pg_quotsel.experiment.workload.recording import OWN_MARK

TRACK = "pg_stat_statements.track"
# Reads one setting and leaves a request. Two statements would take two entries.
_EXCHANGE = """SELECT pg_catalog.current_setting(%s, true),
    pg_catalog.set_config('experiment.request', %s, true)"""
# It runs under the workload's search_path, so it has no operator and no bare name.
_BLOCK = """DO $$
DECLARE
    request pg_catalog.json := pg_catalog.current_setting('experiment.request');
    statement pg_catalog.text;
    reply record;
    is_finished boolean := false;
BEGIN
    FOR statement IN
        SELECT pg_catalog.json_array_elements_text(pg_catalog.json_array_element(request, 0))
    LOOP
        EXECUTE statement;
    END LOOP;
    BEGIN
        reply := ROW(false);
        FOR statement IN
            SELECT pg_catalog.json_array_elements_text(pg_catalog.json_array_element(request, 1))
        LOOP
            EXECUTE statement INTO reply;
        END LOOP;
        is_finished := true;
        RAISE SQLSTATE 'QS000';
    EXCEPTION WHEN SQLSTATE 'QS000' THEN
        IF NOT is_finished THEN RAISE; END IF;
    END;
    statement := pg_catalog.set_config(
        'experiment.reply', pg_catalog.to_json(reply)::pg_catalog.text, true);
END $$"""
# Before PostgreSQL 17, what an untracked DO block runs counts as an outer statement.
_SEES_WITHIN = f"""SELECT pg_catalog.current_setting('{TRACK}') OPERATOR(pg_catalog.=) 'all'
    OR {{}} AND NOT pg_catalog.current_setting('{TRACK}_utility', true)::boolean"""
_MAY_SET = f"SELECT pg_catalog.has_parameter_privilege('{TRACK}', 'SET')"


@dataclass(frozen=True)
class Tracking:
    """How a connection keeps out of pg_stat_statements. The default is for a server without it."""

    is_switched_off: bool = False
    is_relayed: bool = False
    leaves_entries: bool = False


def find_tracking(connection: psycopg.Connection[Any]) -> Tracking:
    """Call this outside a transaction."""
    if connection.info.parameter_status("is_superuser") == "on":
        return Tracking(is_switched_off=True)
    version = connection.info.server_version
    try:
        if _exchange(connection, TRACK, "") in (None, "none"):
            return Tracking()
        if version >= 150000 and evaluate(connection, [_MAY_SET]):
            return Tracking(is_switched_off=True)
        sees_within = evaluate(connection, [_SEES_WITHIN.format(version < 170000)])
        return Tracking(is_relayed=True, leaves_entries=bool(sees_within))
    except (psycopg.errors.InsufficientPrivilege, psycopg.errors.UndefinedObject):
        return Tracking(leaves_entries=True)  # It has no PL/pgSQL.
    finally:
        connection.rollback()


def perform(connection: psycopg.Connection[Any], statements: Sequence[str]) -> None:
    """Run statements for their effects."""
    _relay(connection, statements, ())


def evaluate(connection: psycopg.Connection[Any], queries: Sequence[str]) -> Any:
    """Run queries and undo their effects. Return the last one's value, as JSON has it."""
    _relay(connection, (), queries)
    return next(iter(json.loads(_exchange(connection, "experiment.reply", "")).values()))


def _relay(connection: psycopg.Connection[Any], kept: Sequence[str], undone: Sequence[str]) -> None:
    request = [[statement + OWN_MARK for statement in each] for each in (kept, undone)]
    _exchange(connection, TRACK, json.dumps(request, ensure_ascii=False))
    connection.execute(_BLOCK)


def _exchange(connection: psycopg.Connection[Any], name: str, request: str) -> Any:
    return connection.execute(_EXCHANGE, [name, request]).fetchall()[0][0]
