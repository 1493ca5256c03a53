"""What the database's catalog says of the tables and functions that a workload names."""

from collections.abc import Iterable

from psycopg import sql

from pg_quotsel.experiment.measure.session import CATALOG_ONLY, Session
from pg_quotsel.experiment.workload import Query

_LINEAGE = """
    WITH RECURSIVE lineage (oid, depth) AS (
        SELECT c.oid, 0 FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = %s AND relname = %s AND relkind IN ('r', 'p', 'm')
            AND nspname !~ '^(pg_|information_schema$|quotsel$)'
        UNION ALL SELECT inhparent, depth + 1 FROM lineage JOIN pg_inherits ON inhrelid = oid
    )
    SELECT oid, {} AS enabled, bool_or(relrowsecurity) OVER (),
        bool_and(CASE WHEN depth = 0 AND relkind <> 'p' THEN reltuples < 0
            AND pg_relation_size(oid) < 10 * current_setting('block_size')::int END) OVER ()
    FROM lineage JOIN pg_class USING (oid) ORDER BY enabled DESC, depth DESC LIMIT 1
"""
# A role under a policy is shown nothing in enabled_tables, which is all that older versions have.
_ENABLED_VIEW = """
    SELECT coalesce(to_regclass('quotsel._enabled'), to_regclass('quotsel.enabled_tables'))"""
# This runs under the workload's search_path, and so as the workload's role.
_NAMESAKES = """
    SELECT pg_catalog.json_object_agg(relname, schema) FROM (
        SELECT relname,
            max(relnamespace::regnamespace::text) FILTER (WHERE pg_table_is_visible(oid)) AS schema
        FROM pg_class WHERE relname = ANY ({}) AND relkind IN ('r', 'p', 'm', 'v', 'f')
            AND relpersistence <> 't'
        GROUP BY relname HAVING count(*) > 1
    ) AS namesakes
"""
_NAME = "SELECT %s::pg_catalog.oid::pg_catalog.regclass::pg_catalog.text"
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
    """`enabled` has each table that was asked for, and `doubts` a note for each ambiguous name.

    `unanalyzed` has the tables that PostgreSQL takes to have ten pages, for want of an ANALYZE.
    `secured` has the OID of each with row-level security.
    """

    def __init__(self, session: Session, has_extension: bool) -> None:
        self.enabled: dict[str, bool] = {}
        self.doubts: dict[str, str] = {}
        self.unanalyzed: list[str] = []
        self.secured: dict[str, int] = {}
        self._session = session
        is_enabled = "false"
        if has_extension:
            [(view,)] = session.ask(_ENABLED_VIEW)
            is_enabled = f"oid IN (SELECT relation::oid FROM {view})"
        self._lineage = _LINEAGE.format(is_enabled)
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
        [(name,)] = self._session.ask(statement, [list(set(functions) - _HARMLESS)])
        return str(name) if name else None

    def check_names(self, query: Query, tables: Iterable[str]) -> None:
        """A record does not have the search_path that a role or a client's options gave."""
        if "search_path" in {*self._session.settings, *(each.name for each in query.settings)}:
            return
        for name, schema in self.namesakes(query, tables).items():
            self.doubts.setdefault(
                name,
                f"Several schemas have a table {name}, and {query.place} does not say which. "
                f"The one in {schema} was measured: --set search_path=SCHEMA chooses another.",
            )

    def namesakes(self, query: Query, tables: Iterable[str]) -> dict[str, str]:
        """Return the names that several schemas have, each with the schema that the query finds."""
        statement = sql.SQL(_NAMESAKES).format(list(tables)).as_string(self._session.connection)
        with self._session.transaction(workloads=query.settings):
            return self._session.value(statement) or {}

    def _root(self, table: tuple[str, str]) -> str | None:
        if table not in self._roots:
            root = None
            for oid, is_enabled, is_secured, is_unanalyzed in self._session.ask(
                self._lineage, table
            ):
                # The name must serve in the user's psql, which has none of our settings.
                [(root,)] = self._session.ask(_NAME, [oid], {**CATALOG_ONLY, "search_path": None})
                # Of a partitioned table, that must hold for every partition that is read.
                if is_unanalyzed and root not in self.enabled:
                    self.unanalyzed.append(root)
                elif is_unanalyzed is False and root in self.unanalyzed:
                    self.unanalyzed.remove(root)
                self.enabled[root] = is_enabled
                if is_secured:
                    self.secured[root] = int(oid)
            self._roots[table] = root
        return self._roots[table]
