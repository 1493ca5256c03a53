"""Finding out, before anything is timed, what the server is and which arms it can run."""

from collections.abc import Sequence
from contextlib import suppress

import psycopg
from psycopg import sql

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.arms import ORACLE, POSTGRES, QUOTSEL, Arm, Kind
from pg_quotsel.experiment.measure.relay import TRACK
from pg_quotsel.experiment.measure.roles import Roles
from pg_quotsel.experiment.measure.session import CATALOG_ONLY, Session, describe_error
from pg_quotsel.experiment.workload.query import Query, Setting

# The first would store counts from the experiment, and the second would join every arm.
_NEUTRAL_SETTINGS = {"quotsel.feedback_rate": "0", "quotsel.estimator": ""}
# Otherwise a repeated plan would be cheaper than a new query's, would show in quotsel.activity,
# and might be PostgreSQL's by the guard's verdict.
_UNOBSERVED = ["quotsel.cache_answers", "quotsel.track_activity", "quotsel.guard"]
_OLD_LIBRARY = (
    "The server's pg_quotsel is older than this command. It answers repeated plans from its cache, "
    "so planning looks cheaper than it is."
)
_SET_BY_ARMS = frozenset((*POSTGRES.settings, *_NEUTRAL_SETTINGS))
_MISSING = (
    "the extension is not in this database. After `pg-quotsel install`, "
    "run: CREATE EXTENSION pg_quotsel CASCADE"
)


def describe_server(session: Session) -> dict[str, str]:
    """Return the versions, and the planner's settings that are not at their defaults."""
    try:
        rows = session.ask("""
            SELECT 'database', current_database()::text
            UNION ALL SELECT 'PostgreSQL', current_setting('server_version')
            UNION ALL SELECT extname, extversion FROM pg_extension WHERE extname = 'pg_quotsel'
            UNION ALL SELECT name, current_setting(name) FROM pg_settings
            WHERE name ~ '^(shared_buffers|work_mem|jit|max_parallel_workers_per_gather)$'
                OR setting <> boot_val AND (name ~ '^quotsel' OR category ~ '^Query Tuning')
        """)
        with session.transaction():
            pass  # tries the user's search_path, which the look-up overrules
    except psycopg.Error as error:
        raise InvalidInput(f"the server refuses a setting: {describe_error(error)}") from error
    return dict(rows)


def has_guard(session: Session) -> bool:
    """Tell whether the guard times the application's statements. Ask before `stay_unobserved`."""
    with suppress(psycopg.Error):
        [(is_on,)] = session.ask("""
            SELECT quotsel._is_preloaded() AND current_setting('quotsel.guard', true)::bool
                AND current_setting('compute_query_id') <> 'off'""")
        return bool(is_on)
    return False


def tracking_notes(session: Session) -> list[str]:
    if not session.tracking.leaves_entries:
        return []
    role = sql.Identifier(session.connection.info.user).as_string()
    return [
        "pg_stat_statements tracks nested statements here, so it has entries for this "
        f"experiment's. To prevent that, a superuser can run: GRANT SET ON PARAMETER {TRACK} "
        f"TO {role}"
    ]


def check_settings(session: Session, queries: Sequence[Query], roles: Roles) -> None:
    """Refuse a workload that cannot be measured under its own settings.

    Those of a query that runs as a role of its own are tried only as that role, in its turn.
    """
    accepted: set[Setting] = set()
    for query in queries:
        for count, setting in enumerate(query.settings, start=1):
            if setting.name in _SET_BY_ARMS:
                raise InvalidInput(f"{setting.place}: the arms set {setting.name}. Take this out.")
            try:
                if setting not in accepted and roles.is_users_own(query):
                    with session.transaction(workloads=query.settings[:count]):
                        accepted.add(setting)
            except psycopg.Error as error:
                raise InvalidInput(f"{setting.place}: {describe_error(error)}") from error


def clashing_setting(query: Query) -> str | None:
    """Return why a recorded query must be left out, where a script's would stop the command."""
    names = (setting.name for setting in query.settings if setting.name in _SET_BY_ARMS)
    return next((f"ran with a {name} of their own" for name in names), None)


def stay_unobserved(session: Session) -> list[str]:
    """Make each plan pay in full and go uncounted, unless --set says otherwise. Return notes."""
    with suppress(psycopg.Error), session.transaction(CATALOG_ONLY):
        # This loads the library if the server did not.
        session.value("SELECT quotsel._is_preloaded()")
    known = session.ask("SELECT name FROM pg_settings WHERE name = ANY (%s)", [_UNOBSERVED])
    session.settings = {name: "off" for (name,) in known} | session.settings
    return [] if known else [_OLD_LIBRARY]


def neutral_settings(session: Session) -> dict[str, str]:
    """Return what an arm that uses the extension must set, to be itself and to store nothing."""
    with session.transaction(CATALOG_ONLY):
        return {
            name: neutral
            for name, neutral in _NEUTRAL_SETTINGS.items()
            if session.value(f"SELECT current_setting('{name}', true)") not in (None, neutral)
        }


def choose_arms(
    session: Session, requested: Sequence[Arm] | None, plan_only: bool, has_extension: bool
) -> tuple[list[Arm], list[str]]:
    """Return the arms to run, PostgreSQL's first, and a note on each default arm left out."""
    if plan_only and ORACLE in (requested or ()):
        raise InvalidInput("the oracle runs queries to count rows, so it cannot only plan")
    if not has_extension and requested is None:
        return [POSTGRES], [f"Only PostgreSQL's arm runs, because {_MISSING}"]

    defaults = [QUOTSEL] if plan_only else [QUOTSEL, ORACLE]
    notes = stay_unobserved(session) if has_extension else []
    neutral = neutral_settings(session)
    arms = {POSTGRES.name: POSTGRES}
    for arm in defaults if requested is None else requested:
        if arm.name in arms:
            continue
        arm = Arm(arm.name, arm.kind, {**neutral, **arm.settings}, arm.injections)
        obstacle = _obstacle(session, arm) if has_extension else _MISSING
        if obstacle is None:
            arms[arm.name] = arm
        elif requested is None:
            notes.append(f"The arm {arm.name} is left out: {obstacle}")
        else:
            raise InvalidInput(f"the arm {arm.name} cannot run: {obstacle}")

    if QUOTSEL.name in arms:
        with session.transaction(CATALOG_ONLY):
            method = session.value("SELECT current_setting('quotsel.method')")
        if method in arms:
            raise InvalidInput(f"quotsel and {method} are the same arm here: name only one")
    return list(arms.values()), notes


def _obstacle(session: Session, arm: Arm) -> str | None:
    try:
        with session.transaction(POSTGRES.settings):
            session.trace("SELECT")
        with session.transaction(arm.settings):
            if arm.kind is Kind.ESTIMATOR:
                return _estimator_obstacle(session, arm.settings["quotsel.estimator"])
        with session.transaction(CATALOG_ONLY):
            if arm.kind in (Kind.ORACLE, Kind.INJECTED):
                return _injection_obstacle(session)
    except psycopg.Error as error:
        return describe_error(error)
    return None


def _estimator_obstacle(session: Session, name: str) -> str | None:
    signature = f"{name}(text[], text, float8)"
    # The name is found by the user's search_path, so all else is spelt in full.
    found = session.ask(
        "SELECT 1 FROM pg_catalog.pg_proc"
        " WHERE oid OPERATOR(pg_catalog.=) pg_catalog.to_regprocedure(%s)::pg_catalog.oid"
        " AND prorettype OPERATOR(pg_catalog.=) %s::pg_catalog.oid AND NOT proretset",
        [signature, psycopg.postgres.types["float8"].oid],
        settings={},
    )
    return None if found else f"there is no function {signature} that returns float8"


def _injection_obstacle(session: Session) -> str | None:
    permitted = session.value("""
        SELECT has_function_privilege('quotsel.inject(text[], float8)', 'EXECUTE')
            AND has_function_privilege('quotsel.clear_injections()', 'EXECUTE')
    """)
    if permitted:
        return None
    role = session.value("SELECT quote_ident(current_user)")
    return (
        "this user may not inject row counts. A superuser can run: "
        f"GRANT EXECUTE ON FUNCTION quotsel.inject, quotsel.clear_injections TO {role}"
    )
