"""How many groups the rows of a table or of a join fall into."""

from __future__ import annotations

import math
from array import array

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.groups import distinct
from pg_quotsel.estimator.groups.group_sizes import share_above, size_classes
from pg_quotsel.estimator.groups.members import Grouped, Member, Part
from pg_quotsel.estimator.groups.memo import remembered
from pg_quotsel.kernels.layout import Side
from pg_quotsel.native.library import kernel
from pg_quotsel.solvers.arguments import address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Hashable

    from pg_quotsel.estimator.repairs import Repairs

# With fewer combinations than this share of the rows, those that refer to them have them all.
_SPARSE = 0.02


class _Present:
    """A table's rows in a join: `kept` samples `rows` rows, of which a `share` is there."""

    def __init__(self, member: Member, request: Grouped) -> None:
        table, joined = member.table, request.rows
        sampled, repeats = member.header.uniform_rows, joined > 1.01 * table.passing_rows
        weights = array("d", [1.0]) * sampled
        # Key columns whose unique side has a filter that the sample does not show, and its rate.
        self.by_key: list[tuple[int, float]] = []
        for key_class in member.keys:
            column = member.place(key_class)
            for other in request.classes[key_class]:
                is_unique = other.is_unique(key_class)
                if other is member or (is_unique and not other.table.passing):
                    continue
                along, side = (
                    request.profile(other, member, key_class),
                    bytes(Side(table.synopsis, column)),
                )
                if is_unique and not along.rate_varies:
                    self.by_key.append((column, other.table.pass_rate))
                else:
                    kernel("weigh_rows")(
                        side, along.rate if is_unique else along.fine, address(weights)
                    )
                repeats |= not is_unique

        self.kept, mean = array("B", bytes(sampled)), joined / table.passing_rows
        # With nothing known of what it is joined to, each row is there equally often.
        repeats &= bool(member.keys)
        share = kernel("draw_rows")(
            address(weights), sampled, table.passing, mean, repeats, address(self.kept)
        )
        self.rows, self.share = min(joined, table.passing_rows), 1.0
        self.kept_count = kept = self.kept.tobytes().count(1)
        if kept:
            self.rows = table.passing_rows * kept / (table.passed if table.passing else sampled)
            self.share = min(share, joined / self.rows)


# A query asks about the same rows for each of its keys and output columns.
_present: dict[Hashable, _Present] = {}
_KEPT = 16


class _Grouping:
    """Each table's columns among those of the groups, and how the tables refer to each other."""

    def __init__(self, request: Grouped, repairs: Repairs) -> None:
        self._rows, self._repairs = request.rows, repairs
        self._request, self._members, self._classes = request, request.members, request.classes
        self.facts: list[distinct.Fact] = []
        # The groups of the table that was counted last.
        self.last: distinct.Groups | None = None
        self.parts: dict[Member, list[Part]] = {}
        for member, part in request.parts:
            # A key is counted on its unique side, whose filter decides which keys there are.
            for key_class, unique in self._referred_by(member):
                if not part.hashes and part.column == member.place(key_class):
                    if not member.is_unique(key_class):
                        member, part = unique, Part(0, unique.place(key_class))
                    break
            self.parts.setdefault(member, []).append(part)

    def _referred_by(self, member: Member) -> list[tuple[int, Member]]:
        return [
            (key_class, other)
            for key_class in member.keys
            for other in self._classes[key_class]
            if other is not member and other.is_unique(key_class)
        ]

    def _reach(self, member: Member, seen: set[Member]) -> set[Member]:
        """Add a table, and those of which its row decides a row."""
        seen.add(member)
        for _, other in self._referred_by(member):
            if other not in seen:
                self._reach(other, seen)
        return seen

    def _in_result(self, member: Member) -> _Present:
        key = self._request.name, member.number
        return remembered(_present, _KEPT, key, lambda: _Present(member, self._request))

    def _count(self, member: Member, parts: list[Part]) -> float:
        if not parts:
            return 1.0
        groups = distinct.in_table(member, parts, self._repairs, self.facts)
        present = self._in_result(member)
        if present.kept_count < len(present.kept):
            groups = distinct.among(member, parts, groups, address(present.kept), present.rows)
        elif member.table.passing_rows > groups.rows:
            # Values that are nearly all different grow in number with the table.
            groups.count *= (member.table.passing_rows / groups.rows) ** (
                groups.count / groups.rows
            )
        self.last = groups

        # A filter behind a key that is grouped by takes whole groups, and others single rows.
        columns = {part.column for part in parts if not part.hashes}
        whole = math.prod(rate for column, rate in present.by_key if column in columns)
        whole = max(whole, present.share)
        return max(whole * groups.thinned(present.share / whole), 1.0)

    def _count_from(self, member: Member, seen: set[Member]) -> float:
        """Count the groups of a table and of those that it refers to."""
        seen.add(member)
        own, keys, groups, combinations = self.parts.get(member, []), [], 1.0, 1.0
        for key_class, other in self._referred_by(member):
            if other not in seen and (self._reach(other, set(seen)) - seen) & self.parts.keys():
                keys.append(Part(0, member.place(key_class)))
                groups *= self._count_from(other, seen)
                combinations *= self._in_result(other).rows * self._in_result(other).share
        own_groups = self._count(member, own)
        groups, combinations = groups * own_groups, max(combinations, groups) * own_groups
        if not keys or groups < _SPARSE * min(self._rows, member.table.passing_rows):
            return groups
        # A group is there if any of its combinations of keys is, and the table has only some.
        found = min(self._count(member, own + keys) / combinations, 1 - 1e-9)
        return -groups * math.expm1(math.log1p(-found) * combinations / groups)

    def count(self) -> float:
        seen: set[Member] = set()

        def merit(member: Member) -> tuple[int, int]:
            reached = self._reach(member, set(seen)) - seen
            return len(reached & self.parts.keys()), -len(reached)

        counts = []
        while self.parts.keys() - seen:
            root = max((member for member in self._members if member not in seen), key=merit)
            counts.append(self._count_from(root, seen))
        return min(math.prod(counts), self._rows)


def estimate_groups(work: int, data: bytes, repairs: Repairs) -> tuple[bytes, bytes]:
    """Return a reply with the number of groups and the share above each bound, and its details."""
    request = Grouped(work, data)
    grouping = _Grouping(request, repairs)
    figures = [max(grouping.count(), 1.0)]
    if request.bounds:
        sampled = grouping.last if len(request.members) == 1 else None
        classes = size_classes(sampled, figures[0], request.rows)
        figures += [
            share_above(classes, b.bound, b.mean, b.variance, b.least) for b in request.bounds
        ]
    facts = [(f.conjunct, f.source, f.given, f.repaired, f.weight) for f in grouping.facts]
    return messages.figures_reply(figures), messages.details(
        facts
    ) if request.wants_details else b""
