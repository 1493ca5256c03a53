"""Sampling a table within a budget. The server runs the conditions, so no value comes back."""

import base64
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
import psycopg
from numpy.typing import NDArray

from pg_quotsel.advisor.reader import Reader
from pg_quotsel.advisor.relations import Table, quoted
from pg_quotsel.advisor.trust import name_of
from pg_quotsel.experiment.workload.tokens import words

Codes = NDArray[np.int64]
Mask = NDArray[np.bool_]
Item = TypeVar("Item")

DEFAULT_ROWS = 100_000
# With more rows from each page, a table in physical order would give a lumpy sample.
ROWS_PER_PAGE = 10
_HASHES = 1 << 30
# A function takes at most 100 arguments.
_PER_CALL = 100
# With no modifier, bpchar would be spelt as character, which is one long.
_LITERAL = "quote_literal({0}) || '::' || format_type(pg_typeof({0}), -1)"


@dataclass
class Sample:
    """Each array has an item for each sampled row, and the rows are in random order.

    Attributes:
        share: The chance that a row of the table is in it.
        oids: The partition that the row is in.
        codes: By operand, a number from 0 that equal values share.
        passes: By condition, whether the row meets it.
    """

    share: float
    oids: Codes
    codes: dict[str, Codes]
    passes: dict[str, Mask]

    def __len__(self) -> int:
        return len(self.oids)

    def only(self, rows: Mask) -> Self:
        if rows.all():
            return self
        return type(self)(
            self.share,
            self.oids[rows],
            {operand: codes[rows] for operand, codes in self.codes.items()},
            {text: mask[rows] for text, mask in self.passes.items()},
        )


class Sampler:
    """Every query reads the same pages: `pages` of them, from which it keeps `rows` rows."""

    def __init__(self, reader: Reader, table: Table, most_rows: int) -> None:
        self._reader, self._table = reader, table
        all_pages = sum(leaf.pages for leaf in table.leaves)
        self.pages = min(all_pages, max(most_rows // ROWS_PER_PAGE, 1))
        self._page_share = self.pages / all_pages if all_pages else 1.0
        self._source = (
            f"{table.root} TABLESAMPLE SYSTEM ({100 * self._page_share!r}) REPEATABLE (0)"
        )
        self._rows_in_pages = reader.value(f"SELECT count(*) FROM {self._source}")
        self.rows = min(self._rows_in_pages, most_rows)

    def take(self, operands: Collection[str], conditions: Collection[str]) -> Sample:
        """Leave out what fails on some row, as a cast can where another condition guards it."""
        items = [(text, True) for text in operands] + [(text, False) for text in conditions]
        try:
            return self._take(items)
        except _ROW_ERRORS:
            return self._take(_working(items, self._take))

    def draw(self, operands: Sequence[str], count: int) -> list[dict[str, str | None]]:
        """Return the operands' values in some random rows, as literals."""

        def fetch(texts: Sequence[str]) -> list[dict[str, str | None]]:
            values = ", ".join(_LITERAL.format(text) for text in texts)
            rows = self._reader.value(f"""
                SELECT json_agg(literals) FROM (
                    SELECT ARRAY[{values}]::text[] FROM {self._source}
                    WHERE {self._thinned(4 * count)} ORDER BY hashtidextended(ctid, 1) LIMIT {count}
                ) AS drawn (literals)""")
            return [dict(zip(texts, row, strict=True)) for row in rows or ()]

        try:
            return fetch(operands)
        except _ROW_ERRORS:
            return fetch(_working(operands, fetch))

    def count_distinct(self, operand: str) -> float:
        """Estimate a column's distinct values, with pages for units where ANALYZE has rows.

        That mends its underestimate where a value's rows lie together. With every page it is exact.
        """
        seen, in_one_page, incidences = self._reader.value(f"""
            SELECT json_build_array(count(*), count(*) FILTER (WHERE pages = 1), sum(pages))
            FROM (
                SELECT count(*) FROM (
                    SELECT DISTINCT {operand}, tableoid, (ctid::text::point)[0]
                    FROM {self._source} WHERE {operand} IS NOT NULL
                ) AS pairs (value) GROUP BY value
            ) AS counts (pages)""")
        return haas_stokes(seen, in_one_page, incidences or 0, self._page_share)

    def _thinned(self, rows: float) -> str:
        share = min(rows / max(self._rows_in_pages, 1), 1)
        return f"hashtidextended(ctid, tableoid::int8) & {_HASHES - 1} < {round(share * _HASHES)}"

    def _take(self, items: Sequence[tuple[str, bool]]) -> Sample:
        operands = [text for text, is_operand in items if is_operand]
        conditions = [text for text, is_operand in items if not is_operand]
        names = {name_of(t[w.start : w.stop]) for t, _ in items for w in words(t)}
        columns = [
            quoted(name) for name in self._table.columns if name in names or not name.isprintable()
        ]
        # No column can have a system column's name.
        rows = ", ".join(
            ["tableoid::int8 AS tableoid", "row_number() OVER () - 1 AS ctid", *columns]
        )
        parts = [_ranks(text) for text in operands]
        parts += [
            _bits(conditions[n : n + _PER_CALL]) for n in range(0, len(conditions), _PER_CALL)
        ]
        oids, *results = self._reader.value(f"""
            WITH sample AS MATERIALIZED (
                SELECT {rows} FROM {self._source} WHERE {self._thinned(self.rows)}
            )
            SELECT to_json(ARRAY[{", ".join([_OIDS, *parts])}])""")
        order = np.random.default_rng(0).permutation(len(oids or ()))

        def numbers(values: list[int] | None) -> Codes:
            return np.array(values or (), np.int64)[order]

        def mask(text: str | None) -> Mask:
            packed = np.frombuffer(base64.b64decode(text or ""), np.uint8)
            return np.unpackbits(packed).view(np.bool_)[order]

        bits = (text for batch in results[len(operands) :] for text in batch)
        return Sample(
            self._page_share * min(self.rows / self._rows_in_pages if self.rows else 1, 1),
            numbers(oids),
            dict(zip(operands, map(numbers, results), strict=False)),
            dict(zip(conditions, map(mask, bits), strict=True)),
        )


_OIDS = "(SELECT json_agg(tableoid ORDER BY ctid) FROM sample)"
# The second is for an operand of a type that cannot be sorted, which can have no statistics either.
_ROW_ERRORS = (psycopg.DataError, psycopg.ProgrammingError, psycopg.InternalError)


def _ranks(operand: str) -> str:
    return f"""(SELECT json_agg(code ORDER BY ctid) FROM (
        SELECT ctid, dense_rank() OVER (ORDER BY {operand}) - 1 AS code FROM sample) AS ranks)"""


def _bits(conditions: Sequence[str]) -> str:
    """Pack each condition's results, 64 rows to a word, with the first row in the highest bit."""
    bit = "1::int8 << (63 - ctid % 64)::int"
    packed = (
        f"bit_or(CASE WHEN {text} THEN xmin ELSE 0 END) AS w{n}"
        for n, text in enumerate(conditions)
    )
    joined = (
        f"encode(string_agg(int8send(w{n}), ''::bytea ORDER BY word), 'base64')"
        for n in range(len(conditions))
    )
    return f"""(SELECT json_build_array({", ".join(joined)}) FROM (
        SELECT ctid / 64 AS word, {", ".join(packed)}
        FROM (SELECT *, {bit} AS xmin FROM sample OFFSET 0) AS sample GROUP BY 1) AS words)"""


def _working(items: Sequence[Item], run: Callable[[Sequence[Item]], object]) -> list[Item]:
    """Return the items on which `run` does not fail, given that it fails on all together."""
    working: list[Item] = []
    for half in (items[: len(items) // 2], items[len(items) // 2 :]) if len(items) > 1 else ():
        try:
            run(half)
            working += half
        except _ROW_ERRORS:
            working += _working(half, run)
    return working


def haas_stokes(seen: float, seen_once: float, size: float, share: float) -> float:
    """Estimate a table's distinct values from a `share` of it, as ANALYZE does (their Duj1)."""
    return seen / (1 - (1 - share) * seen_once / size) if size else 0.0
