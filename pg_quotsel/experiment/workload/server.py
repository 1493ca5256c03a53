"""What the connected server knows that helps to read its log and its statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import psycopg


@dataclass(frozen=True)
class Server:
    """`roles` has each role's name under its OID. The default knows nothing.

    `given_prefix` is the log_line_prefix that the user says a log has. It overrules the server's.
    """

    log_line_prefix: str | None = None
    roles: Mapping[str, str] = field(default_factory=dict)
    databases: tuple[str, ...] = ()
    given_prefix: str | None = None

    @classmethod
    def ask(cls, connection: psycopg.Connection[Any], given_prefix: str | None = None) -> Self:
        [(prefix, roles, databases)] = connection.execute("""
            SELECT current_setting('log_line_prefix'),
                (SELECT json_object_agg(oid, rolname) FROM pg_roles),
                ARRAY(SELECT datname::text FROM pg_database)""")
        return cls(prefix, roles, tuple(databases), given_prefix)
