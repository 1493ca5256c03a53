"""libpq's usual connection options, handled so that no message can show a password."""

import argparse
import getpass
import sys
from functools import partial
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.session import Connect

_URI_PREFIXES = ("postgresql://", "postgres://")


def add_connection_options(parser: argparse.ArgumentParser) -> None:
    # As in psql, -h is the host.
    parser.conflict_handler = "resolve"
    group = parser.add_argument_group("connection (PGHOST, ~/.pgpass and the like also apply)")
    group.add_argument("-d", "--dbname", help="a database name, a connection string or a URI")
    group.add_argument("-h", "--host", help="the server's host, or its socket's folder")
    group.add_argument("-p", "--port")
    group.add_argument("-U", "--username")
    asking = group.add_mutually_exclusive_group()
    asking.add_argument("-w", "--no-password", action="store_true", help="never ask for a password")
    asking.add_argument("-W", "--password", action="store_true", help="ask for a password")


def is_connection_string(text: str) -> bool:
    return text.startswith(_URI_PREFIXES) or "=" in text


def connector(arguments: argparse.Namespace) -> Connect:
    """Return a function that connects, having tried it and asked for a password if need be."""
    given = {"host": arguments.host, "port": arguments.port, "user": arguments.username}
    parameters: dict[str, Any] = {
        "fallback_application_name": "pg-quotsel",
        # Python has no codec for some server encodings, and reads JSON as UTF-8.
        "client_encoding": "UTF8",
        **{name: value for name, value in given.items() if value is not None},
        **_parse_dbname(arguments.dbname),
    }
    if arguments.password:
        parameters["password"] = getpass.getpass()
    try:
        psycopg.connect(**parameters).close()
    except psycopg.OperationalError as error:
        may_ask = not arguments.no_password and sys.stdin.isatty()
        if not (may_ask and error.pgconn and error.pgconn.needs_password):
            raise
        parameters["password"] = getpass.getpass()
    return partial(psycopg.connect, **parameters)


def _parse_dbname(text: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    if "://" in text and "=" not in text.partition("://")[0]:
        # libpq would take part of the password for a host, port or name, and quote it in an error.
        credentials = text.partition("://")[2].rpartition("@")[0]
        in_parameters = "?" in credentials and "=" in credentials.partition("?")[2]
        if not text.startswith(_URI_PREFIXES):
            raise InvalidInput("a URI must begin with postgresql://")
        if not in_parameters and ("@" in credentials or "/" in credentials):
            raise InvalidInput("the URI is ambiguous: in a password, write @ as %40 and / as %2F")
    if not is_connection_string(text):
        return {"dbname": text}
    try:
        return dict(conninfo_to_dict(text))
    except psycopg.ProgrammingError:
        raise InvalidInput(
            "the connection string is malformed. It is not shown, since it may hold a password."
        ) from None
