"""Checking that a workload's statement is a query, and finding the rows to judge estimates by."""

import re
from dataclasses import dataclass
from typing import Any

import pglast
from pglast import ast, parser
from pglast.stream import RawStream
from pglast.visitors import Visitor, referenced_relations

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import Query

_WRITES = (ast.InsertStmt, ast.UpdateStmt, ast.DeleteStmt, ast.MergeStmt, ast.IntoClause)


class QueryFailed(InvalidInput):
    """One query cannot take part. `offset` is the place of the fault in its text."""

    def __init__(self, message: str, offset: int = 0) -> None:
        super().__init__(message)
        self.offset = offset


@dataclass(frozen=True)
class Statement:
    """`text` is timed. The estimate of `subject`'s rows is compared with the truth."""

    text: str
    subject: str
    relations: frozenset[str]


def parse_statement(query: Query) -> Statement:
    """Raise `QueryFailed` for anything but one query that only reads."""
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
    if isinstance(node, ast.VariableSetStmt):
        raise QueryFailed("SET is not run: pass settings with --set NAME=VALUE")
    if not isinstance(node, ast.SelectStmt):
        raise QueryFailed("not a query: only SELECT, VALUES and TABLE are run")
    # A read-only transaction is not enough: it lets EXPLAIN ANALYZE run SELECT INTO.
    _ReadOnlyCheck()(node)

    subject = text
    # A given count is of the query's own rows, or else the value that count(*) returns.
    if _summarizes(node) and (query.true_rows is None or _only_counts(node)):
        core = ast.SelectStmt(
            withClause=node.withClause,
            fromClause=node.fromClause,
            whereClause=node.whereClause,
            op=node.op,
        )
        subject = RawStream()(core)
    return Statement(text, subject, frozenset(referenced_relations(node)))


class _ReadOnlyCheck(Visitor):
    def visit(self, ancestors: Any, node: Any) -> None:
        if isinstance(node, _WRITES):
            raise QueryFailed("the query writes, so it is not run")
        if isinstance(node, ast.ParamRef):
            raise QueryFailed(f"parameter ${node.number} has no value: write a constant for it")


class _CallFinder(Visitor):
    found = False

    def visit_FuncCall(self, ancestors: Any, node: Any) -> None:
        self.found = True


def _summarizes(select: Any) -> bool:
    """Whether the result may have another number of rows than FROM and WHERE give."""
    if not select.fromClause:
        return False
    # Only the catalog knows which functions are aggregates.
    calls = _CallFinder()
    if select.targetList:
        calls(select.targetList)
    return calls.found or _has_later_steps(select)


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
