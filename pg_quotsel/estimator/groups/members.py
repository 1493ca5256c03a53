"""A request's tables and the parts that they are grouped by, as plain Python sees them."""

from __future__ import annotations

from ctypes import string_at

from pg_quotsel.errors import TooLarge
from pg_quotsel.estimator import messages, records
from pg_quotsel.kernels import layout
from pg_quotsel.native.library import kernel
from pg_quotsel.solvers.arguments import address, zeros
from pg_quotsel.synopsis.format import address_of

_TRUE = 255
_COLUMNS, _COLUMN_BYTES = layout.PREAMBLE_BYTES + layout.Header.form.size, layout.Column.form.size


class Part:
    """A column or an expression that rows are grouped by, as `layout.Part` has it."""

    __slots__ = ("column", "hashes", "mask")

    def __init__(self, mask: int, column: int, hashes: int = 0) -> None:
        self.mask = mask
        self.column = column
        self.hashes = hashes


class Member:
    """A table of a grouping, or with only a synopsis, all the rows of one."""

    def __init__(self, table: records.Table, number: int = 0) -> None:
        self.table, self.number = table, number
        self.header = layout.Header.at(table.synopsis + layout.PREAMBLE_BYTES)[0]
        # By class: its key's number in the request, and that key.
        self.keys: dict[int, tuple[int, records.Key]] = {}
        # The distinct values that were stored for some columns, by their place.
        self.stored_values: dict[int, float] = {}
        # From statistics objects: some parts of a grouping, and their combinations.
        self.distinct_counts: list[tuple[int, float]] = []

    def column(self, place: int) -> layout.Column:
        return layout.Column.at(self.table.synopsis + _COLUMNS + place * _COLUMN_BYTES)[0]

    def part(self, mask: int, attnum: int, values: float) -> Part:
        columns = layout.Column.at(self.table.synopsis + _COLUMNS, self.header.column_count)
        place = [column.attnum for column in columns].index(attnum)
        self.stored_values[place] = values
        return Part(mask, place)

    def place(self, key_class: int) -> int:
        return self.keys[key_class][1].place

    def is_unique(self, key_class: int) -> bool:
        return bool(self.keys[key_class][1].is_unique)

    def values(self, place: int) -> float:
        stored = self.stored_values.get(place, 0.0)
        return float(kernel("column_values")(self.table.synopsis, place, stored))

    def values_allowed(self, place: int) -> float:
        """Return how many of a column's values, with NULL, its own predicates leave."""
        column, values = self.column(place), self.values(place)
        allowed, has_new_rows = values + 1, self.table.survivors >= 0
        for judged in layout.Predicate.at(self.table.judged, self.table.judged_count):
            if judged.column != place:
                continue
            truth = string_at(judged.truth, column.value_count + 1)
            held = truth.count(_TRUE)
            if judged.shape == layout.POINTS:
                # A constant that the dictionary lacks is counted in its gap, unless it is last.
                absent = sum(truth.translate(None, bytes([0, _TRUE])))
                allowed = min(allowed, held + absent + has_new_rows)
            elif not has_new_rows:
                allowed = min(allowed, (held + 1) * max(values / max(column.value_count, 1), 1.0))
        return max(allowed, 1.0)


class Grouped:
    """A request for groups, once the kernels have read its tables and keys."""

    def __init__(self, work_address: int, data: bytes) -> None:
        self._work = work_address
        [work], [request] = records.Work.at(work_address), messages.RequestMessage.read(data)
        self.rows, self.wants_details = request.rows, request.wants_details
        self.members = [
            Member(table, i)
            for i, table in enumerate(records.Table.at(work.tables, work.table_count))
        ]
        self.classes: dict[int, list[Member]] = {}
        for number, key in enumerate(records.Key.at(work.keys, work.key_count)):
            member = self.members[key.table]
            member.keys[key.key_class], member.stored_values[key.place] = (number, key), key.values
            self.classes.setdefault(key.key_class, []).append(member)

        start = work.rest
        # What decides which rows there are, however they are grouped.
        joined = data[messages.RequestMessage.form.size : start - address_of(data)]
        self.name = hash((self.rows, joined))
        for count in messages.DistinctMessage.at(start, request.distinct_count):
            self.members[count.table].distinct_counts.append((count.parts, count.combinations))
        start += request.distinct_count * messages.DistinctMessage.form.size
        self.bounds = messages.BoundMessage.at(start, request.bound_count)
        start += request.bound_count * messages.BoundMessage.form.size
        self.parts: list[tuple[Member, Part]] = []
        for mask in (1 << number for number in range(request.part_count)):
            [given] = messages.PartMessage.at(start)
            member, start = self.members[given.table], start + messages.PartMessage.form.size
            if given.attnum:
                self.parts.append((member, member.part(mask, given.attnum, given.values)))
            else:
                self.parts.append((member, Part(mask, 0, start)))
                start += 4 * member.header.uniform_rows

    def profile(self, source: Member, target: Member, key_class: int) -> layout.Profile:
        """Lay one table's rows by key along another's dictionary."""
        out = zeros(len(layout.Profile.kinds))
        keys = source.keys[key_class][0], target.keys[key_class][0]
        if kernel("profile_along")(self._work, *keys, address(out)):
            raise TooLarge("there is not enough memory for the estimate")
        return layout.Profile.read(out)[0]
