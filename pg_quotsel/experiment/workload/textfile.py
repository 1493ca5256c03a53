"""Decoding a text file, however it was saved or compressed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from pg_quotsel.errors import InvalidInput

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_END_OF_DOS_FILE = "\x1a"
_LINES_TO_FIND_ENDING = 500
UNDECODED = "\ufffd"
ENCODING_HINT = "Name the file's code page, as in --encoding cp1252, or save it as UTF-8."


class UnknownEncoding(InvalidInput):
    """A file has bytes that its encoding does not. `text` has `UNDECODED` in their place."""

    def __init__(self, message: str, text: str) -> None:
        super().__init__(message)
        self.text = text


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text with Unix line ends. `encoding` is for a file that does not show its own."""
    with _open(path, encoding) as (file, encoding):
        data = file.read()
    try:
        text = _normalize(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _normalize(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise UnknownEncoding(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {encoding}.\n"
            + ENCODING_HINT,
            _normalize(data.decode(encoding, "replace")),
        ) from None
    if "\0" in text:
        raise InvalidInput(f"{path} is not text: it has a zero byte")
    return text


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Yield the lines of a file of any size. A byte that cannot be decoded becomes a surrogate.

    Only a line feed ends a line, as in a server's log. A carriage return before it is part of the
    line's text, unless all the first lines have one, as after a passage through Windows.
    """
    with _open(path, encoding) as (file, encoding):
        lines = io.TextIOWrapper(file, encoding, "surrogateescape", newline="\n")
        head = list(islice(lines, _LINES_TO_FIND_ENDING))
        endings = (line[len(line.rstrip("\r\n")) :] for line in head if line.endswith("\n"))
        ending = min(endings, key=len, default="\n")
        for line in chain(head, lines):
            line = line.removesuffix(ending if line.endswith(ending) else "\n")
            # A crash can leave a block of zeros in a log.
            yield line.lstrip("\ufeff\0").rstrip(_END_OF_DOS_FILE)


def printable(text: str) -> str:
    """Return a user's text with nothing in it that a terminal would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", UNDECODED, text)


@contextmanager
def _open(path: Path, encoding: str | None) -> Iterator[tuple[IO[bytes], str]]:
    try:
        codecs.lookup(encoding or "UTF-8")
    except LookupError:
        raise InvalidInput(f"there is no encoding {encoding!r}") from None
    try:
        with ExitStack() as stack:
            raw: Any = path.open("rb", 0) if path.is_file() else io.BytesIO(_drained(path))
            file = stack.enter_context(io.BufferedReader(raw))
            for magic, decompressor in _COMPRESSIONS.items():
                if file.peek().startswith(magic):
                    file = stack.enter_context(io.BufferedReader(decompressor(file)))
            yield file, _evident_encoding(file.peek()) or encoding or "UTF-8"
    except (OSError, EOFError, UnicodeDecodeError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInput(f"cannot read {path}: {cause}") from error


@lru_cache(maxsize=1)
def _drained(pipe: Path) -> bytes:
    """A file is read once to tell its kind and once more, which a pipe does not allow."""
    return pipe.read_bytes()


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # SQL is mostly ASCII, of which UTF-16 makes every other byte zero.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _normalize(text: str) -> str:
    text = re.sub(r"\r+\n|\r", "\n", text.removesuffix(_END_OF_DOS_FILE))
    # Files that were concatenated keep their byte-order marks.
    return re.sub(r"(^|(?<=;))\ufeff+", "", text, flags=re.MULTILINE)
