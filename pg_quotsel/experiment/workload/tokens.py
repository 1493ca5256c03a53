"""SQL as tokens, from PostgreSQL's own scanner."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from pglast import parser

SEMICOLON, COLON, BACKSLASH = "ASCII_59", "ASCII_58", "ASCII_92"
COMMENTS = ("SQL_COMMENT", "C_COMMENT")
_CONSTANTS = frozenset(
    ("ICONST", "FCONST", "SCONST", "BCONST", "XCONST", "USCONST", "PARAM", "TRUE_P", "FALSE_P")
)
_SIGN = re.compile(r"(?<=[(\[,=<>] )- (?=\?)")
_ITEM = r"(?:\?(?: :: \w+)?|null|default)"
_LIST = re.compile(rf"(?<=[(\[] ){_ITEM}(?: , {_ITEM})*(?= [)\]])")
_ROWS = re.compile(r"\( \? \)(?: , \( \? \))+")


class Token(NamedTuple):
    name: str
    start: int
    stop: int


def scan(text: str, start: int = 0) -> tuple[list[Token], str, int]:
    """Return the tokens before the first lexical error, its message, and its position."""
    fault, stop = "", len(text)
    # Any other character is a letter to the scanner, and pglast is slow to count its bytes.
    text = text if text.isascii() else re.sub(r"[^\0-\x7f]", "_", text)
    while True:
        try:
            scanned = parser.scan(text[start:stop])
        except parser.ParseError as error:
            message, offset = error.args
            # Cutting at a bad escape leaves its string open, which is not the fault.
            fault, stop = fault or message, min(start + (offset or 0), stop - 1)
        else:
            return [Token(t.name, start + t.start, start + t.end + 1) for t in scanned], fault, stop


def words(text: str) -> list[Token]:
    """Return the tokens of a valid statement, without its comments."""
    return [token for token in scan(text)[0] if token.name not in COMMENTS]


def shape_of(text: str) -> str:
    """Return what statements share if they differ only in constants, lists' lengths and layout.

    pglast's fingerprint would not do: it takes a.orders_10 and b.orders_11 for one table.
    """
    spellings = ("?" if t.name in _CONSTANTS else text[t.start : t.stop] for t in words(text))
    shape = " ".join(word if word[0] == '"' else word.lower() for word in spellings)
    return _ROWS.sub("( ? )", _LIST.sub("?", _SIGN.sub("", shape)))


def count_parameters(text: str) -> int:
    numbers = (int(text[t.start + 1 : t.stop]) for t in words(text) if t.name == "PARAM")
    return max(numbers, default=0)


def substitute(text: str, values: Sequence[str]) -> str:
    """Write each value in place of its parameter."""
    pieces: list[str] = []
    position = 0
    for token in words(text):
        if token.name == "PARAM":
            pieces += (
                text[position : token.start],
                values[int(text[token.start + 1 : token.stop]) - 1],
            )
            position = token.stop
    return "".join(pieces) + text[position:]


def substitute_typed(text: str, values: Sequence[str], types: Sequence[str]) -> str:
    """Write each value in place of its parameter, cast to that parameter's type."""
    pairs = zip(values, types, strict=True)
    return substitute(text, [f"(({value})::{name})" for value, name in pairs])


def without_null_tests(text: str) -> str:
    """Take the parameter out of each `$1 IS NULL`, which stops its type being inferred."""
    for token, following in reversed(list(pairwise(words(text)))):
        if token.name == "PARAM" and following.name == "IS":
            text = text[: token.start] + "''".ljust(token.stop - token.start) + text[token.stop :]
    return text
