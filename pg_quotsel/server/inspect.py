"""The SQL functions that show estimates. They run as their caller, and plan as EXPLAIN would."""

from __future__ import annotations

import json
from typing import Any

import plpy

from pg_quotsel.estimator import recording
from pg_quotsel.server.runtime import query, require, version
from pg_quotsel.server.solve import quotient

Row = dict[str, Any]

# A SQL_ASCII database refuses escapes in jsonb.
_as_json = json.JSONEncoder(ensure_ascii=False).encode


def _filter_query(rel: str, predicate: str) -> str:
    require(rel=rel, predicate=predicate)
    row = query("SELECT quotsel._filter_query($1, $2) AS sql", "regclass text", rel, predicate)[0]
    return str(row["sql"])


def _trace(statement: str, all_joins: bool) -> list[Row]:
    return list(query("SELECT * FROM quotsel._trace($1, $2)", "text bool", statement, all_joins))


def _facts_of(relation: Row) -> list[Row]:
    return [
        {
            "conjunct": " AND ".join(
                text for i, text in enumerate(relation["predicates"]) if conjunct >> i & 1
            ),
            "source": source,
            "given": given,
            "repaired": repaired,
            "quotient": quotient(given, repaired),
            "weight": weight,
        }
        for conjunct, source, given, repaired, weight in json.loads(relation["details"] or "[]")
    ]


def estimate(rel: str, predicate: str) -> float:
    statement = _filter_query(rel, predicate)
    # PL/Python converts arguments to the database's encoding, but sends a query's text as UTF-8.
    if version() >= (1, 1):
        return float(query("SELECT quotsel._planned_rows($1) AS n", "text", statement)[0]["n"])
    plan = plpy.execute(f"EXPLAIN (FORMAT JSON) {statement}")[0]["QUERY PLAN"]
    return float(json.loads(plan)[0]["Plan"]["Plan Rows"])


def facts(rel: str, predicate: str) -> list[Row]:
    relations = _trace(_filter_query(rel, predicate), all_joins=False)
    rows = [{**fact, "relation": row["relation"]} for row in relations for fact in _facts_of(row)]
    if relations and not rows:
        plpy.notice(f"no facts: {relations[0]['reason'] or 'the user may not read every row'}")
    return rows


def explain(statement: str, all_joins: bool) -> list[Row]:
    require(query=statement, all_joins=all_joins)
    return [
        {**row, "facts": _as_json(_facts_of(row)) if row["details"] else None}
        for row in _trace(statement, all_joins)
    ]


def record(statement: str, known_synopses: list[int]) -> list[str]:
    require(query=statement, known_synopses=known_synopses)
    method = query("SELECT pg_catalog.current_setting('quotsel.method') AS name", "")[0]["name"]
    lines, requests = [], []
    for row in query("SELECT * FROM quotsel._requests($1)", "text", statement):
        if row["synopsis"] is None:
            requests.append(recording.describe_request(method, row["data"], row["reply"]))
        elif row["synopsis"] not in known_synopses:
            lines.append(recording.synopsis_line(row["synopsis"], row["data"]))
    return [*lines, recording.query_line(statement, requests)]
