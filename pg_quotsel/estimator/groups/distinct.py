"""How many distinct combinations some columns have among a table's rows, or among some of them."""

from __future__ import annotations

import math
from array import array

from pg_quotsel.estimator.groups.memo import remembered
from pg_quotsel.estimator.repairs import NO_REPAIR
from pg_quotsel.kernels import layout
from pg_quotsel.native.library import kernel
from pg_quotsel.solvers.arguments import address, zeros
from pg_quotsel.synopsis.unseen import unseen_values

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Hashable

    from pg_quotsel.estimator.groups.members import Member, Part
    from pg_quotsel.estimator.repairs import Repairs

# A group with this many sampled rows is taken to be as large as it looks.
_LARGE = 3
# With this many repeats in a sample, it counts as much as the assumption of independence.
_EVEN_REPEATS = 2.0
# In the repair, as the rows of an equally good sample. ANALYZE reads 30,000 rows, but its
# estimator is far too low for skewed values.
_CATALOG_TRUST, _COLUMN_TRUST = 100.0, 10_000.0
_MAX_REPAIRED = 8


# The groups of all of a sample's rows depend on no filter.
_whole_samples: dict[Hashable, array[float]] = {}
_KEPT = 128


def _size_classes(member: Member, parts: list[Part], kept: int) -> array[float]:
    out = zeros(layout.SIZE_CLASSES * len(layout.SizeClass.kinds))
    records = array("q", [word for part in parts for word in (part.column, part.hashes)])
    synopsis = member.table.synopsis
    if kernel("count_groups")(synopsis, address(records), len(parts), kept, address(out)) < 0:
        raise MemoryError
    return out


class Groups:
    """The groups in a sample of some rows, by size, and an estimate of their number in all."""

    def __init__(self, member: Member, parts: list[Part], kept: int, rows: float) -> None:
        if kept or any(part.hashes for part in parts):
            out = _size_classes(member, parts, kept)
        else:
            key = member.table.serial, *(part.column for part in parts)
            out = remembered(_whole_samples, _KEPT, key, lambda: _size_classes(member, parts, 0))
        classes = list(layout.SizeClass.form.iter_unpack(out))
        self.classes: list[tuple[float, float, float]] = [alike for alike in classes if alike[0]]
        self.seen, self.sampled = sum(out[::3]), sum(out[1::3])
        self.rows = max(rows, self.sampled, 1.0)
        self.share = self.sampled / self.rows
        self.unseen = unseen_values(classes[1][0], classes[2][0], self.share)
        self.count = self.seen + self.unseen

    def thinned(self, share: float) -> float:
        """Return the groups that are left if each row stays with this probability."""
        if share >= 1:
            return self.count

        def left(groups: float, rows: float) -> float:
            return -groups * math.expm1(math.log1p(-share) * max(rows / groups, 1.0))

        large = [(g, rows / self.share) for g, rows, _ in self.classes if rows >= _LARGE * g]
        groups, rows = self.count - sum(g for g, _ in large), self.rows - sum(r for _, r in large)
        return sum(left(*alike) for alike in large) + (left(groups, rows) if groups > 0 else 0.0)


class Fact:
    """A number of combinations, as the selectivity of an average one."""

    __slots__ = ("conjunct", "given", "repaired", "source", "weight")

    def __init__(self, conjunct: int, source: str, count: float, trust: float) -> None:
        self.conjunct, self.source, self.weight = conjunct, source, math.sqrt(trust)
        self.given = self.repaired = 1 / max(count, 1.0)


def _values(member: Member, part: Part) -> float:
    """Return a column's values with NULL, or 0 for an expression."""
    if part.hashes:
        return 0.0
    column = member.column(part.column)
    return member.values(part.column) + (column.filled_rows < member.header.scanned_rows)


def _reconciled(facts: list[Fact], whole: int, repairs: Repairs) -> float:
    """No set of columns has fewer combinations than a part of it, which is what a repair keeps."""
    masks = [1 << i for i in range(whole.bit_length()) if whole >> i & 1]
    if repairs.method != NO_REPAIR and len(masks) <= _MAX_REPAIRED:
        conjuncts = [sum(1 << i for i, m in enumerate(masks) if m & f.conjunct) for f in facts]
        # Scaled down, they are too small for any other rule of probability to bind.
        given = [fact.given / len(masks) for fact in facts]
        repaired = repairs.run(conjuncts, given, [fact.weight for fact in facts])
        for fact, value in zip(facts, repaired, strict=True):
            fact.repaired = max(value * len(masks), 1e-100)
    return 1 / next(fact.repaired for fact in facts if fact.conjunct == whole)


def in_table(member: Member, parts: list[Part], repairs: Repairs, facts: list[Fact]) -> Groups:
    """Return the groups of all a table's rows, and add the facts behind their number."""
    groups = Groups(member, parts, 0, member.header.table_rows)
    singles = [_values(member, part) for part in parts]
    if len(parts) == 1 and singles[0]:
        groups.count = singles[0]
    elif groups.unseen > 0.1 * groups.seen and max(singles):
        # The scan is larger than the row sample, and shows how far short that one falls.
        widest = Groups(member, [parts[singles.index(max(singles))]], 0, groups.rows)
        groups.count += max(max(singles) - widest.count, 0.0) * groups.count / widest.count

    whole = sum({part.mask for part in parts})
    catalog = [(mask, count) for mask, count in member.distinct_counts if not mask & ~whole]
    repeats = groups.sampled - groups.seen
    trust = 1 + repeats * groups.seen / groups.count
    own = [Fact(whole, "sample", groups.count, trust)]
    own += [Fact(mask, "ndistinct", count, _CATALOG_TRUST) for mask, count in catalog]
    own += [
        Fact(part.mask, "histogram", values, _COLUMN_TRUST)
        for part, values in zip(parts, singles, strict=True)
        if values and part.mask
    ]
    if catalog and all(part.mask for part in parts):
        groups.count = _reconciled(own, whole, repairs)
    most = math.prod(values or groups.rows for values in singles)
    groups.count = min(max(groups.count, groups.seen, *singles), most, groups.rows)
    if all(part.mask for part in parts):
        own[0].repaired = 1 / groups.count
        facts += own
    return groups


def among(member: Member, parts: list[Part], every: Groups, kept: int, rows: float) -> Groups:
    """Return the groups of some rows, of which `kept` marks the sampled ones."""
    groups = Groups(member, parts, kept, rows)
    allowed = (every.count if p.hashes else member.values_allowed(p.column) for p in parts)
    most = min(math.prod(allowed), groups.rows)
    expected = min(every.thinned(groups.rows / every.rows), most)
    if every.unseen:
        groups.count += groups.unseen * max((every.count - every.seen) / every.unseen - 1, 0.0)

    repeats = groups.sampled - groups.seen
    if repeats:
        weight = repeats**2 / (repeats**2 + _EVEN_REPEATS**2)
        groups.count = groups.count**weight * expected ** (1 - weight)
    else:
        # So few groups would have shown some repeats.
        pairs = groups.sampled * (groups.sampled - 1) / 2
        groups.count = max(expected, pairs * (1 - expected / groups.rows))
    groups.count = max(min(groups.count, most, every.count), groups.seen, 1.0)
    return groups
