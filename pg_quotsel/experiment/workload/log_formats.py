"""A server log's entries, from the formats stderr, csvlog and jsonlog."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

_SEVERITIES = "LOG|ERROR|FATAL|PANIC|WARNING|NOTICE|INFO|DEBUG[1-5]?"
_PARTS = "DETAIL|STATEMENT|HINT|CONTEXT|QUERY|LOCATION|BACKTRACE"
# A SQLSTATE comes before the text with log_error_verbosity = verbose.
_LINE = re.compile(rf"(?!\t)(.*?)({_SEVERITIES}|{_PARTS}):\s+(?:\d[0-9A-Z]{{4}}: )?(.*)")
# A comment in a script may quote a log, and a string may imitate one.
_NOT_A_PREFIX = re.compile(r"--\s|/\*|'|^\s*[*#]")
_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?( ?[+-][\d:]+|Z| [A-Z]{2,5}\b)?")
# %p in its usual dress, then %c, then %p alone.
_CONNECTION = (
    re.compile(r"\[(\d+)(?:\]|[-:/ ]\d+\])"),
    re.compile(r"\b(?:pid|proc|process)[=:] ?(\d+)"),
    re.compile(r"\b([0-9a-f]{8}\.[0-9a-f]{1,6})\b"),
    re.compile(r"(?<![\w.(/=-])(\d{2,7})(?![\w.)/])"),
)
_DATABASE = re.compile(r"(?:\b(?:db|dbname|database)=|[\w\]]@)(\w[\w$-]*)(?![\w$.@(-])")
_CSV_START = re.compile(rf'"?{_TIME.pattern}"? *(?P<delimiter>[,;\t|])')
_CSV_COLUMNS = {"database": 2, "connection": 5, "severity": 11, "message": 13}
_CSV_COLUMNS |= {"detail": 14, "statement": 19}
_JSON_KEYS = {"database": "dbname", "connection": "session_id", "severity": "error_severity"}
_JSON_KEYS |= {"message": "message", "detail": "detail", "statement": "statement"}
_LONGEST_MESSAGE = 1 << 30


@dataclass
class Entry:
    """An entry with no severity stands for lines that could not be read."""

    line: int
    severity: str = ""
    message: str = ""
    connection: str = ""
    database: str = ""
    detail: str = ""
    statement: str = ""


Reader = Callable[[Iterable[str]], Iterator[Entry]]


def recognise(head: Sequence[str]) -> Reader | None:
    """Return the reader for a log that has these first lines, which may begin anywhere in it."""
    for reader in (read_jsonlog, read_csvlog):
        if any(re.fullmatch(_SEVERITIES, entry.severity) for entry in reader(head)):
            return reader
    lines = (_LINE.match(line) for line in head)
    if any(line and re.fullmatch(_SEVERITIES, line[2]) and _is_prefix(line[1]) for line in lines):
        return read_stderr
    return None


def read_stderr(lines: Iterable[str]) -> Iterator[Entry]:
    entry: Entry | None = None
    parts: dict[str, list[str]] = {}
    part: list[str] = []
    for number, line in enumerate(lines, start=1):
        match = _LINE.match(line)
        if not match or ("'" in match[1] and not _TIME.match(line)):
            # The server indents a message's later lines, but an editor may have undone that.
            part.append(line.removeprefix("\t"))
            continue
        prefix, label, text = match.groups()
        part = [text]
        if re.fullmatch(_PARTS, label):
            parts[label] = part
            continue
        if entry:
            yield _completed(entry, parts)
        entry = Entry(number, label, "", *_read_prefix(_TIME.sub("", prefix)))
        parts = {"": part}
    if entry:
        yield _completed(entry, parts)


def _is_prefix(text: str) -> bool:
    return bool(_TIME.match(text)) or not _NOT_A_PREFIX.search(text)


def _completed(entry: Entry, parts: dict[str, list[str]]) -> Entry:
    entry.message, entry.detail, entry.statement = (
        "\n".join(parts.get(label, ())).rstrip() for label in ("", "DETAIL", "STATEMENT")
    )
    return entry


@lru_cache(maxsize=4096)
def _read_prefix(prefix: str) -> tuple[str, str]:
    """Return the connection and the database, as far as the prefix tells them."""
    connection = next(filter(None, (pattern.search(prefix) for pattern in _CONNECTION)), None)
    database = _DATABASE.search(prefix)
    return connection[1] if connection else "", database[1] if database else ""


def read_csvlog(lines: Iterable[str]) -> Iterator[Entry]:
    csv.field_size_limit(_LONGEST_MESSAGE)
    # Records are found by their timestamps, so that a log may be cut anywhere.
    record: list[str] = []
    first, delimiter, quotes = 0, ",", 0
    for number, line in enumerate(lines, start=1):
        start = _CSV_START.match(line)
        if record and start and len(_cells([line], start["delimiter"])) > _CSV_COLUMNS["message"]:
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
            cells, record = _cells(record, delimiter), []
            whole = len(cells) > max(_CSV_COLUMNS.values())
            yield Entry(
                first, **{name: cells[i].strip() for name, i in _CSV_COLUMNS.items() if whole}
            )
    if record:
        yield Entry(first)


def _cells(lines: list[str], delimiter: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def read_jsonlog(lines: Iterable[str]) -> Iterator[Entry]:
    for number, line in enumerate(lines, start=1):
        try:
            fields = json.loads(line, strict=False)
            fields.setdefault("session_id", fields.get("pid"))
        except (ValueError, AttributeError, RecursionError):
            if line.strip():
                yield Entry(number)
        else:
            yield Entry(
                number, **{name: str(fields.get(key) or "") for name, key in _JSON_KEYS.items()}
            )
