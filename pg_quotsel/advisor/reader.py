"""The one way in which a workload's text, and SQL that is made from it, reaches the server."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from psycopg import sql

from pg_quotsel.advisor.trust import Suspects
from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.measure.arms import POSTGRES
from pg_quotsel.experiment.measure.session import Session
from pg_quotsel.experiment.workload.query import Query, Setting

Node = Mapping[str, Any]
Context = tuple[Setting, ...]

# With these, each table is read by a plain scan whose filter has all of its conditions.
_PLAIN_PLANS = {
    **POSTGRES.settings,
    **{f"enable_{kind}scan": "off" for kind in ("index", "indexonly", "bitmap", "tid")},
    **{f"enable_{kind}": "on" for kind in ("seqscan", "hashagg", "hashjoin")},
    **{f"enable_partitionwise_{kind}": "off" for kind in ("join", "aggregate")},
    "max_parallel_workers_per_gather": "0",
    "jit": "off",
    "standard_conforming_strings": "on",
}
# The settings that decide what a statement's names and constants mean.
_MEANINGFUL = ("search_path", "timezone", "datestyle", "intervalstyle")


class Untrusted(InvalidInput):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name} may run another role's code with your rights. --role NAME plans the "
            "statements as a role that you choose, which may be your own"
        )


class Reader:
    """If `is_wary`, it refuses SQL that names another role's code. Use it within `under`."""

    def __init__(self, session: Session, is_wary: bool) -> None:
        self.session = session
        self._suspects = Suspects(session) if is_wary else None
        self._search_paths: dict[Context, list[str]] = {}
        self._context: Context = ()
        with self.under(()):
            self.role: str = session.value("SELECT pg_catalog.to_json(current_user)")
            self._default_path = session.value(
                "SELECT pg_catalog.to_json(pg_catalog.current_setting('search_path'))"
            )

    def context_of(self, query: Query) -> Context:
        """Return the settings under which the query's text means what it did to its author."""
        values = {"search_path": self._default_path} | {
            setting.name.lower(): setting.value
            for setting in query.settings
            if setting.name.lower() in _MEANINGFUL
            or not (query.recorded or "." not in setting.name)
        }
        if query.login:
            login = sql.Identifier(query.login).as_string()
            values["search_path"] = values["search_path"].replace('"$user"', login)
        return tuple(Setting(*pair) for pair in values.items())

    @contextmanager
    def under(self, context: Context, **settings: str) -> Iterator[None]:
        with self.session.transaction(_PLAIN_PLANS | settings, None, context):
            if context not in self._search_paths:
                self._search_paths[context] = self.session.value(
                    "SELECT pg_catalog.to_json(pg_catalog.current_schemas(false))"
                )
            self._context = context
            yield

    @property
    def search_path(self) -> list[str]:
        return self._search_paths[self._context]

    def check(self, text: str) -> None:
        if self._suspects and (name := self._suspects.first_in(text, self.search_path)):
            raise Untrusted(name)

    def value(self, text: str) -> Any:
        """Return a query's one value, which must be JSON or a number."""
        self.check(text)
        # A savepoint, so that the transaction outlasts an error.
        with self.session.connection.transaction():
            return self.session.value(text)

    def plan(self, text: str) -> Node:
        plan: Node = self.value(f"EXPLAIN (VERBOSE, FORMAT JSON)\n{text}\n")[0]["Plan"]
        return plan


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in node.get("Plans", ()):
        yield from walk(child)
