"""Reading the conditions and keys that EXPLAIN (VERBOSE) prints, as ANALYZE and the planner do."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pglast import ast
from pglast.enums import A_Expr_Kind, BoolExprType
from pglast.visitors import Visitor

from pg_quotsel.advisor.relations import Table, parsed, quoted, spelt
from pg_quotsel.advisor.trust import name_of
from pg_quotsel.experiment.workload.tokens import words

_COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")
_OPERATORS = (A_Expr_Kind.AEXPR_OP, A_Expr_Kind.AEXPR_OP_ANY, A_Expr_Kind.AEXPR_OP_ALL)
# Strings and names come first, so that nothing within them is replaced.
_INIT_PLAN = re.compile(r"""('[^']*'|"[^"]*")|\(InitPlan \w+\)\.col\d+""")
# These are not immutable for every type, but depend only on settings such as the time zone.
_STEADY = {"date_trunc", "date_part", "extract", "date", "timezone", "to_char", "length", "concat"}
_TEXT_TYPES = ("text", "varchar", "bpchar")
_NEVER_FAILING = _STEADY | {
    *("lower", "upper", "btrim", "ltrim", "rtrim", "left", "right", "md5", "reverse", "replace"),
    *("substr", "substring", "split_part", "abs", "round", "floor", "ceil", "trunc"),
}


@dataclass(frozen=True)
class Term:
    """Conditions on the same operands, which the planner estimates together.

    Attributes:
        text: SQL with no table's name. If the value is not known, the operand alone.
        operands: What it compares with values. It has none if no statistics object can serve it.
        is_listable: An MCV list can estimate it, which takes a constant and a plain comparison.
        is_equality: Functional dependencies can.
    """

    text: str
    operands: frozenset[str]
    is_listable: bool
    is_equality: bool
    is_known: bool = True


# Tells whether any function of that name is less than immutable, and whether any is volatile.
Volatility = Callable[[str], tuple[bool, bool]]


class Scope:
    """One scan of a table, by its alias. `may_fail` collects operands that some row could fail."""

    def __init__(self, table: Table, alias: str, volatility: Volatility, may_fail: set[str]):
        self.table, self._alias = table, alias
        self._volatility, self._may_fail = volatility, may_fail

    def terms(self, printed: str) -> frozenset[Term]:
        """Leave out what cannot be run on a sample, such as a subquery or `a < $1`."""
        merged: dict[object, Term] = {}
        for text in conjuncts(printed):
            if term := self._term(self._unqualified(text)):
                key = (term.operands or text, term.is_listable, term.is_known)
                if (other := merged.get(key)) and term.is_known:
                    both = f"{other.text} AND {term.text}"
                    term = Term(both, term.operands, term.is_listable, False)
                merged[key] = term
        return frozenset(merged.values())

    def operand(self, printed: str) -> str | None:
        """Return the operand that a group key or one side of a join is, if it is of this scan."""
        node = parsed(self._unqualified(printed))
        return None if node is None else self._operand(node)

    def _term(self, text: str) -> Term | None:
        node = parsed(text)
        if node is None:
            return None
        contents = _Contents(node)
        if any(self._volatility(name)[1] for name in contents.functions):
            return None
        operands, is_listable, is_equality = self._analyze(node)
        if self._is_own(contents):
            return Term(text, operands, is_listable, is_equality)
        if not (is_equality and isinstance(node, ast.A_Expr)):
            return None
        # $1 and its like stand for constants. Another table's column, or $0, never is one.
        is_constant = not contents.has_outer_value and all(contents.parameters)
        return Term(min(operands), operands, is_constant, True, is_known=False)

    def _analyze(self, node: Any) -> tuple[frozenset[str], bool, bool]:
        """Return a condition's operands, and whether it is listable and an equality."""
        if isinstance(node, ast.BoolExpr):
            arguments = node.args or ()
            parts = [self._analyze(each) for each in arguments]
            operands = frozenset[str]().union(*(part[0] for part in parts))
            # `a = 1 OR a = 2` is as good as IN, and `NOT a` is `a = false`.
            is_choice = node.boolop is BoolExprType.OR_EXPR or (
                node.boolop is BoolExprType.NOT_EXPR and isinstance(arguments[0], ast.ColumnRef)
            )
            is_equality = is_choice and len(operands) == 1 and all(part[2] for part in parts)
            if all(part[0] for part in parts):
                return operands, all(part[1] for part in parts), is_equality
        elif isinstance(node, ast.NullTest | ast.BooleanTest):
            if operand := self._operand(node.arg):
                return frozenset([operand]), isinstance(node, ast.NullTest), False
        elif isinstance(node, ast.A_Expr) and node.kind in _OPERATORS and node.lexpr:
            sides = [(node.lexpr, node.rexpr), (node.rexpr, node.lexpr)]
            for ours, value in sides if node.kind is A_Expr_Kind.AEXPR_OP else sides[:1]:
                if not _Contents(value).columns and (operand := self._operand(ours)):
                    name = _last(node.name)
                    is_equality = name == "=" and node.kind is not A_Expr_Kind.AEXPR_OP_ALL
                    is_listable = name in _COMPARISONS and _is_constant(value)
                    return frozenset([operand]), is_listable, is_equality
        elif isinstance(node, ast.ColumnRef) and (operand := self._operand(node)):
            return frozenset([operand]), True, True
        return frozenset(), False, False

    def _operand(self, node: Any) -> str | None:
        contents = _Contents(node)
        if not self._is_own(contents) or contents.has_clock:
            return None
        if any(self._volatility(name)[0] for name in contents.functions - _STEADY):
            return None
        inner = node.arg if isinstance(node, ast.TypeCast) else node
        if isinstance(inner, ast.ColumnRef):
            (name,) = contents.columns
            if inner is node or _type_of(node) in self.table.columns[name].same_as:
                return quoted(name)
        operand = spelt(node)
        if contents.functions - _NEVER_FAILING or any(map(self._can_fail, contents.nodes)):
            self._may_fail.add(operand)
        return operand

    def _can_fail(self, node: Any) -> bool:
        """Tell a division by a column, and a cast that may have to read text."""
        if isinstance(node, ast.A_Expr) and _last(node.name) in ("/", "%"):
            return not _is_constant(node.rexpr)
        if not isinstance(node, ast.TypeCast) or _is_constant(node):
            return False
        is_text = (
            not isinstance(node.arg, ast.ColumnRef)
            or self.table.columns[_last(node.arg.fields)].is_text
        )
        return is_text and _type_of(node) not in _TEXT_TYPES

    def _is_own(self, contents: "_Contents") -> bool:
        """Whether it has columns of this table, and nothing else that varies."""
        is_closed = not (contents.parameters or contents.has_outer_value)
        return is_closed and bool(contents.columns) and contents.columns <= set(self.table.columns)

    def _unqualified(self, text: str) -> str:
        tokens = words(text)
        spellings = ["", *(text[token.start : token.stop] for token in tokens), "", "", ""]
        for index in reversed(range(len(tokens))):
            before, name, dot, _, after = spellings[index : index + 5]
            is_column = dot == "." and after != "(" and before not in ("::", ".", "COLLATE")
            if is_column and name_of(name) == self._alias:
                text = text[: tokens[index].start] + text[tokens[index + 1].stop :]
        return text


class _Contents(Visitor):
    def __init__(self, root: Any) -> None:
        self.nodes: list[Any] = []
        self(root)
        references = [n.fields or () for n in self.nodes if isinstance(n, ast.ColumnRef)]
        self.columns = {_last(each) for each in references if len(each) == 1}
        self.has_outer_value = any(len(each) > 1 for each in references)
        self.parameters = [n.number for n in self.nodes if isinstance(n, ast.ParamRef)]
        self.functions = {_last(n.funcname) for n in self.nodes if isinstance(n, ast.FuncCall)}
        self.has_clock = any(isinstance(n, ast.SQLValueFunction) for n in self.nodes)

    def visit(self, ancestors: Any, node: Any) -> None:
        self.nodes.append(node)


def conjuncts(printed: str, operator: str = "AND") -> Iterator[str]:
    """Split `(a AND b)`. EXPLAIN puts every operator's expression in parentheses."""
    text = _INIT_PLAN.sub(lambda match: match[1] or "$0", printed)
    depth, start = 0, 0
    for token in words(text):
        spelling = text[token.start : token.stop]
        depth += (spelling == "(") - (spelling == ")")
        if depth == 1 and spelling == operator:
            yield text[start or 1 : token.start].strip()
            start = token.stop
    if text:
        yield text[start:-1].strip() if start else text


def _is_constant(node: Any) -> bool:
    return isinstance(node.arg if isinstance(node, ast.TypeCast) else node, ast.A_Const)


def _type_of(cast: Any) -> str:
    return _last(cast.typeName.names)


def _last(names: Any) -> str:
    return str(getattr(names[-1], "sval", "*"))
