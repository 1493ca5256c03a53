"""Planning a workload's statement with no more than the right to read its tables."""

from dataclasses import replace
from typing import Any

import pglast
from pglast import ast
from pglast.enums import JoinType, SetOperation
from pglast.stream import RawStream
from pglast.visitors import Visitor

from pg_quotsel.advisor.reader import Node, Reader
from pg_quotsel.experiment.measure.session import execution
from pg_quotsel.experiment.measure.statement import parse_statement
from pg_quotsel.experiment.workload import Query
from pg_quotsel.experiment.workload.tokens import substitute_typed

# A generic plan would prune every partition for the NULLs that stand in for its values.
_GENERIC = {"plan_cache_mode": "force_generic_plan", "enable_partition_pruning": "off"}


def plan_statement(reader: Reader, query: Query) -> Node | None:
    """Return the plan of what it reads, or None if it reads nothing."""
    statement = parse_statement(replace(query, true_rows=None))
    text = _as_select(statement.text) if statement.not_run else statement.text
    if text is None:
        return None
    session, context = reader.session, reader.context_of(query)
    with reader.under(context, **(_GENERIC if statement.is_generic else {})):
        if not statement.parameters:
            return reader.plan(text)
        reader.check("\n".join([text, *query.types]))
        count = max(statement.parameters, len(query.values or ()))
        types = session.parameter_types(text, query.types, count)
        if query.values is None:
            session.prepare(text, types)
            return reader.plan(execution(("NULL",) * count))
        return reader.plan(substitute_typed(text, query.values, types))


def _as_select(text: str) -> str | None:
    """Even EXPLAIN of a write, or of FOR UPDATE, needs the right to write."""
    (raw,) = pglast.parse_sql(text)
    node = raw.stmt
    if isinstance(node, ast.CreateTableAsStmt | ast.DeclareCursorStmt):
        raw.stmt = node.query
    rewriter = _Reads()
    if isinstance(node, ast.InsertStmt) and not node.withClause and not _has_source(node):
        return None
    rewriter(raw)
    return str(RawStream()(raw)) if rewriter.has_changed or raw.stmt is not node else text


def _has_source(insert: Any) -> bool:
    return insert.selectStmt is not None and not insert.selectStmt.valuesLists


class _Reads(Visitor):
    has_changed = False

    def visit(self, ancestors: Any, node: Any) -> Any:
        if isinstance(node, ast.SelectStmt) and (node.lockingClause or node.intoClause):
            node.lockingClause, node.intoClause, self.has_changed = None, None, True
        elif isinstance(node, ast.UpdateStmt):
            return self._select(node, (node.relation, *(node.fromClause or ())), node.whereClause)
        elif isinstance(node, ast.DeleteStmt):
            return self._select(node, (node.relation, *(node.usingClause or ())), node.whereClause)
        elif isinstance(node, ast.MergeStmt):
            source, target, quals = node.sourceRelation, node.relation, node.joinCondition
            join = ast.JoinExpr(JoinType.JOIN_LEFT, larg=source, rarg=target, quals=quals)
            return self._select(node, (join,), None)
        elif isinstance(node, ast.InsertStmt):
            if _has_source(node) and not _returning(node):
                source = ast.RangeSubselect(subquery=node.selectStmt, alias=ast.Alias("source"))
                return self._select(node, (source,), None)
            return self._select(node, (node.relation,), None)
        return None

    def _select(self, write: Any, tables: tuple[Any, ...], where: Any) -> Any:
        self.has_changed = True
        select = ast.SelectStmt(
            withClause=write.withClause,
            targetList=_returning(write),
            fromClause=tables,
            whereClause=where,
            op=SetOperation.SETOP_NONE,
        )
        # The visitor does not go into a node that takes another's place.
        _Reads()(select)
        return select


def _returning(write: Any) -> Any:
    """pglast 8 follows PostgreSQL 18, which moved the list."""
    if clause := getattr(write, "returningClause", None):
        return clause.exprs
    return getattr(write, "returningList", None)
