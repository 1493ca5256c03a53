"""Splitting a script into statements, with PostgreSQL's own scanner."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pglast import parser

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.textfile import UNDECODED, UnknownEncoding, read_text

_SEMICOLON = "ASCII_59"
_BACKSLASH = "ASCII_92"
_COMMENTS = ("SQL_COMMENT", "C_COMMENT")


class _Token(NamedTuple):
    name: str
    start: int
    stop: int


def read_statements(path: Path, encoding: str | None = None) -> list[tuple[int, str]]:
    """Return each statement with its first line. One with a syntax error is returned too."""
    try:
        text = read_text(path, encoding)
    except UnknownEncoding as error:
        # The code page does not matter if only comments depend on it.
        text = error.text
        if any(UNDECODED in text[token.start : token.stop] for token in _tokens(text, path)):
            raise

    statements = []
    line, position = 1, 0
    for tokens in _split(_tokens(text, path)):
        line += text.count("\n", position, tokens[0].start)
        position = tokens[0].start
        statements.append((line, text[position : tokens[-1].stop]))
    return statements


def _split(tokens: Iterator[_Token]) -> Iterator[list[_Token]]:
    statement: list[_Token] = []
    depth = 0  # within a function's BEGIN ATOMIC ... END, semicolons end nothing
    for token in tokens:
        if token.name == _SEMICOLON and depth == 0:
            if statement:
                yield statement
            statement = []
            continue
        if token.name == "ATOMIC" and statement and statement[-1].name == "BEGIN_P":
            depth += 1
        elif depth:
            depth += {"CASE": 1, "END_P": -1}.get(token.name, 0)
        statement.append(token)
    if statement:
        yield statement


def _tokens(text: str, path: Path) -> Iterator[_Token]:
    """Yield all but comments. A psql command, such as \\timing or \\g, counts as a semicolon."""
    position = 0
    while position < len(text):
        tokens, fault, stop = _scan_to_fault(text, position)
        for token in tokens:
            if token.name == _BACKSLASH:
                yield token._replace(name=_SEMICOLON)
                # Its arguments are not SQL, so the scan starts afresh on the next line.
                position = text.find("\n", token.start) + 1 or len(text)
                break
            if token.name not in _COMMENTS:
                yield token
        else:
            if fault.startswith("unterminated"):
                line = text.count("\n", 0, stop) + 1
                raise InvalidInput(
                    f"{path}, line {line}: {fault.partition(' at or near')[0]}, "
                    "so it is unclear where the statements end. The cause may be further up."
                )
            if fault:
                # Only the statement that holds a malformed token fails.
                yield _Token("MALFORMED", stop, stop + 1)
            position = stop + 1


def _scan_to_fault(text: str, start: int) -> tuple[list[_Token], str, int]:
    """Return the tokens before the first lexical error, its message, and its position."""
    fault, stop = "", len(text)
    while True:
        try:
            scanned = parser.scan(text[start:stop])
        except parser.ParseError as error:
            message, offset = error.args
            # Cutting at a bad escape leaves its string open, which is not the fault.
            fault, stop = fault or message, min(start + (offset or 0), stop - 1)
        else:
            return (
                [_Token(t.name, start + t.start, start + t.end + 1) for t in scanned],
                fault,
                stop,
            )
