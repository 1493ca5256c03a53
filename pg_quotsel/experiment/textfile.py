"""Decoding a text file, however its editor saved it."""

import codecs
import re
from pathlib import Path

from pg_quotsel.errors import InvalidInput

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_END_OF_DOS_FILE = "\x1a"
UNDECODED = "\ufffd"


class UnknownEncoding(InvalidInput):
    """A file has bytes that its encoding does not. `text` has `UNDECODED` in their place."""

    def __init__(self, message: str, text: str) -> None:
        super().__init__(message)
        self.text = text


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text with Unix line ends. `encoding` is for a file that does not show its own."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}") from error
    encoding = _evident_encoding(data) or encoding or "UTF-8"
    try:
        text = _normalize(data.decode(encoding))
    except LookupError:
        raise InvalidInput(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = _normalize(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise UnknownEncoding(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {encoding}.\n"
            "Name the file's code page, as in --encoding cp1252, or save it as UTF-8.",
            _normalize(data.decode(encoding, "replace")),
        ) from None
    if "\0" in text:
        raise InvalidInput(f"{path} is not text: it has a zero byte")
    return text


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # SQL is mostly ASCII, of which UTF-16 makes every other byte zero.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _normalize(text: str) -> str:
    text = re.sub(r"\r+\n|\r", "\n", text.removesuffix(_END_OF_DOS_FILE))
    # Files that were concatenated keep their byte-order marks.
    return re.sub(r"(^|(?<=;))\ufeff+", "", text, flags=re.MULTILINE)
