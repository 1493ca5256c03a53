"""Following what a connection's statements do to the meaning of its later ones."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pglast
from pglast import ast
from pglast.enums import DiscardMode, TransactionStmtKind, VariableSetKind
from pglast.stream import RawStream
from pglast.visitors import Visitor, referenced_relations

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.query import CUSTOM_PLANS, Query, Setting, Values
from pg_quotsel.experiment.workload.tokens import substitute, words

ROLE_SETTINGS = ("session_authorization", "role")
_LISTS_OF_NAMES = ("search_path", "temp_tablespaces")
# The experiment has its own, and none changes what a statement does.
_IGNORED = frozenset(
    (
        *("application_name", "client_encoding", "client_min_messages", "statement_timeout"),
        *("idle_in_transaction_session_timeout", "idle_session_timeout", "transaction_timeout"),
        *("transaction_read_only", "transaction_isolation", "transaction_deferrable"),
    )
)
_FALSE = ("off", "false", "f", "no", "n", "0")
# Building a syntax tree is slow, and a log is mostly statements like these.
_PLAIN = re.compile(r"(select|with|insert|update|delete|merge|values|table)\b", re.IGNORECASE)
_MAY_CHANGE_STATE = re.compile(r"set_config|\btemp(orary)?\b|\bpg_temp\b", re.IGNORECASE)

Settings = dict[str, Setting]


class CannotFollow(InvalidInput):
    """A statement changes what the later ones mean, in a way that is not known."""


@dataclass
class _Prepared:
    query: Query
    calls: tuple[Values, ...] = ()


@dataclass
class _Savepoint:
    """The start of a transaction is one with no name."""

    name: str | None
    lasting: Settings
    current: Settings


@dataclass
class ConnectionState:
    """Settings, transactions, prepared statements and temporary tables."""

    _lasting: Settings = field(default_factory=dict)
    _current: Settings = field(default_factory=dict)
    _savepoints: list[_Savepoint] = field(default_factory=list)
    _aborted: bool = False
    _prepared: dict[str, _Prepared] = field(default_factory=dict)
    _unused: dict[int, Query] = field(default_factory=dict)
    _temporary: dict[str, str] = field(default_factory=dict)

    def follow(self, query: Query, name: str | None = None) -> Query | None:
        """Return a statement as it must be measured, or None if it only changes the state.

        `name` is the one under which a client prepared it.
        """
        if self._temporary or not _PLAIN.match(query.text) or _MAY_CHANGE_STATE.search(query.text):
            node = _parse(query.text)
            if self._change(node, query):
                return None
            if isinstance(node, ast.ExecuteStmt):
                name, query = node.name, self._executed(node, query)
            query = self._refusing_temporary(query)
            self._note_temporary(node, query)
        if name is not None and query.values:
            query = self._counting_call(name, query)
        return replace(query, settings=tuple(self._current.values())) if self._current else query

    def never_executed(self) -> list[Query]:
        """Return what was prepared and not executed. It has no values, so its plan is generic."""
        return list(self._unused.values())

    def begin_message(self) -> bool:
        """Several statements in one message are a transaction. Tell whether this opens one."""
        if self._savepoints:
            return False
        self._save(None)
        return True

    def fail(self) -> None:
        self._aborted = bool(self._savepoints)

    def commit(self) -> None:
        if self._aborted:
            self._roll_back(0)
        self._savepoints, self._current = [], dict(self._lasting)

    def knows(self, name: str) -> bool:
        return name in self._prepared

    def _change(self, node: Any, query: Query) -> bool:
        """Do what a statement does to the state, and tell whether that is all that it does."""
        match node:
            case ast.VariableSetStmt(kind=VariableSetKind.VAR_RESET_ALL):
                for name in self._current.keys() - ROLE_SETTINGS:
                    self._set(name, None, False, query)
            case ast.VariableSetStmt():
                self._follow_set(node, query)
            case ast.TransactionStmt():
                self._transact(node)
            case ast.PrepareStmt():
                inner = replace(unprepared(query, node), settings=tuple(self._current.values()))
                self._prepared[str(node.name)], self._unused[id(inner)] = _Prepared(inner), inner
            case ast.DeallocateStmt():
                kept = self._prepared.keys() - {node.name} if node.name else ()
                self._prepared = {name: self._prepared[name] for name in kept}
            case ast.DiscardStmt(target=DiscardMode.DISCARD_ALL):
                vars(self).update(vars(ConnectionState(_unused=self._unused)))
            case ast.DiscardStmt():
                if node.target == DiscardMode.DISCARD_TEMP:
                    self._temporary.clear()
            case ast.SelectStmt() if "set_config" in query.text.lower():
                return self._configure(query)
            case _:
                return False
        return True

    def _follow_set(self, node: Any, query: Query) -> None:
        name = node.name.lower()
        if node.kind == VariableSetKind.VAR_SET_CURRENT:
            if setting := self._current.get(name):
                self._set(name, setting.value, node.is_local, query)
        elif node.kind != VariableSetKind.VAR_SET_MULTI:
            self._set(name, _value_of(node, query), node.is_local, query)

    def _set(self, name: str, value: str | None, is_local: bool, query: Query) -> None:
        if name.removeprefix("default_") in _IGNORED or (is_local and not self._savepoints):
            return
        if name == "standard_conforming_strings" and str(value).lower() in _FALSE:
            raise CannotFollow(f"{query.place}: strings are read only with {name} on")
        for settings in (self._current,) if is_local else (self._current, self._lasting):
            if name == "session_authorization":
                settings.pop("role", None)
            settings.pop(name, None)
            if value is not None:
                settings[name] = Setting(name, value, query.place)

    def _configure(self, query: Query) -> bool:
        """Follow a SELECT's set_config() calls on constants. Tell whether it has nothing else."""
        select, calls = _parse(_with_values(query)), _ConfigCalls()
        if select is None:
            return False
        calls(select)
        if not calls.found:
            return False
        arguments = [[_constant(argument) for argument in call.args or ()] for call in calls.found]
        at_top = [target.val for target in select.targetList or ()]
        if (
            select.fromClause
            or select.whereClause
            or any(call not in at_top for call in calls.found)
            or any(len(each) != 3 or None in each for each in arguments)
        ):
            raise CannotFollow(f"{query.place}: what set_config() sets here is not known: use SET")
        for name, value, is_local in arguments:
            self._set(str(name).lower(), value, str(is_local).lower() not in _FALSE, query)
        return len(calls.found) == len(at_top)

    def _transact(self, node: Any) -> None:
        kinds, names = TransactionStmtKind, [each.name for each in self._savepoints]
        named = max((i for i, name in enumerate(names) if name == node.savepoint_name), default=0)
        match node.kind:
            case kinds.TRANS_STMT_BEGIN | kinds.TRANS_STMT_START if not names:
                self._save(None)
            case kinds.TRANS_STMT_SAVEPOINT if names:
                self._save(node.savepoint_name)
            case kinds.TRANS_STMT_RELEASE if named:
                del self._savepoints[named:]
            case kinds.TRANS_STMT_ROLLBACK_TO if named:
                self._roll_back(named)
            case kinds.TRANS_STMT_COMMIT | kinds.TRANS_STMT_PREPARE | kinds.TRANS_STMT_ROLLBACK:
                if node.kind == kinds.TRANS_STMT_ROLLBACK:
                    self.fail()
                self.commit()
                if node.chain:
                    self._save(None)

    def _save(self, name: str | None) -> None:
        self._savepoints.append(_Savepoint(name, dict(self._lasting), dict(self._current)))

    def _roll_back(self, index: int) -> None:
        saved = self._savepoints[index]
        self._lasting, self._current, self._aborted = (
            dict(saved.lasting),
            dict(saved.current),
            False,
        )
        del self._savepoints[index + 1 :]

    def _executed(self, node: Any, query: Query) -> Query:
        if node.name not in self._prepared:
            return replace(query, refusal=f'no PREPARE of "{node.name}" comes before it')
        prepared = self._prepared[node.name].query
        self._unused.pop(id(prepared), None)
        values = tuple(RawStream()(argument) for argument in node.params or ())
        return replace(query, text=prepared.text, types=prepared.types, values=values)

    def _counting_call(self, name: str, query: Query) -> Query:
        prepared = self._prepared.get(name)
        if prepared is None or prepared.query.text != query.text:
            prepared = self._prepared[name] = _Prepared(query)
        if len(prepared.calls) == CUSTOM_PLANS:
            return replace(query, earlier=prepared.calls)
        prepared.calls += (query.values or (),)
        return query

    def _note_temporary(self, node: Any, query: Query) -> None:
        for table in _created(node):
            if table.relpersistence == "t" or table.schemaname == "pg_temp":
                self._temporary[table.relname] = query.place
        if isinstance(node, ast.DropStmt):
            for names in node.objects or ():
                if isinstance(names, tuple) and isinstance(names[-1], ast.String):
                    self._temporary.pop(str(names[-1].sval), None)

    def _refusing_temporary(self, query: Query) -> Query:
        node = _parse(query.text) if self._temporary else None
        for name in referenced_relations(node) if node else ():
            if place := self._temporary.get(name.removeprefix("pg_temp.").strip('"')):
                return replace(query, refusal=f"{name} is a temporary table, made at {place}")
        return query


def unprepared(query: Query, prepare: Any) -> Query:
    """Return the statement within a PREPARE."""
    tokens = words(query.text)
    start = tokens[[token.name for token in tokens].index("AS") + 1].start
    return replace(
        query,
        text=query.text[start:],
        line=query.line + query.text.count("\n", 0, start),
        types=tuple(RawStream()(name) for name in prepare.argtypes or ()),
    )


def _with_values(query: Query) -> str:
    try:
        return substitute(query.text, query.values) if query.values else query.text
    except IndexError:
        return query.text


def _parse(text: str) -> Any:
    """A syntax error gives None here, and is reported when the statement's turn comes."""
    try:
        statements = pglast.parse_sql(text)
    except pglast.Error:
        return None
    return statements[0].stmt if len(statements) == 1 else None


def _created(node: Any) -> Iterator[Any]:
    match node:
        case ast.CreateStmt():
            yield node.relation
        case ast.ViewStmt():
            yield node.view
        case ast.CreateTableAsStmt() if node.into:
            yield node.into.rel
        case ast.SelectStmt() if node.intoClause:
            yield node.intoClause.rel


class _ConfigCalls(Visitor):
    def __init__(self) -> None:
        self.found: list[Any] = []

    def visit_FuncCall(self, ancestors: Any, node: Any) -> None:
        if node.funcname[-1].sval == "set_config":
            self.found.append(node)


def _constant(node: Any) -> str | None:
    while isinstance(node, ast.TypeCast):
        node = node.arg
    if not isinstance(node, ast.A_Const) or node.isnull:
        return None
    return node.val.sval if isinstance(node.val, ast.String) else str(RawStream()(node))


def _value_of(node: Any, query: Query) -> str | None:
    """Return what SET gives, as set_config() takes it. None is the default."""
    if node.kind != VariableSetKind.VAR_SET_VALUE:
        return None
    if isinstance(node.args[0], ast.TypeCast):  # SET TIME ZONE INTERVAL
        unit = " hours" * str(_constant(node.args[0])).lstrip("+-").isdigit()
        return f"INTERVAL '{_constant(node.args[0])}{unit}'"
    items = [_constant(argument) for argument in node.args]
    if None in items:
        raise CannotFollow(f"{query.place}: SET has no value")
    if node.name.lower() in _LISTS_OF_NAMES:
        return ", ".join('"{}"'.format(str(item).replace('"', '""')) for item in items)
    return ", ".join(map(str, items))
