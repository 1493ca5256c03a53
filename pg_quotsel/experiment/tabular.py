"""Reading named columns from a TSV or CSV file, as an editor or a spreadsheet saved it."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.textfile import read_text

_DELIMITERS = "\t,;|"
_LINES_SEARCHED_FOR_HEADER = 10
# A spreadsheet's error, such as #N/A, is a bad cell and must not pass for a comment.
_COMMENT = re.compile(rf"\s*(--|#(?![A-Z#][A-Z#/0!?]*[{_DELIMITERS}]))")


def read_table(
    path: Path, columns: Sequence[str], encoding: str | None = None
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line, and its cells in the order of `columns`.

    A file with no header has just these columns. The last cell of a line may hold the delimiter
    without being quoted.
    """
    lines = read_text(path, encoding).split("\n")
    position, delimiter, header = _find_header(lines, columns)
    places = [header.index(column) for column in columns]
    while position < len(lines):
        number, line = position + 1, lines[position]
        if not line.strip(f' "{_DELIMITERS}') or _COMMENT.match(line):
            position += 1
            continue
        try:
            cells, length = _read_row(lines, position, delimiter, len(header))
        except csv.Error as error:
            raise InvalidInput(f"{path}, line {number}: a cell is badly quoted: {error}") from None
        position += length
        cells += [""] * len(header)
        # A header recurs where files were concatenated.
        if _names(cells[: len(header)]) != header:
            yield number, [cells[place].strip() for place in places]


def _find_header(lines: Sequence[str], columns: Sequence[str]) -> tuple[int, str, list[str]]:
    """Return where the rows begin, the delimiter, and the name of each column."""
    for position, line in enumerate(lines[:_LINES_SEARCHED_FOR_HEADER]):
        if row := re.match(rf' *"?\d+"? *([{_DELIMITERS}])', line):
            return 0, row[1], list(columns)
        for delimiter in _DELIMITERS:
            names = _names(line.rstrip(f"{delimiter} ").split(delimiter))
            if set(columns) <= set(names):
                return position + 1, delimiter, names
    return 0, "\t", list(columns)


def _names(cells: Sequence[str]) -> list[str]:
    return [cell.strip().strip('"').strip().lower() for cell in cells]


def _read_row(
    lines: Sequence[str], position: int, delimiter: str, width: int
) -> tuple[list[str], int]:
    """Return the cells of the row that begins on a line, and how many lines it takes."""
    cells = lines[position].rstrip(f"{delimiter} ").split(delimiter, width - 1)
    if not any(cell.lstrip().startswith('"') for cell in cells):
        return cells, 1
    rest = (lines[index].rstrip(" ") + "\n" for index in range(position, len(lines)))
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
    cells = next(reader)
    return [
        *cells[: width - 1],
        delimiter.join(cells[width - 1 :]).rstrip(delimiter),
    ], reader.line_num
