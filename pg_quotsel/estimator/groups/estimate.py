"""How many groups the rows of a table or of a join fall into."""

import math

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.common.factors import lowest, make_room
from pg_quotsel.estimator.common.tables import key_at, table_at
from pg_quotsel.estimator.common.work import failed, mix
from pg_quotsel.estimator.groups.distinct import (
    PART_WORDS,
    Parts,
    among,
    in_table,
    part_at,
    set_column,
    thinned,
)
from pg_quotsel.estimator.groups.group_sizes import write_shares
from pg_quotsel.estimator.groups.presence import presence_of
from pg_quotsel.estimator.messages import PartMessage, RequestMessage
from pg_quotsel.estimator.records import Estimate, Grouped, Grouping, Groups, Key, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.layout import Part
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    copy,
    count_bits,
    fill,
    integers_at,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import local_record, record_at
from pg_quotsel.kernels.synopsis.sections import bytes_at, header_of

# With fewer combinations than this share of the rows, those that refer to them have them all.
_SPARSE = 0.02
# A conjunct has no more bits.
_NAMED_PARTS = 62
_NONE = -1
_REQUEST, _PART = RequestMessage.form.size, PartMessage.form.size
_KNOWN, _BOUND = messages.DistinctMessage.form.size, messages.BoundMessage.form.size
_GROUPED_WORDS = len(Grouped.kinds)


@kernel
def _member(grouping: Grouping, table: int) -> Grouped:
    return record_at(Grouped, grouping.members, table)


@kernel
def _unique_side(work: Work, own: Key, tables: int) -> int:
    """Return the first key of those tables on which another's row decides a row, or _NONE."""
    for k in range(own.first, own.end):
        other = key_at(work, k)
        if other.is_unique and other.table != own.table and (tables >> other.table) & 1:
            return k
    return _NONE


@kernel
def _set_key(part: Part, key: Key) -> None:
    part.table, part.column, part.values = key.table, key.place, key.values
    part.hashes = part.mask = 0


@kernel
def _move_to_unique_side(work: Work, part: Part) -> None:
    """A key is counted on its unique side, whose filter decides which keys there are."""
    for k in range(work.key_count):
        key = key_at(work, k)
        if key.table == part.table and key.place == part.column and not key.is_unique:
            unique = _unique_side(work, key, -1)
            if unique != _NONE:
                _set_key(part, key_at(work, unique))
                return


@kernel
def _read(work: Work, request: RequestMessage, message: int, grouping: Grouping) -> None:
    grouping.rows, grouping.part_count = request.rows, request.part_count
    grouping.known, grouping.known_count = bytes_at(work.rest), request.distinct_count
    grouping.parts = take_integers(work.arena, request.part_count * PART_WORDS)
    grouping.members = take_integers(work.arena, work.table_count * _GROUPED_WORDS)
    if failed(work):
        return
    # The header's last word is its rows.
    scans, name = message + _REQUEST - 8, 0
    for word in range((work.rest - scans) // 8):
        name = mix(name, integers_at(scans)[word])
    for byte in range((work.rest - scans) & -8, work.rest - scans):
        name = mix(name, bytes_at(scans)[byte] + 0)
    grouping.name = name

    fill(grouping.members, work.table_count * _GROUPED_WORDS, 0)
    for k in range(work.key_count):
        own = key_at(work, k)
        for other in range(own.first, own.end):
            if key_at(work, other).is_unique and other != k:
                _member(grouping, own.table).refers |= 1 << key_at(work, other).table

    start = work.rest + request.distinct_count * _KNOWN + request.bound_count * _BOUND
    for i in range(request.part_count):
        given, part = record_at(PartMessage, bytes_at(start), 0), record_at(Part, grouping.parts, i)
        start, mask = start + _PART, 1 << i if i < _NAMED_PARTS else 0
        if given.attnum:
            set_column(work, part, given.table, given.attnum, given.values, mask)
            _move_to_unique_side(work, part)
        else:
            part.table, part.column, part.hashes, part.mask = given.table, 0, start, mask
            start += 4 * header_of(table_at(work, given.table).synopsis).uniform_rows
        grouping.tables |= 1 << part.table


@kernel
def _parts_of(work: Work, grouping: Grouping, table: int, classes: int) -> Parts:
    """Return a table's parts, and its keys in some classes."""
    words, count = take_integers(work.arena, (grouping.part_count + work.key_count) * PART_WORDS), 0
    for i in range(0 if failed(work) else grouping.part_count):
        if record_at(Part, grouping.parts, i).table == table:
            copy(
                advance(words, count * PART_WORDS),
                advance(grouping.parts, i * PART_WORDS),
                PART_WORDS,
            )
            count += 1
    for k in range(0 if failed(work) else work.key_count):
        if key_at(work, k).table == table and (classes >> key_at(work, k).key_class) & 1:
            _set_key(record_at(Part, words, count), key_at(work, k))
            count += 1
    return Parts(count, words)


@kernel
def _count(
    work: Work, grouping: Grouping, estimate: Estimate, parts: Parts, groups: Groups
) -> float:
    """Return the groups that one table's parts make of the result."""
    if parts.length == 0:
        return 1.0
    number = part_at(parts, 0).table
    table, presence = table_at(work, number), presence_of(work, grouping, number)
    if failed(work):
        return 1.0
    if presence.kept_count < header_of(table.synopsis).uniform_rows:
        every = local_record(Groups)
        in_table(work, grouping, estimate, parts, every)
        among(work, parts, every, address_of(presence.kept), presence.rows, groups)
    else:
        in_table(work, grouping, estimate, parts, groups)
        if table.passing_rows > groups.rows:
            # Values that are nearly all different grow in number with the table.
            groups.count *= (table.passing_rows / groups.rows) ** (groups.count / groups.rows)

    # A filter behind a key that is grouped by takes whole groups, and others single rows.
    whole = 1.0
    for k in range(work.key_count):
        is_grouped = False
        for i in range(parts.length if key_at(work, k).table == number else 0):
            part = part_at(parts, i)
            is_grouped |= not part.hashes and part.column == key_at(work, k).place
        whole *= presence.rates[k] if is_grouped else 1.0
    whole = max(whole, presence.share)
    return max(whole * thinned(groups, presence.share / whole), 1.0)


@kernel
def _reach(grouping: Grouping, table: int, seen: int) -> int:
    """Return a table, and those not yet seen of which its row decides a row."""
    reached = pending = 1 << table
    while pending != 0:
        found = _member(grouping, lowest(pending)).refers & ~seen & ~reached
        reached, pending = reached | found, pending & (pending - 1) | found
    return reached


@kernel
def _next_referred(work: Work, grouping: Grouping, table: int, seen: int) -> int:
    """Return the key of a table that this one refers to, and that leads to parts not yet seen."""
    leading = 0
    for other in range(work.table_count):
        if not (seen >> other) & 1:
            leading |= (_reach(grouping, other, seen) & grouping.tables != 0) << other
    for k in range(work.key_count):
        found = _unique_side(work, key_at(work, k), leading)
        if key_at(work, k).table == table and found != _NONE:
            return found
    return _NONE


@kernel
def _count_with_referred(
    work: Work, grouping: Grouping, estimate: Estimate, table: int, last: Groups
) -> float:
    """Count the groups of a table and of those that the walk found behind it."""
    member = _member(grouping, table)
    own = _count(work, grouping, estimate, _parts_of(work, grouping, table, 0), last)
    groups = member.groups * own
    combinations = max(member.combinations, member.groups) * own
    if not member.classes or groups < _SPARSE * min(
        grouping.rows, table_at(work, table).passing_rows
    ):
        return groups
    # A group is there if any of its combinations of keys is, and the table has only some.
    with_keys = _count(
        work, grouping, estimate, _parts_of(work, grouping, table, member.classes), last
    )
    found = min(with_keys / combinations, 1 - 1e-9)
    return -groups * math.expm1(math.log1p(-found) * combinations / groups)


@kernel
def _best_root(work: Work, grouping: Grouping, seen: int) -> int:
    """Return the table that decides the most tables with parts, and then the fewest in all."""
    best, most = _NONE + 0, (0, 0)
    for table in range(work.table_count):
        reached = _reach(grouping, table, seen)
        merit = count_bits(reached & grouping.tables), -count_bits(reached)
        if not (seen >> table) & 1 and merit > most:
            best, most = table, merit
    return best


@kernel
def _count_all(work: Work, grouping: Grouping, estimate: Estimate, last: Groups) -> float:
    """Walk depth first from each root, and count a table after those that it refers to."""
    count, seen, table = 1.0, 0, _NONE + 0
    while (table != _NONE or grouping.tables & ~seen) and not failed(work):
        key = _NONE if table == _NONE else _next_referred(work, grouping, table, seen)
        if table == _NONE or key != _NONE:
            parent = table
            table = _best_root(work, grouping, seen) if key == _NONE else key_at(work, key).table
            member, seen = _member(grouping, table), seen | 1 << table
            member.parent, member.groups, member.combinations = parent, 1.0, 1.0
            if parent != _NONE:
                _member(grouping, parent).classes |= 1 << key_at(work, key).key_class
            continue

        groups = _count_with_referred(work, grouping, estimate, table, last)
        child, table = table, _member(grouping, table).parent
        if table == _NONE:
            count *= groups
            continue
        presence = presence_of(work, grouping, child)
        if not failed(work):
            _member(grouping, table).groups *= groups
            _member(grouping, table).combinations *= presence.rows * presence.share
    return max(min(count, grouping.rows), 1.0)


@entry_point("u8*", "u8*", "u8*", "f64*")
def estimate_groups(its_work: Pointer, message: Pointer, facts: Pointer, figures: Pointer) -> int:
    """Write the number of groups, and the share of them above each bound. Fill an `Estimate`."""
    work, estimate = record_at(Work, its_work, 0), record_at(Estimate, facts, 0)
    request = record_at(RequestMessage, message, 0)
    grouping, last = local_record(Grouping), local_record(Groups)
    _read(work, request, address_of(message), grouping)
    if not make_room(
        work, estimate, work.table_count + request.distinct_count + request.part_count, 0
    ):
        return 0
    figures[0] = _count_all(work, grouping, estimate, last)
    if work.table_count > 1:
        last.sampled = 0.0
    if not failed(work):
        bounds = bytes_at(work.rest + request.distinct_count * _KNOWN)
        write_shares(
            work, last, figures[0], request.rows, bounds, request.bound_count, advance(figures, 1)
        )
    for i in range(0 if failed(work) else 1 + request.bound_count):
        if not math.isfinite(figures[i]):
            work.status = codes.BAD_SELECTIVITY
    return 0
