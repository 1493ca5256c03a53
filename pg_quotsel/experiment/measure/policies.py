"""Whether row-level security keeps a query's role from pg_quotsel's corrections."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress

from psycopg.errors import InsufficientPrivilege

from pg_quotsel.experiment.measure.results import QueryResult
from pg_quotsel.experiment.measure.session import Session

ALLOW_LEAKPROOF = "quotsel.allow_leakproof"
# What a new connection of a role would have, what this one has, and whether it may change that.
_SETTING = f"""
    SELECT (SELECT option_value::bool FROM pg_db_role_setting, pg_options_to_table(setconfig)
            WHERE option_name = '{ALLOW_LEAKPROOF}'
                AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname::text = %s))
                AND setdatabase IN
                    (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
            ORDER BY setrole = 0, setdatabase = 0 LIMIT 1),
        setting::bool, has_parameter_privilege(session_user, name, 'SET')
    FROM pg_settings WHERE name = '{ALLOW_LEAKPROOF}'
"""


def tables_under_policy(
    transaction: Callable[[dict[str, str]], AbstractContextManager[Session]],
    query: str,
    secured: Mapping[str, int],
) -> list[str]:
    """Return those of the `secured` tables, given with their OIDs, whose policies bind a query."""
    if not secured:
        return []
    # Behind a view it is the owner's policies that count, so let the server decide if any does.
    with suppress(InsufficientPrivilege), transaction({"row_security": "off"}) as session:
        session.plan(query)
        return []
    is_active = "SELECT pg_catalog.to_json(pg_catalog.row_security_active('{}'::pg_catalog.oid))"
    with transaction({}) as session:
        own = [name for name, oid in secured.items() if session.value(is_active.format(oid))]
    return sorted(own or secured)


def leakproof_settings(session: Session, result: QueryResult) -> dict[str, str]:
    """Set `allows_leakproof` as the application has it. Return what gives our connection that."""
    if session.connection.info.server_version < 150000:
        return {}
    for stored, ours, may_set in session.ask(_SETTING, [result.login]):
        is_ours = stored is None or ALLOW_LEAKPROOF in session.settings
        result.allows_leakproof = ours if is_ours else stored
        if result.allows_leakproof != ours and may_set:
            return {ALLOW_LEAKPROOF: str(stored)}
        if result.allows_leakproof != ours:
            result.warnings.append(
                f"it was measured without its role's own {ALLOW_LEAKPROOF}: connect as that role"
            )
    return {}
