"""Finding the roles that row-level security keeps from an enabled table's corrections."""

from collections.abc import Iterator
from itertools import groupby

from pg_quotsel.server.runtime import query

_NAMES_LISTED = 5
_SETTING = "quotsel.allow_leakproof"
# A row for each enabled table, role under its policies, and login that gives that role no
# correction. A role's own settings apply only if it logs in, so one that cannot is judged by its
# members, and with none of those has a NULL login. The caller is judged by its own connection, and
# is told of other roles only if it owns the table.
_UNCORRECTED = f"""
    WITH secured AS MATERIALIZED (
        SELECT c.oid, relowner, relforcerowsecurity, quotsel._owns(c.oid) AS is_own
        FROM quotsel._enabled, quotsel._family(relation) AS member JOIN pg_class c ON c.oid = member
        WHERE relrowsecurity
    ), bound AS MATERIALIZED (
        SELECT s.oid AS rel, r.oid AS role, rolcanlogin, rolname = current_user AS is_caller
        FROM pg_roles r, secured s
        WHERE (is_own OR rolname = current_user)
            AND NOT (rolsuper OR rolbypassrls OR rolname ~ '^pg_')
            AND has_any_column_privilege(r.oid, s.oid, 'SELECT')
            AND (relforcerowsecurity OR NOT pg_has_role(r.oid, relowner, 'USAGE'))
    ), logins AS MATERIALIZED (
        SELECT role, l.oid AS login
        FROM (SELECT DISTINCT role, rolcanlogin, is_caller FROM bound) AS r, pg_roles l
        WHERE l.rolcanlogin AND NOT l.rolsuper AND CASE
            WHEN is_caller AND NOT (SELECT rolsuper FROM pg_roles WHERE rolname = session_user)
                THEN l.rolname = session_user
            WHEN r.rolcanlogin THEN l.oid = role
            ELSE pg_has_role(l.oid, role, 'MEMBER') END
    ), stored AS MATERIALIZED (
        SELECT setrole, setdatabase, option_value::bool AS is_on
        FROM pg_db_role_setting, pg_options_to_table(setconfig)
        WHERE option_name = '{_SETTING}' AND setdatabase IN
            (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
    ), server AS MATERIALIZED (
        -- The caller's own ALTER ROLE hides the server's value, which is then taken to be off.
        SELECT setting::bool AS is_on_here, reset_val::bool AND NOT EXISTS (
            SELECT FROM stored WHERE pg_get_userbyid(setrole) = session_user) AS is_on
        FROM pg_settings WHERE name = '{_SETTING}'
    )
    SELECT rel::regclass::text AS table, role::regrole::text, login::regrole::text, is_on_next,
        quote_ident(current_database()) AS database
    FROM server, bound LEFT JOIN logins USING (role), LATERAL (
        SELECT coalesce((SELECT stored.is_on FROM stored WHERE setrole IN (0, login)
            ORDER BY setrole = 0, setdatabase = 0 LIMIT 1), server.is_on)
    ) AS next (is_on_next)
    WHERE NOT CASE WHEN is_caller THEN is_on_here ELSE is_on_next END
    ORDER BY 1, 2, 3"""


def policy_faults() -> Iterator[tuple[str, str, str]]:
    """Yield each table that has such roles, the fault and its remedy."""
    # The package may be newer than this database's extension.
    if not query("SELECT to_regclass('quotsel._enabled') IS NOT NULL AS yes", "")[0]["yes"]:
        return
    for table, group in groupby(query(_UNCORRECTED, ""), key=lambda row: row["table"]):
        rows = list(group)
        roles = list(dict.fromkeys(row["role"] for row in rows))
        names = ", ".join(roles[:_NAMES_LISTED])
        if len(roles) > _NAMES_LISTED:
            names += f" and {len(roles) - _NAMES_LISTED} more"
        fault = (
            f"under its row-level security policy there is no correction for {names}, except what "
            f"a slow statement learns from its own calls. {_SETTING} lifts that for leakproof "
            "conditions, but lets a role that writes its own SQL work out hidden rows with EXPLAIN"
        )
        targets = dict.fromkeys(
            (f"ROLE {row['login']} IN " if row["login"] else "") + f"DATABASE {row['database']}"
            for row in rows
            if not row["is_on_next"]
        )
        remedy = " ".join(f"ALTER {target} SET {_SETTING} = on;" for target in targets)
        yield table, fault, remedy or f"Connect anew, as a role that has {_SETTING} on."
