"""How many groups the rows of a table or of a join fall into."""

from __future__ import annotations

import math
from array import array

from pg_quotsel.estimator import distinct
from pg_quotsel.estimator.group_sizes import share_above, size_classes
from pg_quotsel.estimator.members import read_members
from pg_quotsel.estimator.messages import Part
from pg_quotsel.estimator.through_keys import Profile, side_of
from pg_quotsel.native.library import kernel
from pg_quotsel.solvers.arguments import address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.facts import Fact
    from pg_quotsel.estimator.members import Member
    from pg_quotsel.estimator.messages import Request
    from pg_quotsel.estimator.repairs import Repairs

# With fewer combinations than this share of the rows, those that refer to them have them all.
_SPARSE = 0.02


class _Present:
    """A table's rows in a join: `kept` samples `rows` rows, of which a `share` is there."""

    def __init__(self, member: Member, classes: dict[int, list[Member]], joined: float) -> None:
        sampled, repeats = member.synopsis.uniform_rows, joined > 1.01 * member.passing_rows
        weights = array("d", [1.0]) * sampled
        # Key columns whose unique side has a filter that the sample does not show, and its rate.
        self.by_key: list[tuple[int, float]] = []
        for key_class, (column, _) in member.keys.items():
            for other in classes[key_class]:
                is_unique = other.is_unique(key_class)
                if other is member or (is_unique and not other.passing):
                    continue
                along, side = Profile(other, member, key_class), side_of(member, key_class, 0)
                if is_unique and not along.rate_varies:
                    self.by_key.append((column, other.pass_rate))
                else:
                    kernel("weigh_rows")(
                        side, along.rate if is_unique else along.fine, address(weights)
                    )
                repeats |= not is_unique

        self.kept, mean = array("B", bytes(sampled)), joined / member.passing_rows
        # With nothing known of what it is joined to, each row is there equally often.
        repeats &= bool(member.keys)
        share = kernel("draw_rows")(
            address(weights), sampled, member.passing, mean, repeats, address(self.kept)
        )
        self.rows, self.share = min(joined, member.passing_rows), 1.0
        if kept := self.kept.count(1):
            self.rows = member.passing_rows * kept / (member.passed if member.passing else sampled)
            self.share = min(share, joined / self.rows)


class _Grouping:
    """Each table's columns among those of the groups, and how the tables refer to each other."""

    def __init__(self, request: Request, repairs: Repairs) -> None:
        self._rows, self._repairs = request.rows, repairs
        self._members, self._classes = read_members(request)
        self._present: dict[Member, _Present] = {}
        self.facts: list[Fact] = []
        # The groups of the table that was counted last.
        self.last: distinct.Groups | None = None
        self.parts: dict[Member, list[Part]] = {}
        for part in request.parts:
            member = self._members[part.member]
            # A key is counted on its unique side, whose filter decides which keys there are.
            for key_class, unique in self._referred_by(member):
                if not part.hashes and part.column == member.keys[key_class][0]:
                    if not member.is_unique(key_class):
                        member, part = unique, Part(0, unique.keys[key_class][0])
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
        if member not in self._present:
            self._present[member] = _Present(member, self._classes, self._rows)
        return self._present[member]

    def _count(self, member: Member, parts: list[Part]) -> float:
        if not parts:
            return 1.0
        groups = distinct.in_table(member, parts, self._repairs, self.facts)
        present = self._in_result(member)
        if present.kept.count(0):
            groups = distinct.among(member, parts, groups, address(present.kept), present.rows)
        elif member.passing_rows > groups.rows:
            # Values that are nearly all different grow in number with the table.
            groups.count *= (member.passing_rows / groups.rows) ** (groups.count / groups.rows)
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
                keys.append(Part(0, member.keys[key_class][0]))
                groups *= self._count_from(other, seen)
                combinations *= self._in_result(other).rows * self._in_result(other).share
        own_groups = self._count(member, own)
        groups, combinations = groups * own_groups, max(combinations, groups) * own_groups
        if not keys or groups < _SPARSE * min(self._rows, member.passing_rows):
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


def estimate_groups(request: Request, repairs: Repairs) -> tuple[list[float], list[Fact]]:
    """Return the number of groups and the share of them above each bound, and the facts used."""
    grouping = _Grouping(request, repairs)
    count = max(grouping.count(), 1.0)
    if not request.bounds:
        return [count], grouping.facts
    sampled = grouping.last if len(request.scans) == 1 else None
    classes = size_classes(sampled, count, request.rows)
    return [count, *(share_above(classes, *bound) for bound in request.bounds)], grouping.facts
