"""The messages between the hook and Python. planner_hook/python/protocol.h has their fields."""

from __future__ import annotations

from array import array
from struct import Struct, pack
from time import monotonic

from pg_quotsel.kernels import layout
from pg_quotsel.solvers.methods import ALGORITHMS
from pg_quotsel.synopsis.format import TID_BYTES, address_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.facts import Fact
    from pg_quotsel.synopsis.format import Synopsis

    # Conjunct, source, selectivity, counted, unlisted, age, lag.
    RawFact = tuple[int, int, float, float, float, float, float]
    # Class, member, attnum, a unique index's classes, its values, and the rows beyond the line.
    Key = tuple[int, int, int, int, float, float, float, float, float]

PROTOCOL = 3
COLUMN, EXPRESSION, ROUGH, GUESS, MCV, DEPENDENCIES, NDISTINCT, FETCHED = range(8)
AT_LEAST, LEARNT, DECLARED = range(8, 11)
_TRUTH_BY_ROW, _NO_TRUTH = 0, -1
_UNKNOWN_VALUE = 4
_ALGORITHMS = list(ALGORITHMS)

_REQUEST = Struct("=10q2d")
_KEY = Struct("=4q5d")
_PART = _DISTINCT = Struct("=2qd")
_BOUND = Struct("=4d")
_SCAN = Struct("=5q8d")
_RECENT = Struct("=q2d")
_PREDICATE = Struct("=3qd")
_FACT = Struct("=2q5d")
_REPLY = Struct("=2qd32s")
pack_predicate = layout.Predicate.form.pack


class Recent:
    """The rows that are newer than a scan's synopsis, and what is left of the older ones.

    A group is the predicates that some rows pass, those rows, and the sampled ones among them.
    """

    __slots__ = ("alive", "coarsest", "groups", "probed", "survivors", "unaccounted")

    def __init__(
        self, groups: list[tuple[int, float, float]], survivors: float, coarsest: float,
        unaccounted: float, probed: float, alive: float,
    ) -> None:  # fmt: skip
        self.groups = groups
        self.survivors = survivors
        self.coarsest = coarsest
        self.unaccounted = unaccounted
        self.probed = probed
        self.alive = alive

    def passing(self, conjunct: int) -> tuple[float, float]:
        """Return the new rows that pass a conjunct, and how many of them were sampled."""
        rows = sampled = 0.0
        for passed, its_rows, its_sampled in self.groups:
            if passed & conjunct == conjunct:
                rows, sampled = rows + its_rows, sampled + its_sampled
        return rows, sampled


class Scan:
    """A conjunction on one table.

    `judged` has, by predicate number, those that the synopsis could judge, as kernels take them.
    """

    __slots__ = (
        "facts",
        "judged",
        "lag",
        "recent",
        "selectivity",
        "synopsis",
        "tuples",
        "unknown",
        "whole",
    )

    def __init__(
        self, whole: int, facts: list[RawFact], synopsis: Synopsis | None,
        tuples: float, selectivity: float, lag: float,
    ) -> None:  # fmt: skip
        self.whole = whole
        self.facts = facts
        self.synopsis = synopsis
        self.tuples = max(tuples, 1.0)
        self.selectivity = selectivity
        self.lag = lag
        self.judged: dict[int, bytes] = {}
        # The columns that are equal to a value which is not known.
        self.unknown: list[Part] = []
        self.recent: Recent | None = None


class Part:
    """A column or an expression that rows are grouped by, as `layout.Part` has it."""

    __slots__ = ("column", "hashes", "mask", "member", "values")

    def __init__(self, mask: int, column: int, member: int = 0, values: float = 0.0) -> None:
        self.mask = mask
        self.column = column
        self.member = member
        self.values = values
        self.hashes = 0


class Request:
    """One scan, or a join's scans and keys. It owns the bytes that their predicates point into."""

    def __init__(self, data: bytes, synopses: Mapping[int, Synopsis]) -> None:
        self._data, self._offset = data, _REQUEST.size
        members, keys, parts, counts, bounds, *options, left, self.rows = _REQUEST.unpack_from(data)
        self.max_predicates, algorithm, *wants = options
        self.deadline = monotonic() + left / 1000
        self.algorithm = _ALGORITHMS[algorithm]
        self.wants_subsets, self.wants_details, self.wants_matches = wants
        self.keys: list[Key] = self._read(_KEY, keys)
        self.scans = [self._read_scan(synopses) for _ in range(members)]
        self.distinct_counts: list[tuple[int, int, float]] = self._read(_DISTINCT, counts)
        self.bounds: list[tuple[float, float, float, float]] = self._read(_BOUND, bounds)
        self.parts = [self._read_part(number) for number in range(parts)]

    def _read_part(self, number: int) -> Part:
        member, attnum, values = self._read(_PART, 1)[0]
        synopsis = self.scans[member].synopsis
        assert synopsis is not None
        part = Part(1 << number, synopsis.columns[attnum] if attnum else 0, member, values)
        if not attnum:
            part.hashes = address_of(self._data) + self._offset
            self._offset += 4 * synopsis.uniform_rows
        return part

    def _read(self, form: Struct, count: int) -> list:  # type: ignore[type-arg]
        start = self._offset
        self._offset += count * form.size
        return list(form.iter_unpack(self._data[start : self._offset]))

    def _read_scan(self, synopses: Mapping[int, Synopsis]) -> Scan:
        number, count, fact_count, groups, truth_size, *sizes = self._read(_SCAN, 1)[0]
        predicates = self._read(_PREDICATE, count)
        synopsis = synopses[number] if number else None
        scan = Scan((1 << count) - 1, self._read(_FACT, fact_count), synopsis, *sizes[:3])
        if sizes[3] >= 0:
            scan.recent = Recent(self._read(_RECENT, groups), *sizes[3:])
        if synopsis is not None:
            truth = address_of(self._data) + self._offset
            for i, (attnum, shape, offset, values) in enumerate(predicates):
                if shape == _UNKNOWN_VALUE:
                    scan.unknown.append(Part(1 << i, synopsis.columns[attnum], values=values))
                elif attnum != _NO_TRUTH:
                    column = layout.BY_ROW if attnum == _TRUTH_BY_ROW else synopsis.columns[attnum]
                    scan.judged[i] = pack_predicate(column, shape, truth + offset)
        self._offset += truth_size
        return scan


def write_reply(
    factors: list[Factor], algorithm: str, matches: float = -1.0, facts: list[Fact] | None = None,
    figures: Sequence[float] = (),
) -> bytes:  # fmt: skip
    parts = [_REPLY.pack(len(factors), len(figures), matches, algorithm.encode())]
    for masks, numbers in factors:
        parts += (array("q", (len(masks), *masks)).tobytes(), array("d", numbers).tobytes())
    parts.append(array("d", figures).tobytes())
    if facts is not None:
        import json  # Slow to import, and planning alone never gets here.

        ordered = sorted(facts, key=lambda fact: (fact.conjunct.bit_count(), fact.conjunct))
        rows = [(f.conjunct, f.source, f.given, f.repaired, f.weight()) for f in ordered]
        parts.append(json.dumps(rows).encode())
    return b"".join(parts)


def write_columns(synopsis: Synopsis) -> bytes:
    """Return the part of a synopsis on which the hook runs operators."""
    counts = len(synopsis.rows), synopsis.kept_rows, synopsis.uniform_rows
    header = pack("=4q", *counts, len(synopsis.tids) // TID_BYTES)
    parts: list[bytes | memoryview] = [header, synopsis.tids]
    for row in synopsis.rows:
        about = row.attnum, row.type, row.typmod, row.collation, row.hash_family, row.value_count
        parts += (
            pack("=8q", *about, row.filled_rows < synopsis.scanned_rows, row.value_bytes),
            synopsis.section(row.codes, 2 * synopsis.kept_rows),
            synopsis.section(row.values, row.value_bytes),
        )
    return b"".join(parts)
