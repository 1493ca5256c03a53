"""A server log's entries, from the formats stderr, csvlog and jsonlog."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.log_labels import LABEL, PARTS, SEVERITIES, STATEMENT
from pg_quotsel.experiment.workload.log_prefix import Prefix
from pg_quotsel.experiment.workload.server import Server

# Any form of a time that a spreadsheet or a collector may have left.
_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?(?: ?[+-][\d:]+|Z| [A-Z]{2,5}\b)?")
# A comment in a script may quote a log, and a string may imitate one.
_NOT_A_PREFIX = re.compile(r"""--\s|/\*|['"]|^\s*[*#]|^\t""")
# A time and then a label or a SQLSTATE, which every language has, or else a key of jsonlog.
_SIGN = re.compile(
    rf"(?!--)[^\t']{{0,200}}?(?:{_TIME.pattern}|\d{{10}}\.\d{{3}})"
    r'.{0,600}?(?:\w:  |[,;\t|]"?00000\b)|\{.*"error_severity"'
)
_CSV_START = re.compile(rf'"?{_TIME.pattern}"? *(?P<delimiter>[,;\t|])')
# Within a cell every quote is doubled, and a delimiter follows the one that ends it. So a line
# whose first quote opens a cell cannot be the rest of a statement or a value.
_OPENS_CELL = re.compile(r'[^"]*"[^",;\t|\r]')
_CSV_COLUMNS = {"database": 2, "connection": 5, "severity": 11, "message": 13}
_CSV_COLUMNS |= {"detail": 14, "context": 18, "statement": 19}
_CSV_ROLE = 1
_JSON_KEYS = {"database": "dbname", "connection": "session_id", "severity": "error_severity"}
_JSON_KEYS |= {"role": "user"} | {key: key for key in ("message", "detail", "context", "statement")}
_STATEMENTS_TO_FIND_PREFIX, _LINES_TO_FIND_PREFIX = 500, 100_000
_UNKNOWN_SERVER = Server()
_LONGEST_MESSAGE = 1 << 30


@dataclass
class Entry:
    """An entry with no severity stands for lines that could not be read, or not in just one way.

    `role` is the one that logged in. It is empty unless the log leaves no doubt. `guess`
    says what was taken for log_line_prefix, if something else would fit too.
    """

    line: int
    severity: str = ""
    message: str = ""
    connection: str = ""
    database: str = ""
    detail: str = ""
    statement: str = ""
    context: str = ""
    role: str = ""
    guess: str = ""


Reader = Callable[[Iterable[str], Server], Iterator[Entry]]


def recognise(file: str, head: Sequence[str], is_stderr: bool = False) -> Reader | None:
    """Return the reader for a log that has these first lines, which may begin anywhere in it.

    A statement in one format may imitate an entry of another, so the first entry decides.
    `is_stderr` says that the log begins with a stderr entry, however little it looks like one.
    """
    stderr = next((number for number, line in enumerate(head, start=1) if _is_stderr(line)), None)
    if is_stderr:
        stderr = next(number for number, line in enumerate(head, start=1) if line.strip())
    for reader in (read_jsonlog, read_csvlog):
        first = next((e.line for e in reader(head) if re.fullmatch(SEVERITIES, e.severity)), None)
        if first and stderr and stderr < first:
            raise InvalidInput(
                f"{file} has a stderr entry at line {stderr}, and one of another format at line "
                f"{first}. One may be an imitation: delete the lines that are not the log's own."
            )
        if first:
            return reader
    return partial(read_stderr, file=file) if stderr else None


def first_sign(lines: Iterable[str]) -> int | None:
    """Return the first line that looks like a log's, in any format and any language."""
    signs = (
        number
        for number, line in enumerate(lines, start=1)
        if _SIGN.match(line) or _is_stderr(line)
    )
    return next(signs, None)


def _is_stderr(line: str) -> bool:
    label = LABEL.search(line)
    if not label or not re.fullmatch(SEVERITIES, label[1]):
        return False
    return bool(_TIME.match(line)) or not _NOT_A_PREFIX.search(line[: label.start()])


def read_stderr(
    lines: Iterable[str], server: Server = _UNKNOWN_SERVER, file: str = "the log"
) -> Iterator[Entry]:
    lines = iter(lines)
    head = _first_statements(lines)
    entry: Entry | None = None
    parts: dict[str, list[str]] = {}
    part: list[str] = []
    prefix = Prefix(file, head, server)
    for line, (connection, database, role) in prefix.read(chain(head, lines)):
        if not line.label:
            part.append(line.text.removeprefix("\t"))
            # The server indents a message's later lines. Either an editor has undone that, or
            # something else wrote this one.
            if entry and line.text.strip() and not line.text.startswith("\t"):
                entry.role = ""
            continue
        part = [line.text]
        # A doubtful line that begins with a tab may be the rest of this entry.
        if entry and (re.fullmatch(PARTS, line.label) or line.text.startswith("\t")):
            if line.is_doubtful:
                entry.severity = ""
            elif role != entry.role:
                entry.role = ""
            parts.setdefault(line.label, part)
        elif not re.fullmatch(PARTS, line.label):
            if entry:
                yield _completed(entry, parts)
            severity = "" if line.is_doubtful else line.label
            entry = Entry(line.number, severity, "", connection, database, role=role)
            entry.guess = prefix.doubt
            parts = {"": part}
    if entry:
        yield _completed(entry, parts)


def _first_statements(lines: Iterator[str]) -> list[str]:
    head, statements = [], 0
    for line in islice(lines, _LINES_TO_FIND_PREFIX):
        head.append(line)
        statements += not line.startswith("\t") and bool(STATEMENT.search(line))
        if statements == _STATEMENTS_TO_FIND_PREFIX:
            break
    return head


def _completed(entry: Entry, parts: dict[str, list[str]]) -> Entry:
    entry.message, entry.detail, entry.statement, entry.context = (
        "\n".join(parts.get(label, ())).rstrip() for label in ("", "DETAIL", "STATEMENT", "CONTEXT")
    )
    return entry


def read_csvlog(lines: Iterable[str], server: Server = _UNKNOWN_SERVER) -> Iterator[Entry]:
    csv.field_size_limit(_LONGEST_MESSAGE)
    # Records are found by their timestamps, so that a log may be cut anywhere.
    record: list[str] = []
    first, delimiter, quotes = 0, ",", 0
    for number, line in enumerate(lines, start=1):
        start = _CSV_START.match(line)
        if record and start and _OPENS_CELL.match(line):
            yield Entry(first)
            record = []
        if not record:
            if not start:
                if line.strip(' ,;|\t"') and "log_time" not in line.lower():
                    yield Entry(number)
                continue
            first, delimiter, quotes = number, start["delimiter"], 0
        record.append(line + "\n")
        quotes += line.count('"')
        if quotes % 2 == 0:
            yield _csv_entry(first, record, delimiter)
            record = []
    if record:
        yield Entry(first)


def _csv_entry(line: int, record: list[str], delimiter: str) -> Entry:
    cells = _cells(record, delimiter)
    if len(cells) <= max(_CSV_COLUMNS.values()):
        return Entry(line)
    # The server quotes a role. Without that, this may be within a value whose start was cut off.
    after_time = record[0].partition(delimiter)[2]
    is_quoted = _OPENS_CELL.match(record[0]) and after_time.lstrip(" ").startswith('"')
    role = cells[_CSV_ROLE] if is_quoted else ""
    return Entry(line, role=role, **{name: cells[i].strip() for name, i in _CSV_COLUMNS.items()})


def _cells(lines: list[str], delimiter: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def read_jsonlog(lines: Iterable[str], server: Server = _UNKNOWN_SERVER) -> Iterator[Entry]:
    for number, line in enumerate(lines, start=1):
        try:
            # A line that begins with a tab belongs to a statement in a stderr log.
            fields = json.loads("" if line.startswith("\t") else line, strict=False)
            fields.setdefault("session_id", fields.get("pid"))
        except (ValueError, AttributeError, RecursionError):
            if line.strip():
                yield Entry(number)
        else:
            yield Entry(
                number, **{name: str(fields.get(key) or "") for name, key in _JSON_KEYS.items()}
            )
