"""The calls in a server log: each connection's statements, with their values and settings."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import pglast

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.log_formats import Entry
from pg_quotsel.experiment.workload.query import Query, Values
from pg_quotsel.experiment.workload.recording import TOO_DEEP, Recording
from pg_quotsel.experiment.workload.state import CannotFollow, ConnectionState
from pg_quotsel.experiment.workload.textfile import ENCODING_HINT

_MESSAGE = re.compile(
    r"(?:duration: (?P<ms>\d+[.,]?\d*) ms\s*)?"
    r"(?:(?:statement|execute (?P<fetch>fetch from )?(?P<name>[^\n]+?)):\s(?P<text>.*))?",
    re.DOTALL,
)
_VALUE = re.compile(r"\$\d+ = (NULL|'(?:[^']|'')*')(?:, |$)")
_NEW_CONNECTION = re.compile(r"connection authorized: .*?\bdatabase=(\S+)|disconnection: ")
_UNDECODED = re.compile("[\udc80-\udcff]")
_AUTO_EXPLAIN = re.compile(r"duration: \S+ ms\s+plan:")
_UNNAMED = "<unnamed>"
_CANCELLED = "canceling statement due to statement timeout"


@dataclass
class _Connection:
    """`pending` is its last statement, which counts unless an error follows."""

    state: ConnectionState = field(default_factory=ConnectionState)
    is_shared: bool = False
    database: str = ""
    pending: Query | None = None
    name: str | None = None
    has_portal: bool = False
    detail: str = ""
    lost: str | None = None


@dataclass
class Logs:
    """Reads logs one after another, since a connection may outlast a file."""

    recording: Recording
    # A process's number is reused, and one role's SET or PREPARE must not reach another role.
    _connections: dict[tuple[str, str], _Connection] = field(default_factory=dict)

    def read(self, file: str, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if not entry.severity:
                reason = "could not be read, or not in just one way"
                self.recording.leave_out(reason, f"{file}, line {entry.line}", "line")
                continue
            if entry.guess:
                self.recording.assume(
                    "The log_line_prefix of {}. If that is wrong, pass --log-line-prefix.",
                    f"{file} was guessed to be {entry.guess}",
                )
            key = entry.connection, entry.role
            connection = self._connections.get(key) or _Connection()
            self._connections[key], connection.is_shared = connection, not entry.connection
            if entry.severity in ("ERROR", "FATAL"):
                self._fail(connection, entry, file)
            elif _AUTO_EXPLAIN.match(entry.message):
                self.recording.leave_out(
                    "auto_explain logged", f"{file}, line {entry.line}", "plan"
                )
            elif entry.context or entry.statement:
                # The entries that we read have neither. One from RAISE LOG may say anything.
                continue
            elif boundary := _NEW_CONNECTION.match(entry.message):
                self._settle(self._connections.pop(key))
                if boundary[1]:
                    self._connections[key] = _Connection(database=boundary[1])
            elif entry.severity == "LOG" and (message := _MESSAGE.fullmatch(entry.message)):
                self._log(connection, entry, file, message)
        for connection in self._connections.values():
            self._settle(connection)

    def _log(
        self, connection: _Connection, entry: Entry, file: str, message: re.Match[str]
    ) -> None:
        milliseconds = float(message["ms"].replace(",", ".")) if message["ms"] else None
        pending = connection.pending
        # With log_statement, the duration has an entry of its own. So has each later fetch.
        if message["text"] is None or (
            message["fetch"] and pending and pending.text == message["text"]
        ):
            if pending and milliseconds is not None:
                total_ms = (pending.recorded_ms or 0) + milliseconds
                connection.pending = replace(pending, recorded_ms=total_ms)
        else:
            self._settle(connection)
            name, _, portal = (message["name"] or _UNNAMED).partition("/")
            connection.name, connection.detail = None if name == _UNNAMED else name, entry.detail
            connection.database = entry.database or connection.database
            connection.has_portal = bool(portal)
            connection.pending = replace(
                _query(message["text"], file, entry),
                values=_values(entry.detail),
                recorded_ms=milliseconds,
            )
        if milliseconds is not None and not connection.has_portal:
            self._settle(connection)

    def _fail(self, connection: _Connection, entry: Entry, file: str) -> None:
        pending = connection.pending
        # A syntax error comes before its statement is logged.
        failed = entry.statement or (pending.text if pending and entry.severity == "ERROR" else "")
        if not pending or pending.text.strip() != failed.strip():
            self._settle(connection)
            connection.name, connection.detail = None, ""
            pending = _query(entry.statement, file, entry) if entry.statement else None
        connection.database = entry.database or connection.database
        # What ran out of time is what a DBA most wants to see.
        connection.pending = pending if entry.message == _CANCELLED else None
        if (
            pending
            and not connection.pending
            and self.recording.is_wanted(connection.database, pending)
        ):
            self.recording.leave_out("failed on the server", pending.place)
        self._settle(connection)
        connection.state.fail()

    def _settle(self, connection: _Connection) -> None:
        message, connection.pending = connection.pending, None
        if message is None or not self.recording.is_wanted(connection.database, message):
            return
        if _UNDECODED.search(message.text + connection.detail):
            raise InvalidInput(f"{message.place}: the statement is not UTF-8.\n{ENCODING_HINT}")
        if connection.lost:
            self.recording.leave_out(f"came after {connection.lost}", message.place)
            return
        try:
            texts = pglast.split(message.text)
        except pglast.Error:
            self.recording.leave_out("could not be parsed, and may be cut short", message.place)
            return
        if len(texts) > 1:
            message = replace(message, recorded_ms=(message.recorded_ms or 0) / len(texts) or None)
        try:
            self._follow(connection, message, texts)
        except CannotFollow as error:
            connection.lost = error.message
        except RecursionError:
            self.recording.leave_out(TOO_DEEP, message.place)

    def _follow(self, connection: _Connection, message: Query, texts: tuple[str, ...]) -> None:
        state = connection.state
        _recall_prepare(state, message, connection.detail)
        implicit = len(texts) > 1 and not re.search(r"(?im)^(begin|start)\b", "\n".join(texts))
        opened = implicit and state.begin_message()
        for text in texts:
            query = state.follow(replace(message, text=text), connection.name)
            if query is None:
                continue
            if query.settings and connection.is_shared:
                self.recording.assume(
                    "The log does not tell connections apart, so the SET at {} is taken to hold "
                    "for all of them. Put %p in log_line_prefix, or pass --log-line-prefix if "
                    "it is there.",
                    query.settings[0].place,
                )
            self.recording.add(query)
        if opened:
            state.commit()


def _query(text: str, file: str, entry: Entry) -> Query:
    return Query(text, None, file, entry.line, login=entry.role or None)


def _values(detail: str) -> Values | None:
    """Return None if the values are missing, or log_parameter_max_length has cut one short."""
    label, _, listed = detail.partition(": ")
    if label.lower() != "parameters" or _VALUE.sub("", listed):
        return None
    values = tuple(_VALUE.findall(listed))
    return None if any(value.endswith("...'") for value in values) else values


def _recall_prepare(state: ConnectionState, message: Query, detail: str) -> None:
    """An EXECUTE's entry quotes its PREPARE, which the log may not have."""
    label, _, source = detail.partition(": ")
    if label.lower() != "prepare":
        return
    try:
        for text in pglast.split(source):
            node = pglast.parse_sql(text)[0].stmt
            if isinstance(node, pglast.ast.PrepareStmt) and not state.knows(str(node.name)):
                state.follow(replace(message, text=text))
    except pglast.Error:
        return
