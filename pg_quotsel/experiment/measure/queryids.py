"""Finding the queryid that the application's own calls of a statement have.

EXPLAIN VERBOSE gives it for a statement with constants. But a queryid also depends on the types of
the parameters, which a client declares and no record has. And $1 in pg_stat_statements may stand
for a constant. So a recorded statement with parameters is looked up by its text.
"""

from collections import defaultdict
from contextlib import suppress
from functools import cached_property

from psycopg import errors, sql

from pg_quotsel.experiment.measure.catalog import Catalog
from pg_quotsel.experiment.measure.results import QueryResult
from pg_quotsel.experiment.measure.session import Session
from pg_quotsel.experiment.measure.statement import Statement
from pg_quotsel.experiment.workload import Query
from pg_quotsel.experiment.workload.recording import OWN_MARK
from pg_quotsel.experiment.workload.tokens import shape_of, words

_SCHEMAS = """SELECT extname, nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace
    WHERE extname IN ('pg_quotsel', 'pg_stat_statements')"""
_ENTRIES = {
    "pg_quotsel": "SELECT queryid, query, calls FROM {}.statements",
    "pg_stat_statements": """SELECT queryid, query, calls FROM {}.pg_stat_statements
        WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())""",
}
# A view may be closed to this role, lack its library, or have a text in another encoding.
_UNREADABLE = (errors.ProgrammingError, errors.ObjectNotInPrerequisiteState, errors.DataError)
_COMMA = "ASCII_44"
_ASSUMED = (
    "the server has no record of its calls, so its queryid assumes that the client declared "
    "no types for its parameters"
)


class QueryIds:
    def __init__(self, session: Session, catalog: Catalog) -> None:
        self._session = session
        self._catalog = catalog

    def identify(
        self, query: Query, statement: Statement, planned: int | None, result: QueryResult
    ) -> None:
        """Fill in a result's queryids. `planned` is the one that our own EXPLAIN has."""
        if planned is None or not query.recorded or len(query.types) >= statement.parameters:
            result.queryid = planned
            return
        # Under another search_path, the same text is another statement.
        is_ambiguous = self._catalog.namesakes(query, statement.tables)
        found = [] if is_ambiguous else self._recorded.get(_key(statement.text), [])
        if any(planned in queryids for queryids in self._recorded.values()):
            found = [planned, *found]
        if found:
            result.queryid, *result.other_queryids = dict.fromkeys(found)
        elif not statement.is_generic:
            result.queryid = planned
            result.warnings.append(_ASSUMED)

    @cached_property
    def _recorded(self) -> dict[tuple[str, int], list[int]]:
        """The queryids of each text in the two views, with the most called first."""
        entries = []
        for extension, schema in self._session.ask(_SCHEMAS):
            query = sql.SQL(_ENTRIES[extension]).format(sql.Identifier(schema)).as_string()
            with suppress(*_UNREADABLE):
                entries += self._session.ask(query)
        queryids = defaultdict(list)
        for queryid, text, _ in sorted(entries, key=lambda entry: -entry[2]):
            if queryid and text and OWN_MARK.strip() not in text:
                queryids[_key(text)].append(queryid)
        return dict(queryids)


def _key(text: str) -> tuple[str, int]:
    """A shape covers lists of any length, which have queryids of their own."""
    return shape_of(text), sum(token.name == _COMMA for token in words(text))
