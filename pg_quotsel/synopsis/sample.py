"""A table's scanned rows, as planner_hook/upkeep/ranks.c ranks them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pg_quotsel.synopsis.format import TID_BYTES

Integers: TypeAlias = NDArray[np.integer[Any]]

_CTID = -1
_NULL, _TOO_WIDE = -1, -2
# A column is left out if more of its values than this were too wide to keep.
_MOST_TOO_WIDE = 0.01


@dataclass(frozen=True, eq=False)
class Column:
    """Each row's code is the rank of its value among the distinct ones. NULL ranks last."""

    identity: tuple[int, int, int, int]  # attnum, type, typmod, collation
    hash_family: int
    codes: NDArray[np.int32]
    hashes: Integers
    sizes: Integers
    packed: bytes

    @property
    def distinct(self) -> int:
        return len(self.sizes)

    @cached_property
    def counts(self) -> Integers:
        """The rows of each value, and then of NULL."""
        return np.bincount(self.codes, minlength=self.distinct + 1).astype(np.int32)

    @cached_property
    def repeated(self) -> Integers:
        """The values that several rows have, the most frequent first."""
        values = np.flatnonzero(self.counts[:-1] > 1)
        # Sixteen bits get a radix sort, and few values have more rows.
        rarity = -np.minimum(self.counts[values], 2**15).astype(np.int32)
        return values[np.argsort(rarity.astype(np.int16), kind="stable")].astype(np.int32)

    @cached_property
    def is_unique(self) -> bool:
        return self.distinct > 0 and int(self.counts[:-1].max()) == 1


@dataclass(frozen=True)
class Sample:
    """The rows are in random order, so any prefix of them is a uniform sample."""

    columns: list[Column]
    table_rows: int
    tids: NDArray[np.void] | None = None
    drift: float = 0.0  # the share of its rows that are newer than pg_statistic
    page_share: float = 1.0  # of the table's pages, those that were read
    pages: NDArray[np.int32] | None = None  # the rank of each row's

    @property
    def rows(self) -> int:
        return len(self.columns[0].codes)


def _page_ranks(tids: bytes) -> NDArray[np.int32]:
    """The TIDs are in order, and begin with the two halves of a page's number."""
    high, low, _ = np.frombuffer(tids, np.uint16).reshape(-1, 3).T
    return np.cumsum(np.r_[False, (np.diff(high) | np.diff(low)) != 0], dtype=np.int32)


def read_sample(rows: Iterable[Mapping[str, Any]], name: str) -> Sample | None:
    """Read the result of quotsel._sample(). Return None if there is nothing to describe.

    The table's name seeds the shuffle. A join of two samples needs them to be independent, even if
    one table is a copy of the other.
    """
    columns, order, table_rows, tids, drift, page_share = [], None, 0, None, 0.0, 1.0
    pages = None
    for row in rows:
        if row["attnum"] == _CTID:
            tids = np.frombuffer(row["codes"], f"V{TID_BYTES}")[order]
            pages = _page_ranks(row["codes"])[order]
            drift = row["table_rows"] / max(table_rows, 1)
            page_share = float(np.frombuffer(row["packed"])[0])
            continue
        codes = np.frombuffer(row["codes"], np.int32)
        if order is None:
            order = np.random.default_rng(list(name.encode())).permutation(len(codes))
            table_rows = max(round(row["table_rows"]), len(codes))
        codes = codes[order]

        wide = codes == _TOO_WIDE
        if wide.mean() > _MOST_TOO_WIDE:
            continue
        # The few wide values take those of other rows, which leaves the distribution as it is.
        codes[wide] = codes[~wide][: wide.sum()]
        sizes = np.frombuffer(row["sizes"], np.int32)
        codes[codes == _NULL] = len(sizes)

        identity = (row["attnum"], row["type"], row["typmod"], row["collation_oid"])
        hashes = np.frombuffer(row["hashes"], np.uint32)
        columns.append(Column(identity, row["hash_family"], codes, hashes, sizes, row["packed"]))
    return Sample(columns, table_rows, tids, drift, page_share, pages) if columns else None
