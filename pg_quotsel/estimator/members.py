"""A table in a join: its filter on the row sample, and the columns that it is joined on."""

from __future__ import annotations

from array import array
from ctypes import string_at

from pg_quotsel.errors import QuotselError
from pg_quotsel.kernels import layout
from pg_quotsel.native.library import kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from pg_quotsel.estimator.messages import Request, Scan

# The deviance at which a scan's estimate and the row sample count the same: see `blend`.
_REFUTED = 40.0
_TRUE = 255


def table_distinct(rows: float, distinct: float, singletons: float, table_rows: float) -> float:
    """Estimate a table's distinct values from a sample's, by Haas and Stokes's first estimator."""
    if not rows:
        return 1.0
    return min(distinct / (1 - singletons / rows * (1 - rows / max(table_rows, rows))), table_rows)


class Member:
    """`passing` is the address of a byte for each kept row, or 0 if no filter could be judged."""

    def __init__(self, number: int, scan: Scan) -> None:
        if scan.synopsis is None:
            raise QuotselError("a table of the join has no synopsis")
        self.mask = 1 << number
        self.scan = scan
        self.synopsis = synopsis = scan.synopsis
        # By class: the column's place in the synopsis, and the classes of its unique index.
        self.keys: dict[int, tuple[int, int]] = {}
        # The distinct values that were stored for some columns, by their place.
        self.stored_values: dict[int, float] = {}
        # From statistics objects: some parts of a grouping, and their combinations.
        self.distinct_counts: list[tuple[int, float]] = []
        self.passing, self.passed, self.pass_rate = 0, 0, 1.0
        # By class: its rows beyond the line, as a key's message has them.
        self.beyond: dict[int, Sequence[float]] = {}
        recent = scan.recent
        self.old_rows = recent.survivors if recent else scan.tuples
        self.live_rows = self.old_rows + (recent.passing(0)[0] if recent else 0.0)
        # The rows that pass the predicates that were judged, and the share of them that is old.
        self.passing_rows = self.live_rows
        self.old_share = self.old_rows / max(self.live_rows, 1.0)
        if not scan.judged:
            return

        self._verdicts = array("B", bytes(2 * synopsis.kept_rows))
        self.passing = self._verdicts.buffer_info()[0]
        self.passed = kernel("passing_rows")(
            synopsis.address, b"".join(scan.judged.values()), len(scan.judged),
            self.passing, self.passing + synopsis.kept_rows,
        )  # fmt: skip
        expected = scan.selectivity
        for conjunct, _, given, *_ in scan.facts:
            if conjunct.bit_length() - 1 not in scan.judged:
                expected /= max(given, 1e-9)
        # The planner multiplies by the scan's estimate, so rates must be relative to that same one.
        self.passing_rows = max(min(expected, 1.0) * self.live_rows, 1.0)
        new_rows = recent.passing(sum(1 << number for number in scan.judged))[0] if recent else 0.0
        rate = max(self.passing_rows - new_rows, 0.0) / max(self.old_rows, 1.0)
        # Rows that the sample refutes are new too, such as those of a partition's own synopsis.
        rows = synopsis.uniform_rows
        if rate * rows > self.passed:
            rate = kernel("blend")(rate * rows, self.passed, _REFUTED) / rows
        self.old_share = min(rate * self.old_rows / self.passing_rows, 1.0)
        self.pass_rate = min(max(rate, 1 / synopsis.table_rows), 1.0)

    def most_selective(self, most: int) -> dict[int, bytes]:
        """Return some of the judged predicates, by number."""
        scan = self.scan
        shares = {conjunct.bit_length() - 1: given for conjunct, _, given, *_ in scan.facts}
        numbers = sorted(scan.judged, key=lambda number: shares.get(number, 1.0))[:most]
        return {number: scan.judged[number] for number in sorted(numbers)}

    def verdict_bits(self, most: int) -> array[int]:
        """Return a byte for each uniform row, with a bit for each of those predicates."""
        judged, rows = self.most_selective(most), self.synopsis.uniform_rows
        bits = array("B", bytes(2 * rows))
        start = bits.buffer_info()[0]
        predicates = b"".join(judged.values())
        kernel("verdict_bits")(self.synopsis.address, predicates, len(judged), start, start + rows)
        return bits

    def column(self, key_class: int) -> layout.Column:
        return self.synopsis.rows[self.keys[key_class][0]]

    def is_unique(self, key_class: int) -> bool:
        """Without an index to prove it, a scan with no duplicate is good evidence."""
        column = self.column(key_class)
        indexed = self.keys[key_class][1] == 1 << key_class
        return indexed or column.distinct == column.filled_rows

    def distinct(self, key_class: int) -> float:
        return self.values(self.keys[key_class][0])

    def values(self, place: int) -> float:
        """Return a column's distinct values. Version 1.0 stored none."""
        column, synopsis = self.synopsis.rows[place], self.synopsis
        rows = column.filled_rows
        filled = synopsis.table_rows * rows / synopsis.scanned_rows
        stored = self.stored_values.get(place)
        return max(stored or table_distinct(rows, column.distinct, column.singletons, filled), 1.0)

    def values_allowed(self, place: int) -> float:
        """Return how many of a column's values, with NULL, its own predicates leave."""
        column, values = self.synopsis.rows[place], self.values(place)
        allowed = values + 1
        for judged in self.scan.judged.values():
            its_place, shape, start = layout.Predicate.form.unpack(judged)
            if its_place != place:
                continue
            truth = string_at(start, column.value_count + 1)
            held = truth.count(_TRUE)
            if shape == layout.POINTS:
                # A constant that the dictionary lacks is counted in its gap, unless it is last.
                allowed = min(allowed, sum(truth) - (_TRUE - 1) * held + bool(self.scan.recent))
            elif not self.scan.recent:
                allowed = min(allowed, (held + 1) * max(values / max(column.value_count, 1), 1.0))
        return max(allowed, 1.0)


def read_members(request: Request) -> tuple[list[Member], dict[int, list[Member]]]:
    """Return a request's tables, and those that each class equates."""
    members = [Member(number, scan) for number, scan in enumerate(request.scans)]
    classes: dict[int, list[Member]] = {}
    for key_class, number, attnum, unique, values, *beyond in request.keys:
        member = members[number]
        place = member.synopsis.columns[attnum]
        member.keys[key_class], member.beyond[key_class] = (place, unique), beyond
        member.stored_values[place] = values
        classes.setdefault(key_class, []).append(member)
    for part in request.parts:
        if not part.hashes:
            members[part.member].stored_values[part.column] = part.values
    for number, parts, count in request.distinct_counts:
        members[number].distinct_counts.append((parts, count))
    return members, classes
