"""Row counts for scans and joins, read from a file."""

import math
import shlex
from collections import defaultdict
from pathlib import Path

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.tabular import read_table

# The rows of each scan or join of one query, by its aliases.
Injections = dict[frozenset[str], float]

COLUMNS = ("query", "aliases", "rows")


def read_injections(path: Path, encoding: str | None = None) -> dict[int, Injections]:
    """Return the counts for each query, by its number in the workload."""
    by_query: dict[int, Injections] = defaultdict(dict)
    for line, row in read_table(path, COLUMNS, encoding):
        cells = [row.get(column, "") for column in COLUMNS]
        try:
            number, aliases, rows = int(cells[0]), frozenset(shlex.split(cells[1])), float(cells[2])
            if number < 1 or not aliases or not 0 <= rows < math.inf:
                raise ValueError
        except ValueError:
            raise InvalidInput(
                f"{path}, line {line}: expected a query's number, aliases separated by spaces "
                f"and a row count, but found {cells}"
            ) from None
        if by_query[number].setdefault(aliases, rows) != rows:
            raise InvalidInput(f"{path}, line {line}: {cells[1]} already has another count")
    if not by_query:
        raise InvalidInput(f"{path} has no counts")
    return dict(by_query)
