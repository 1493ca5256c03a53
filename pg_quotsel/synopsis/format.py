"""The stored form of a synopsis: writing it, and checking it so that it can be read in place."""

from __future__ import annotations

import ctypes
from binascii import crc32
from struct import Struct, pack, unpack_from

from pg_quotsel.errors import QuotselError
from pg_quotsel.kernels.synopsis import layout

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    # For each field of a row: its number, or the bytes of the section that it points to.
    Fields = Mapping[int, int | bytes]

MAGIC, VERSION = b"QSYN", 1
MAX_VALUES = 65_000

# Magic, version, checksum of all that follows, total size.
_PREAMBLE = Struct("=4sIII")
_HEADER_END = layout.PREAMBLE_BYTES + 8 * layout.HEADER_WORDS


class DamagedSynopsis(QuotselError):
    """The bytes are not a synopsis that this release can read."""

    sqlstate = "XX001"


def encode(header: Fields, columns: Sequence[Fields], pairs: Sequence[Fields]) -> bytes:
    """Lay out the rows and their sections. The header's counts of rows are filled in here."""
    header = {**header, layout.COLUMN_COUNT: len(columns), layout.PAIR_COUNT: len(pairs)}
    fields = [row[field] for row in (header, *columns, *pairs) for field in range(len(row))]
    offset = layout.PREAMBLE_BYTES + 8 * len(fields)
    words, sections = [], []
    for field in fields:
        words.append(offset if isinstance(field, bytes) else field)
        if isinstance(field, bytes):
            sections.append(field + bytes(-len(field) % 8))
            offset += len(sections[-1])
    body = b"".join([pack(f"={len(words)}q", *words), *sections])
    return _PREAMBLE.pack(MAGIC, VERSION, crc32(body), offset) + body


def address_of(data: bytes) -> int:
    """Return where the contents of a bytes object are, for as long as it lives."""
    return ctypes.c_void_p.from_buffer(ctypes.c_char_p(data)).value or 0


def _require(sound: bool, fault: str) -> None:
    if not sound:
        raise DamagedSynopsis(fault)


def check_preamble(data: bytes) -> None:
    """Raise DamagedSynopsis unless the bytes are those that this version of the format wrote."""
    _require(len(data) >= _HEADER_END and data[:4] == MAGIC, "it is not a synopsis")
    _, version, checksum, size = _PREAMBLE.unpack_from(data)
    _require(version == VERSION, f"its format version {version} is unknown")
    _require(size == len(data), "its length is wrong")
    _require(crc32(memoryview(data)[layout.PREAMBLE_BYTES :]) == checksum, "its checksum is wrong")


class Synopsis:
    """A synopsis whose every section is known to lie inside it."""

    def __init__(self, data: bytes) -> None:
        check_preamble(data)
        self.data = data
        self.address = address_of(data)
        header = self._rows(layout.PREAMBLE_BYTES, 1, layout.HEADER_WORDS)[0]
        self.table_rows: int = header[layout.TABLE_ROWS]
        self.scanned_rows: int = header[layout.SCANNED_ROWS]
        self.uniform_rows: int = header[layout.UNIFORM_ROWS]
        self.kept_rows: int = header[layout.KEPT_ROWS]
        self.pair_count: int = header[layout.PAIR_COUNT]
        _require(
            0 < self.uniform_rows <= self.kept_rows <= self.scanned_rows <= self.table_rows,
            "its numbers of rows are out of order",
        )

        self.rows = self._rows(_HEADER_END, header[layout.COLUMN_COUNT], layout.COLUMN_WORDS)
        _require(bool(self.rows), "it has no column")
        for row in self.rows:
            self._check_column(row)
        self.columns = {row[layout.ATTNUM]: index for index, row in enumerate(self.rows)}
        _require(len(self.columns) == len(self.rows), "it has a column twice")

        pairs_start = _HEADER_END + 8 * layout.COLUMN_WORDS * len(self.rows)
        for row in self._rows(pairs_start, self.pair_count, layout.PAIR_WORDS):
            self._check_pair(row)

    def _check_section(self, offset: int, size: int) -> None:
        inside = size >= 0 and offset % 8 == 0 and 0 < offset <= len(self.data) - size
        _require(inside, "a section lies outside it")

    def _rows(self, offset: int, count: int, words: int) -> list[tuple[int, ...]]:
        self._check_section(offset, 8 * count * words)
        return [unpack_from(f"={words}q", self.data, offset + 8 * words * i) for i in range(count)]

    def _check_column(self, row: Sequence[int]) -> None:
        values, keys = row[layout.VALUE_COUNT], row[layout.KEY_COUNT]
        hashed = values if row[layout.HASH_FAMILY] else 0
        counts = (layout.DISTINCT, layout.SINGLETONS, layout.FILLED_ROWS, layout.GAP_ROWS)
        _require(
            0 < row[layout.ATTNUM] < 2**15
            and 0 <= values <= MAX_VALUES
            and 0 < row[layout.BIN_COUNT] <= layout.MAX_BINS
            and row[layout.KEY_THRESHOLD_1024THS] > 0
            and all(0 <= row[field] <= self.scanned_rows for field in counts),
            "a column's counts are out of range",
        )
        sizes = {
            layout.CODES: 2 * self.kept_rows,
            layout.COUNTS: 4 * (values + 1),
            layout.GAPS: 4 * (values + 1),
            layout.BINS: values + 1,
            layout.HASHES: 4 * hashed,
            layout.KEYS: 4 * keys,
            layout.KEY_COUNTS: 4 * keys,
            layout.VALUES: row[layout.VALUE_BYTES],
        }
        for field, size in sizes.items():
            self._check_section(row[field], size)

    def _check_pair(self, row: Sequence[int]) -> None:
        first, second = row[layout.FIRST], row[layout.SECOND]
        _require(0 <= first < second < len(self.rows), "a pair names no columns")
        cells = self.rows[first][layout.BIN_COUNT] * self.rows[second][layout.BIN_COUNT]
        self._check_section(row[layout.CELLS], 2 * cells)
        if row[layout.CLUSTERING]:
            self._check_section(row[layout.CLUSTERING], cells)

    def section(self, row: Sequence[int], field: int, size: int) -> memoryview:
        return memoryview(self.data)[row[field] : row[field] + size]
