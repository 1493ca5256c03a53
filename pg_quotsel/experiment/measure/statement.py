"""What kind of statement a workload has, and the rows to judge its estimates by."""

import re
from dataclasses import dataclass
from typing import Any

import pglast
from pglast import ast, parser
from pglast.stream import RawStream
from pglast.visitors import Visitor

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import Query
from pg_quotsel.experiment.workload.tokens import count_parameters

_WRITES = (ast.InsertStmt, ast.UpdateStmt, ast.DeleteStmt, ast.MergeStmt)
_PLANNED = (ast.SelectStmt, ast.CreateTableAsStmt, ast.DeclareCursorStmt, *_WRITES)
# A read-only transaction is not enough: it lets EXPLAIN ANALYZE run SELECT INTO.
_NOT_RUN = {
    **dict.fromkeys((*_WRITES, ast.IntoClause), "it writes"),
    ast.LockingClause: "it locks rows",
    ast.DeclareCursorStmt: "it opens a cursor",
}
NO_VALUES = "its parameters have no values, so its plan is the generic one"


class QueryFailed(InvalidInput):
    """One query cannot take part. `offset` is the place of the fault in its text."""

    def __init__(self, message: str, offset: int = 0) -> None:
        super().__init__(message)
        self.offset = offset


@dataclass(frozen=True)
class Statement:
    """`not_run` says why it is only planned. `tables` has the names that lack a schema."""

    text: str
    parameters: int
    is_generic: bool
    not_run: str | None
    functions: frozenset[str]
    tables: frozenset[str]


def parse_statement(query: Query) -> Statement:
    """Raise `QueryFailed` for anything but one statement that has a plan."""
    if query.refusal:
        raise QueryFailed(query.refusal)
    try:
        parsed = pglast.parse_sql(query.text)
    except parser.ParseError as error:
        message, offset = error.args
        offset = len(query.text) if offset is None else offset
        raise QueryFailed(message + _syntax_hint(query.text, offset), offset) from None
    if len(parsed) != 1:
        raise QueryFailed(f"expected one query, but found {len(parsed)} statements")

    node, text = parsed[0].stmt, query.text
    if isinstance(node, ast.ExplainStmt) and node.query:
        node = node.query
        text = RawStream()(node)
    if not isinstance(node, _PLANNED):
        raise QueryFailed("not a query, so it is not run, and the later ones do without it")
    contents = _Contents()
    contents(node)

    parameters = max(count_parameters(text), len(query.types))
    if query.values is not None and len(query.values) < parameters:
        raise QueryFailed(f"it has {parameters} parameters, but values for {len(query.values)}")
    generic = parameters > 0 and query.values is None
    if generic and query.true_rows is not None:
        raise QueryFailed(
            "its rows depend on its parameters, so it cannot have a count. "
            "An export of pg_stat_statements needs its header, with the column calls"
        )
    not_run = contents.not_run or (NO_VALUES if generic else None)
    return Statement(
        text,
        parameters,
        generic,
        not_run,
        frozenset(contents.functions),
        frozenset(contents.tables),
    )


def subject_of(text: str, is_counted: bool) -> str:
    """Return the query whose estimated rows are compared with the truth."""
    node = pglast.parse_sql(text)[0].stmt
    if not (isinstance(node, ast.SelectStmt) and _summarizes(node)):
        return text
    # A given count is of the query's own rows, or else the value that count(*) returns.
    if is_counted and not _only_counts(node):
        return text
    parts = ("withClause", "fromClause", "whereClause", "op")
    try:
        return str(RawStream()(ast.SelectStmt(**{part: getattr(node, part) for part in parts})))
    except RecursionError:
        return text


def qualified_tables(text: str) -> set[tuple[str, str]]:
    """Return the schema and name of each table that a query names with both."""
    contents = _Contents()
    contents(pglast.parse_sql(text))
    return contents.qualified


class _Contents(Visitor):
    def __init__(self) -> None:
        self.not_run: str | None = None
        self.functions: set[str] = set()
        self.tables: set[str] = set()
        self.qualified: set[tuple[str, str]] = set()

    def visit(self, ancestors: Any, node: Any) -> None:
        self.not_run = self.not_run or _NOT_RUN.get(type(node))
        if isinstance(node, ast.FuncCall) and node.funcname:
            self.functions.add(node.funcname[-1].sval)
        if isinstance(node, ast.RangeVar) and not node.schemaname:
            self.tables.add(str(node.relname))
        elif isinstance(node, ast.RangeVar):
            self.qualified.add((str(node.schemaname), str(node.relname)))


def _summarizes(select: Any) -> bool:
    """Whether the result may have another number of rows than FROM and WHERE give."""
    if not select.fromClause:
        return False
    # Only the catalog knows which functions are aggregates.
    calls = _Contents()
    if select.targetList:
        calls(select.targetList)
    return bool(calls.functions) or _has_later_steps(select)


def _has_later_steps(select: Any) -> bool:
    steps = ("groupClause", "havingClause", "distinctClause", "limitCount", "limitOffset")
    return any(getattr(select, step) is not None for step in steps)


def _only_counts(select: Any) -> bool:
    if _has_later_steps(select) or len(select.targetList) != 1:
        return False
    return RawStream()(select.targetList[0].val) in ("count(*)", "count(1)")


def _syntax_hint(text: str, offset: int) -> str:
    line_start = text.rfind("\n", 0, offset) + 1
    # SELECT is a valid column label, so the error may come one word after it.
    opening = re.match(r"\s*(select|with)\b\s*", text[line_start:], re.IGNORECASE)
    if line_start and opening and offset <= line_start + opening.end():
        return " (is a semicolon missing before this line?)"
    if pasted := re.search("[\u00a0\u200b‘’“”]", text):
        return f" (the query has U+{ord(pasted[0]):04X}, which is not a space or a quote in SQL)"
    return ""
