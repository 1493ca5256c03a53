"""The stored form of a synopsis: writing it, and checking it so that it can be read in place."""

from __future__ import annotations

import ctypes
from binascii import crc32
from struct import Struct, pack

from pg_quotsel.errors import QuotselError
from pg_quotsel.synopsis import layout

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from pg_quotsel.kernels.record import Record

# Version 2 ends with the TID of each kept row, and is otherwise version 1.
MAGIC, VERSION = b"QSYN", 2
TID_BYTES = 6
MAX_VALUES = 65_000

# Magic, version, checksum of all that follows, total size.
_PREAMBLE = Struct("=4sIII")
_HEADER_END = layout.PREAMBLE_BYTES + layout.Header.form.size


class DamagedSynopsis(QuotselError):
    """The bytes are not a synopsis that this release can read."""

    sqlstate = "XX001"


def encode(records: Sequence[Record], tids: bytes) -> bytes:
    """Lay out the header, columns and pairs. A field holds its section, not the offset."""
    fields = [getattr(record, name) for record in records for name in record.kinds]
    offset = layout.PREAMBLE_BYTES + 8 * len(fields)
    words, sections = [], []
    for field in fields:
        words.append(offset if isinstance(field, bytes) else field)
        if isinstance(field, bytes):
            sections.append(field + bytes(-len(field) % 8))
            offset += len(sections[-1])
    body = b"".join([pack(f"={len(words)}q", *words), *sections, tids])
    version = VERSION if tids else 1
    return _PREAMBLE.pack(MAGIC, version, crc32(body), offset + len(tids)) + body


def address_of(data: bytes) -> int:
    """Return where the contents of a bytes object are, for as long as it lives."""
    return ctypes.c_void_p.from_buffer(ctypes.c_char_p(data)).value or 0


def _require(sound: bool, fault: str) -> None:
    if not sound:
        raise DamagedSynopsis(fault)


def check_preamble(data: bytes) -> int:
    """Return the format's version, if the bytes are those that were written."""
    _require(len(data) >= _HEADER_END and data[:4] == MAGIC, "it is not a synopsis")
    _, version, checksum, size = _PREAMBLE.unpack_from(data)
    _require(1 <= version <= VERSION, f"its format version {version} is unknown")
    _require(size == len(data), "its length is wrong")
    _require(crc32(memoryview(data)[layout.PREAMBLE_BYTES :]) == checksum, "its checksum is wrong")
    return int(version)


class Synopsis:
    """A synopsis whose every section is known to lie inside it."""

    def __init__(self, data: bytes) -> None:
        version = check_preamble(data)
        self.data = data
        (header,) = layout.Header.read(data, layout.PREAMBLE_BYTES)
        self.table_rows, self.scanned_rows = header.table_rows, header.scanned_rows
        self.uniform_rows, self.kept_rows = header.uniform_rows, header.kept_rows
        self.pair_count = header.pair_count
        _require(
            0 < self.uniform_rows <= self.kept_rows <= self.scanned_rows <= self.table_rows,
            "its numbers of rows are out of order",
        )

        tid_bytes = TID_BYTES * self.kept_rows if version > 1 else 0
        _require(tid_bytes < len(data), "a section lies outside it")
        # Their offset, or 0.
        self.tids = len(data) - tid_bytes if tid_bytes else 0

        column_bytes = header.column_count * layout.Column.form.size
        self._check_section(_HEADER_END, column_bytes)
        self.rows = layout.Column.read(data, _HEADER_END, header.column_count)
        _require(bool(self.rows), "it has no column")
        for row in self.rows:
            self._check_column(row)
        self.columns = {row.attnum: index for index, row in enumerate(self.rows)}
        _require(len(self.columns) == len(self.rows), "it has a column twice")

        self._check_section(_HEADER_END + column_bytes, self.pair_count * layout.Pair.form.size)
        for pair in layout.Pair.read(data, _HEADER_END + column_bytes, self.pair_count):
            self._check_pair(pair)

    def _check_section(self, offset: int, size: int) -> None:
        inside = size >= 0 and offset % 8 == 0 and 0 < offset <= len(self.data) - size
        _require(inside, "a section lies outside it")

    def _check_column(self, row: layout.Column) -> None:
        values, keys = row.value_count, row.key_count
        hashed = values if row.hash_family else 0
        counts = row.distinct, row.singletons, row.filled_rows, row.gap_rows
        _require(
            0 < row.attnum < 2**15
            and 0 <= values <= MAX_VALUES
            and 0 < row.bin_count <= layout.MAX_BINS
            and row.key_threshold_1024ths > 0
            and all(0 <= rows <= self.scanned_rows for rows in counts),
            "a column's counts are out of range",
        )
        for offset, size in (
            (row.codes, 2 * self.kept_rows),
            (row.counts, 4 * (values + 1)),
            (row.gaps, 4 * (values + 1)),
            (row.bins, values + 1),
            (row.hashes, 4 * hashed),
            (row.keys, 4 * keys),
            (row.key_counts, 4 * keys),
            (row.values, row.value_bytes),
        ):
            self._check_section(offset, size)

    def _check_pair(self, row: layout.Pair) -> None:
        first, second = row.first, row.second
        _require(0 <= first < second < len(self.rows), "a pair names no columns")
        cells = self.rows[first].bin_count * self.rows[second].bin_count
        self._check_section(row.cells, 2 * cells)
        if row.clustering:
            self._check_section(row.clustering, cells)


def without_values(data: bytes) -> bytes:
    """Return a synopsis with zeros for its values and TIDs, which only the hook reads."""
    synopsis, blanked = Synopsis(data), bytearray(data)
    sections = [(row.values, row.value_bytes) for row in synopsis.rows]
    if synopsis.tids:
        sections.append((synopsis.tids, len(data) - synopsis.tids))
    for start, size in sections:
        blanked[start : start + size] = bytes(size)
    body, version = blanked[layout.PREAMBLE_BYTES :], _PREAMBLE.unpack_from(data)[1]
    return _PREAMBLE.pack(MAGIC, version, crc32(body), len(data)) + body
