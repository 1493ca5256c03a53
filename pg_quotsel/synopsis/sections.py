"""A synopsis's sections as arrays, in place. `layout` says what each holds.

Its sizes have been checked and its contents have not, so an entry or a bin that is read from it
must be bounded before it is used as an index. A column's `place` is its number in the synopsis.
"""

import numpy as np

from pg_quotsel.errors import QuotselError
from pg_quotsel.native.primitives import Bytes, Records, Shorts, Words, size_of, view
from pg_quotsel.synopsis.layout import PREAMBLE_BYTES, Column, Header, Pair


def header_of(synopsis: Bytes) -> Header:
    return view(synopsis, Header, PREAMBLE_BYTES, 1)[0]


def columns_of(synopsis: Bytes) -> Records[Column]:
    start = PREAMBLE_BYTES + size_of(Header)
    return view(synopsis, Column, start, header_of(synopsis).column_count)


def pairs_of(synopsis: Bytes) -> Records[Pair]:
    header = header_of(synopsis)
    start = PREAMBLE_BYTES + size_of(Header) + header.column_count * size_of(Column)
    return view(synopsis, Pair, start, header.pair_count)


def place_of(synopsis: Bytes, attnum: int) -> int:
    columns = columns_of(synopsis)
    for place in range(len(columns)):
        if columns[place].attnum == attnum:
            return place
    raise QuotselError("the synopsis lacks a column of the request")


def codes_of(synopsis: Bytes, place: int) -> Shorts:
    """Return each kept row's entry. The uniform rows are first."""
    start = columns_of(synopsis)[place].codes
    return view(synopsis, np.uint16, start, header_of(synopsis).kept_rows)


def uniform_codes_of(synopsis: Bytes, place: int) -> Shorts:
    return codes_of(synopsis, place)[: header_of(synopsis).uniform_rows]


def counts_of(synopsis: Bytes, place: int) -> tuple[Words, Words]:
    """Return, by entry, its scanned rows and those of the values that lie just before it."""
    column = columns_of(synopsis)[place]
    entries = column.value_count + 1
    counts = view(synopsis, np.uint32, column.counts, entries)
    return counts, view(synopsis, np.uint32, column.gaps, entries)


def hashes_of(synopsis: Bytes, place: int) -> Words:
    """Return the hash of each value of a column that can be a join key."""
    column = columns_of(synopsis)[place]
    return view(synopsis, np.uint32, column.hashes, column.value_count)
