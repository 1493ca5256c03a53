"""Reading a table with named columns, as psql, an editor or a spreadsheet saved it."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.textfile import read_text

_DELIMITERS = "\t,;|"
_LINES_SEARCHED_FOR_HEADER = 10
_FOOTER = re.compile(r"\(\d+ rows?\)\s*$")
# A spreadsheet's error, such as #N/A, is a bad cell and must not pass for a comment.
_COMMENT = re.compile(rf"\s*(--|#(?![A-Z#][A-Z#/0!?]*[{_DELIMITERS}])|{_FOOTER.pattern})")
_RULE = re.compile(r"-+(\+-+)+\s*")
_EXPANDED = re.compile(r"-\[ RECORD \d+ \]")
_LONGEST_CELL = 1 << 30

Row = dict[str, str]


def read_table(
    path: Path, columns: Sequence[str], encoding: str | None = None, key: str | None = None
) -> Iterator[tuple[int, Row]]:
    """Yield each row's line and cells. A file with no header has just `columns`.

    A header has all of `columns`, or else `key`. That column, or else the last, may hold the
    delimiter without being quoted.
    """
    text = read_text(path, encoding)
    if text.lstrip().startswith(("[", "{")):
        yield from _read_json(text, path)
        return
    lines = text.split("\n")
    if any(map(_EXPANDED.match, lines[:_LINES_SEARCHED_FOR_HEADER])):
        raise InvalidInput(f"{path} is psql's expanded output. Export it with psql --csv.")
    position, delimiter, header = find_header(lines, [key] if key else columns) or (
        0,
        _first_delimiter(lines),
        list(columns),
    )
    free = header.index(key) if key in header else len(header) - 1
    aligned = position < len(lines) and _RULE.fullmatch(lines[position])
    csv.field_size_limit(_LONGEST_CELL)
    while position < len(lines):
        number, line = position + 1, lines[position]
        if not line.strip(f' "{_DELIMITERS}') or (_COMMENT.match(line) and not aligned):
            position += 1
            continue
        if aligned and (_RULE.fullmatch(line) or "|" not in line):
            position += 1
            continue
        try:
            read = _read_aligned_row if aligned else _read_row
            cells, length = read(lines, position, delimiter, len(header), free)
        except csv.Error as error:
            raise InvalidInput(f"{path}, line {number}: a cell is badly quoted: {error}") from None
        position += length
        # A header recurs where files were concatenated.
        if _names(cells) != header:
            yield number, {name: cell.strip() for name, cell in zip(header, cells, strict=True)}


def find_header(lines: Sequence[str], columns: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """Return where the rows begin, the delimiter, and the name of each column."""
    for position, line in enumerate(lines[:_LINES_SEARCHED_FOR_HEADER]):
        if _starts_row(line):
            break
        for delimiter in _DELIMITERS:
            names = _names(line.rstrip(f"{delimiter} ").split(delimiter))
            if len(names) > 1 and set(columns) <= set(names):
                return position + 1, delimiter, names
    return None


def is_unaligned(lines: Sequence[str], key: str) -> bool:
    """Tell whether this is psql's unaligned table, which quotes nothing. Its CSV has no footer."""
    position, delimiter, _ = find_header(lines, [key]) or (0, "", [])
    if any(map(_RULE.fullmatch, lines[position : position + 1])):
        return False
    return delimiter == "|" or any(map(_FOOTER.match, lines))


def parse_count(text: str, place: str, column: str) -> int:
    if re.fullmatch(r"\d{1,3}[.,]000", text):
        raise InvalidInput(
            f"{place}: {text!r} could be {text[:-4]} or {text[:-4]}000. Write it in digits alone."
        )
    if whole := re.fullmatch(r"(\d{1,19})([.,]0+)?", text):
        return int(whole[1])
    scientific = re.fullmatch(r"\d(\.\d+)?[eE]\+?[01]?\d", text)
    if scientific and float(text).is_integer():
        return int(float(text))
    # A count has no fraction, so groups of three digits are thousands in any locale.
    if re.fullmatch(r"[1-9]\d{0,2}([.,'’\s])\d{3}(\1\d{3}){0,5}", text):
        return int(re.sub(r"\D", "", text))
    raise InvalidInput(
        f"{place}: {text[:40]!r} is not a {column.removesuffix('s')} count. Expected digits under "
        f"the header {column!r}, and a query under 'query'."
    )


def _starts_row(line: str) -> re.Match[str] | None:
    return re.match(rf' *"?\d+"? *([{_DELIMITERS}])', line)


def _first_delimiter(lines: Sequence[str]) -> str:
    rows = filter(None, map(_starts_row, lines[:_LINES_SEARCHED_FOR_HEADER]))
    return next((row[1] for row in rows), "\t")


def _names(cells: Sequence[str]) -> list[str]:
    return [cell.strip().strip('"').strip().lower() for cell in cells]


def _fitted(cells: list[str], delimiter: str, width: int, free: int) -> list[str]:
    """Give the free column the cells that are too many, or add those that are missing."""
    stop = free + 1 + max(len(cells) - width, 0)
    cells += [""] * (width - len(cells))
    return [*cells[:free], delimiter.join(cells[free:stop]), *cells[stop:]]


def _trimmed(cells: list[str], width: int) -> list[str]:
    """Drop the empty cells that a spreadsheet adds to a row."""
    while len(cells) > width and not cells[-1].strip():
        cells.pop()
    return cells


def _read_row(
    lines: Sequence[str], position: int, delimiter: str, width: int, free: int
) -> tuple[list[str], int]:
    """Return the cells of the row that begins on a line, and how many lines it takes."""
    cells = _fitted(_trimmed(lines[position].split(delimiter), width), delimiter, width, free)
    if not any(cell.lstrip().startswith('"') for cell in cells):
        return cells, 1
    rest = (lines[index].rstrip(" ") + "\n" for index in range(position, len(lines)))
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
    return _fitted(_trimmed(next(reader), width), delimiter, width, free), reader.line_num


def _read_aligned_row(
    lines: Sequence[str], position: int, delimiter: str, width: int, free: int
) -> tuple[list[str], int]:
    """psql pads each line of a cell, and ends all but the last with a plus sign.

    The other cells of a later line are empty, and are kept: without them, a bar in the text would
    hide its plus sign, and the next line would pass for a row.
    """
    rows = [_fitted(lines[position].split(delimiter), delimiter, width, free)]
    while rows[-1][free].endswith("+") and position + len(rows) < len(lines):
        rows.append(_fitted(lines[position + len(rows)].split(delimiter), delimiter, width, free))
    rows[0][free] = "\n".join(row[free][1:].removesuffix("+").rstrip() for row in rows)
    return rows[0], len(rows)


def _read_json(text: str, path: Path) -> Iterator[tuple[int, Row]]:
    """Read an array of objects, or one object after another."""
    decoder, between = json.JSONDecoder(), re.compile(r"[\s\[\],]*")
    line, position, stop = 1, 0, 0
    while (start := next(between.finditer(text, stop)).end()) < len(text):
        line, position = line + text.count("\n", position, start), start
        try:
            row, stop = decoder.raw_decode(text, start)
            cells = {name.lower(): "" if cell is None else str(cell) for name, cell in row.items()}
        except (ValueError, AttributeError, RecursionError):
            raise InvalidInput(f"{path}, line {line}: expected a row as a JSON object") from None
        yield line, cells
