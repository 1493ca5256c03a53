"""Running a statement as another role, in a way that the statement cannot undo.

SET ROLE is not enough: any function can call set_config('role', 'none') and have the connection's
rights again. Within a SECURITY DEFINER function the server refuses to change the role or the
session's user. So statements run in a temporary one that the role owns.

It is never committed. No other connection can see or alter it, and nothing is left to run at a
commit, such as a deferred trigger or a held cursor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from psycopg import sql

_DEFINITION = (
    "SET LOCAL ROLE NONE",
    """CREATE FUNCTION pg_temp.quotsel_replay(statements pg_catalog.text[], has_value boolean)
    RETURNS pg_catalog.text LANGUAGE plpgsql SECURITY DEFINER AS $$
    DECLARE
        statement pg_catalog.text;
        result pg_catalog.text;
    BEGIN
        FOREACH statement IN ARRAY statements LOOP
            IF has_value THEN
                EXECUTE statement INTO result;
            ELSE
                EXECUTE statement;
            END IF;
        END LOOP;
        RETURN result;
    END $$""",
    "ALTER FUNCTION pg_temp.quotsel_replay OWNER TO {role}",
    "SET TRANSACTION READ ONLY",
)


@dataclass(frozen=True)
class Actor:
    """The role that a statement runs as.

    Attributes:
        is_confined: It must not get back to the connection's rights.
        is_session_user: It is to be session_user too, which only a superuser can arrange.
    """

    role: str
    is_confined: bool
    is_session_user: bool


def definition(actor: Actor) -> list[sql.Composed]:
    """Return what makes the function in a writable transaction, and leaves that read-only."""
    return [sql.SQL(each).format(role=sql.Identifier(actor.role)) for each in _DEFINITION]


def call(actor: Actor, statements: Sequence[str], has_value: bool) -> list[sql.Composed]:
    """Return the queries that run these statements. The last gives their last value, as text.

    The first is for the policies and functions that ask who logged in. All must then be undone.
    """
    name = "session_authorization" if actor.is_session_user else "role"
    return [
        sql.SQL("SELECT pg_catalog.set_config({}, {}, true)").format(name, actor.role),
        sql.SQL("SELECT pg_temp.quotsel_replay({}::pg_catalog.text[], {})").format(
            list(statements), has_value
        ),
    ]
