"""What the database's catalog says of the tables and functions that a workload names."""

from collections.abc import Iterable

from pg_quotsel.experiment.measure.session import Session
from pg_quotsel.experiment.workload import Query

_LINEAGE = """
    WITH RECURSIVE lineage (oid, depth) AS (
        SELECT c.oid, 0 FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = %s AND relname = %s AND relkind IN ('r', 'p', 'm')
            AND nspname !~ '^(pg_|information_schema$|quotsel$)'
        UNION ALL SELECT inhparent, depth + 1 FROM lineage JOIN pg_inherits ON inhrelid = oid
    )
    SELECT oid::regclass::text, {} AS enabled FROM lineage ORDER BY enabled DESC, depth DESC LIMIT 1
"""
_IS_ENABLED = "oid IN (SELECT relation::oid FROM quotsel.enabled_tables)"
_NAMESAKES = """
    SELECT relname::text,
        max(relnamespace::regnamespace::text) FILTER (WHERE pg_table_is_visible(oid))
    FROM pg_class WHERE relname = ANY (%s) AND relkind IN ('r', 'p', 'm', 'v', 'f')
        AND relpersistence <> 't'
    GROUP BY relname HAVING count(*) > 1
"""
# These are volatile, but change nothing.
_HARMLESS = frozenset(
    (
        "random",
        "random_normal",
        "clock_timestamp",
        "timeofday",
        "gen_random_uuid",
        "uuidv4",
        "uuidv7",
    )
)


class Catalog:
    """`enabled` has each table that was asked for, and `doubts` a note for each ambiguous name."""

    def __init__(self, session: Session, has_extension: bool) -> None:
        self.enabled: dict[str, bool] = {}
        self.doubts: dict[str, str] = {}
        self._session = session
        self._lineage = _LINEAGE.format(_IS_ENABLED if has_extension else "false")
        self._roots: dict[tuple[str, str], str | None] = {}

    def tables(self, scanned: Iterable[tuple[str, str]]) -> list[str]:
        """Return what one would enable for these schemas' tables: of a partition, its root."""
        roots = (self._root(table) for table in scanned)
        return sorted({root for root in roots if root})

    def volatile(self, functions: Iterable[str]) -> str | None:
        """Return one of these functions that may have effects, such as pg_terminate_backend."""
        statement = (
            "SELECT min(proname)::text FROM pg_proc WHERE proname = ANY (%s) AND provolatile = 'v'"
        )
        with self._session.transaction():
            [(name,)] = self._session.connection.execute(
                statement, [list(set(functions) - _HARMLESS)]
            )
        return str(name) if name else None

    def check_names(self, query: Query, tables: Iterable[str]) -> None:
        """A record does not have the search_path that a role or a client's options gave."""
        if "search_path" in {*self._session.settings, *(each.name for each in query.settings)}:
            return
        with self._session.transaction(workloads=query.settings):
            for name, schema in self._session.connection.execute(_NAMESAKES, [list(tables)]):
                self.doubts.setdefault(
                    name,
                    f"Several schemas have a table {name}, and {query.place} does not say which. "
                    f"The one in {schema} was measured: --set search_path=SCHEMA chooses another.",
                )

    def _root(self, table: tuple[str, str]) -> str | None:
        if table not in self._roots:
            with self._session.transaction():
                # The name must serve in the user's psql, which has none of our settings.
                self._session.connection.execute("SET LOCAL search_path TO DEFAULT")
                row = self._session.connection.execute(self._lineage, table).fetchone()
            self._roots[table] = row[0] if row else None
            self.enabled.update([row] if row else [])
        return self._roots[table]
