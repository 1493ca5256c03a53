"""Deciding which role each statement runs as, and which statements must not run."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.confinement import Actor
from pg_quotsel.experiment.measure.session import Session
from pg_quotsel.experiment.workload.query import Query

# Each power reaches beyond a transaction that is rolled back. Before PostgreSQL 16, CREATEROLE can
# grant itself pg_execute_server_program.
_ROLE = """
    WITH server AS (SELECT current_setting('server_version_num')::int >= 160000 AS is_recent),
    asked AS (SELECT oid, rolsuper, rolcanlogin FROM pg_roles WHERE rolname::text = %s),
    reached AS (
        SELECT r.*, r.oid = asked.oid AS is_itself,
            pg_has_role(asked.oid, r.oid, CASE WHEN is_recent THEN 'SET' ELSE 'MEMBER' END) AS set,
            CASE WHEN r.rolsuper THEN 'is a superuser'
                WHEN rolreplication THEN 'has REPLICATION'
                WHEN rolcreaterole AND NOT is_recent THEN 'has CREATEROLE'
                WHEN rolname ~ '^pg_(execute_server_program|(read|write)_server_files)$'
                    THEN 'reaches the server''s files'
            END AS power
        FROM server, asked, pg_roles r WHERE pg_has_role(asked.oid, r.oid, 'MEMBER')
    )
    SELECT rolsuper, rolcanlogin, has_database_privilege(oid, current_database(), 'TEMP'),
        ARRAY(SELECT rolname::text FROM reached WHERE reached.set),
        (SELECT CASE WHEN is_itself THEN power
                ELSE format('is a member of %%s, which %%s', rolname, power) END
            FROM reached WHERE power IS NOT NULL ORDER BY is_itself DESC, rolname LIMIT 1)
    FROM asked
"""
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_USE_ROLE = "--role NAME replays them as a role that you choose"


class CannotReplay(InvalidInput):
    """The message completes "the statements that ..."."""


@dataclass(frozen=True)
class _Role:
    """`power` says why it is as dangerous as a superuser, if it is."""

    is_superuser: bool
    can_log_in: bool
    has_temp: bool
    may_become: list[str]
    power: str | None


class Roles:
    """With a `chosen` role, every statement runs as that, whatever the workload says."""

    def __init__(
        self,
        session: Session,
        chosen: str | None,
        allow_superuser: bool,
        settings: Mapping[str, str],
    ) -> None:
        self._session, self._chosen, self._allow_superuser = session, chosen, allow_superuser
        self._known: dict[str, _Role | None] = {}
        # --set role=NAME stands for --role where the statements are recorded ones.
        self._preset = _role_in(settings)
        # Not session_user, which SET SESSION AUTHORIZATION changes.
        [(self._login, self._current, self._is_standby)] = session.ask(
            "SELECT pg_get_userbyid(usesysid)::text, current_user::text, pg_is_in_recovery()"
            " FROM pg_stat_get_activity(pg_backend_pid())"
        )
        if chosen is not None:
            try:
                self._actor(chosen, chosen)
            except CannotReplay as error:
                raise InvalidInput(f"--role cannot be used for statements that {error}") from None

    def is_users_own(self, query: Query) -> bool:
        """Tell whether it runs with the connection's rights, as in the user's psql."""
        return self._chosen is None and not query.recorded

    def actor(self, query: Query) -> Actor | None:
        """Return None for the user's own query. Raise `CannotReplay` for one that must not run."""
        if self.is_users_own(query):
            return None
        if chosen := self._chosen or self._preset:
            return self._actor(chosen, chosen)
        login = query.login or (self._login if self._allow_superuser else None)
        if login is None:
            raise CannotReplay(
                f"do not say for certain which role ran them ({_USE_ROLE}. A log names it with %u "
                "in log_line_prefix, and an export with the column rolname)"
            )
        return self._actor(login, _role_in(_settings(query)) or login)

    def name(self, query: Query) -> str:
        """Return the role that it runs as."""
        actor = self.actor(query)
        return actor.role if actor else _role_in(_settings(query)) or str(self._current)

    def login(self, query: Query) -> str | None:
        """Return the role whose `ALTER ROLE … SET` the application's call had, if known."""
        is_as_recorded = query.recorded and not (self._chosen or self._preset)
        name = (is_as_recorded and query.login) or self.name(query)
        return name if self._role(name).can_log_in else None

    def obstacle(self, query: Query) -> str | None:
        try:
            self.actor(query)
        except CannotReplay as error:
            return str(error)
        return None

    def _actor(self, login: str, name: str) -> Actor:
        """`login` is the role that logged in, and `name` the one that it then took."""
        role, us = self._role(name), self._role(self._login)
        if name not in self._role(login).may_become:
            raise CannotReplay(f"would run as {name}, which {login} may not become")
        if role.power and not self._allow_superuser:
            raise CannotReplay(
                f"would run as {name}, which {role.power} "
                f"(--allow-superuser permits that, and {_USE_ROLE})"
            )
        # A real login needs no confinement: all that it can get back to is its own.
        if self._login == name or (self._login == login and not us.power):
            return Actor(name, False, False)
        remedy = f"connect as it with -U, or {_USE_ROLE}"
        if name not in us.may_become:
            raise CannotReplay(
                f"would run as {name}, which {self._login} may not become ({remedy})"
            )
        if self._is_standby:
            raise CannotReplay(f"would run as {name}, which on a standby needs a login ({remedy})")
        if not us.is_superuser and not (us.has_temp and role.has_temp):
            raise CannotReplay(
                f"would run as {name}, for which both it and {self._login} need the database's "
                f"TEMPORARY privilege ({remedy})"
            )
        return Actor(name, True, us.is_superuser)

    def _role(self, name: str) -> _Role:
        if name not in self._known:
            # A log may hold bytes that cannot be sent as text.
            rows = [] if _NOT_TEXT.search(name) else self._session.ask(_ROLE, [name])
            self._known[name] = _Role(*rows[0]) if rows else None
        if role := self._known[name]:
            return role
        raise CannotReplay(f"would run as {name!r}, which is no role on this server ({_USE_ROLE})")


def _settings(query: Query) -> dict[str, str]:
    return {setting.name: setting.value for setting in query.settings}


def _role_in(settings: Mapping[str, str]) -> str | None:
    role = settings.get("role", "none")
    return settings.get("session_authorization") if role == "none" else role
