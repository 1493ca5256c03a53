"""Reading a request in place, handing it to an estimate, and writing the reply."""

import math
from typing import NamedTuple

import numpy as np

from pg_quotsel.errors import QuotselError
from pg_quotsel.estimator import protocol
from pg_quotsel.estimator.context import Context, begin_request, mix
from pg_quotsel.estimator.factors import Factor, no_factors, selectivity
from pg_quotsel.estimator.facts import Fact, no_facts
from pg_quotsel.estimator.groups.estimate import Grouping, estimate_groups
from pg_quotsel.estimator.groups.sizes import Part, column_part
from pg_quotsel.estimator.groups.unknown import unknown_facts
from pg_quotsel.estimator.joins.estimate import estimate_join
from pg_quotsel.estimator.joins.members import Join, describe_join
from pg_quotsel.estimator.protocol import (
    BoundMessage,
    DistinctMessage,
    FactMessage,
    KeyMessage,
    PartMessage,
    PredicateMessage,
    RecentMessage,
    ReplyMessage,
    RequestMessage,
    ScanMessage,
)
from pg_quotsel.estimator.scans.estimate import estimate_scan
from pg_quotsel.estimator.tables import (
    BY_ROW,
    NewRows,
    Predicate,
    Table,
    column_values,
    no_predicates,
)
from pg_quotsel.estimator.workspace import Detail
from pg_quotsel.native.primitives import (
    Bytes,
    Floats,
    Records,
    copy_into,
    milliseconds,
    size_of,
    view,
)
from pg_quotsel.solvers.problems.request import Solvers
from pg_quotsel.synopsis.sections import columns_of, header_of, place_of


class Answer(NamedTuple):
    """See `ReplyMessage`."""

    factors: list[Factor]
    figures: Floats
    matches: float
    facts: list[Fact]


def scan_at(data: Bytes, start: int) -> ScanMessage:
    return view(data, ScanMessage, start, 1)[0]


def scan_starts(data: Bytes) -> list[int]:
    """Return the byte at which each of a request's scans begins, and then where the last ends."""
    request = view(data, RequestMessage, 0, 1)[0]
    starts = [size_of(RequestMessage) + request.key_count * size_of(KeyMessage)]
    for _ in range(request.table_count):
        scan = scan_at(data, starts[-1])
        size = size_of(ScanMessage) + scan.predicate_count * size_of(PredicateMessage)
        size += scan.fact_count * size_of(FactMessage) + scan.recent_count * size_of(RecentMessage)
        starts.append(starts[-1] + size + scan.passes_size)
    return starts


def _predicates_at(data: Bytes, start: int) -> Records[PredicateMessage]:
    count = scan_at(data, start).predicate_count
    return view(data, PredicateMessage, start + size_of(ScanMessage), count)


def _read_table(data: Bytes, start: int, synopsis: Bytes) -> Table:
    scan, predicates = scan_at(data, start), _predicates_at(data, start)
    start += size_of(ScanMessage) + len(predicates) * size_of(PredicateMessage)
    facts = view(data, FactMessage, start, scan.fact_count)
    start += len(facts) * size_of(FactMessage)
    groups = view(data, RecentMessage, start, scan.recent_count)
    start += len(groups) * size_of(RecentMessage)

    tested = no_predicates()
    for i in range(len(predicates) if len(synopsis) else 0):
        given = predicates[i]
        if given.kind != protocol.SHAPE_UNKNOWN and given.attnum != protocol.NOT_TESTED:
            place, size = BY_ROW, header_of(synopsis).kept_rows
            if given.attnum != protocol.TESTED_BY_ROW:
                place = place_of(synopsis, given.attnum)
                size = columns_of(synopsis)[place].value_count + 1
            passes = view(data, np.uint8, start + given.passes_offset, size)
            tested.append(Predicate(1 << i, place, given.kind, passes))
    new = NewRows(groups, scan.survivors, scan.coarsest, scan.unaccounted, scan.probed, scan.alive)
    return Table(
        synopsis, scan.serial, len(predicates), tested, facts, max(scan.tuples, 1.0),
        scan.selectivity, scan.lag, new,
    )  # fmt: skip


def _read_column(table: Table, number: int, attnum: int, mask: int, stored: float) -> Part:
    place = place_of(table.synopsis, attnum)
    return column_part(number, place, mask, column_values(table.synopsis, place, stored))


def _answer_scan(context: Context, data: Bytes, table: Table, start: int) -> Answer:
    predicates = _predicates_at(data, start)
    unknown = [
        _read_column(table, 0, predicates[i].attnum, 1 << i, predicates[i].values)
        for i in range(len(predicates))
        if predicates[i].kind == protocol.SHAPE_UNKNOWN
    ]
    estimate = estimate_scan(context, table, unknown_facts(context, table, unknown))
    factors = estimate.factors
    if not view(data, RequestMessage, 0, 1)[0].wants_subsets:
        # One factor is cheap to send and to remember.
        whole, numbers = (1 << table.predicate_count) - 1, np.ones(2)
        numbers[1] = selectivity(factors, whole)
        factors = [Factor(np.full(1, whole), numbers)]
    return Answer(factors, np.empty(0), -1.0, estimate.facts)


def _read_part(join: Join, given: PartMessage, mask: int, hashes: Bytes) -> Part:
    table = join.tables[given.table]
    if given.attnum:
        return _read_column(table, given.table, given.attnum, mask, given.values)
    own = view(hashes, np.uint32, 4 * given.first_hash, header_of(table.synopsis).uniform_rows)
    return Part(given.table, 0, own, mask, 0.0)


def _answer_groups(context: Context, data: Bytes, join: Join, start: int) -> Answer:
    """The scans end at `start`."""
    request, name = view(data, RequestMessage, 0, 1)[0], 0
    # The header's last word is its rows.
    first = size_of(RequestMessage) - 8
    for word in view(data, np.int64, first, (start - first) // 8):
        name = mix(name, word)
    known = view(data, DistinctMessage, start, request.distinct_count)
    start += len(known) * size_of(DistinctMessage)
    bounds = view(data, BoundMessage, start, request.bound_count)
    start += len(bounds) * size_of(BoundMessage)
    given = view(data, PartMessage, start, request.part_count)
    hashes = data[start + len(given) * size_of(PartMessage) :]
    parts = [
        _read_part(join, given[i], 1 << i if i < protocol.MAX_BITS else 0, hashes)
        for i in range(len(given))
    ]
    values = view(hashes, np.float32, 0, len(hashes) // 4)
    grouping = Grouping(join, request.rows, name, parts, known, values, no_facts())
    figures = estimate_groups(context, grouping, bounds)
    for figure in figures:
        if not math.isfinite(figure):
            raise QuotselError("the estimate of the groups is not finite")
    return Answer(no_factors(), figures, -1.0, grouping.facts)


def answer(data: Bytes, synopses: list[Bytes], solvers: Solvers, memo: Bytes) -> Answer:
    """Answer a request, given each of its tables' synopsis."""
    request, starts = view(data, RequestMessage, 0, 1)[0], scan_starts(data)
    context = Context(solvers, request.max_predicates, milliseconds() + request.milliseconds, memo)
    begin_request(memo)
    tables = [_read_table(data, starts[i], synopses[i]) for i in range(request.table_count)]
    if not request.key_count and not request.part_count:
        return _answer_scan(context, data, tables[0], starts[0])

    join = describe_join(tables, view(data, KeyMessage, size_of(RequestMessage), request.key_count))
    if request.part_count:
        return _answer_groups(context, data, join, starts[-1])
    factors, matches = estimate_join(context, join, request.wants_matches != 0)
    return Answer(factors, np.empty(0), matches, no_facts())


def reply_size(found: Answer) -> int:
    """Return the bytes of the reply as far as its figures."""
    words = len(found.figures)
    for factor in found.factors:
        words += 1 + len(factor.masks) + len(factor.numbers)
    return size_of(ReplyMessage) + 8 * words


def write_reply(found: Answer, reply: Bytes) -> None:
    """Write it as far as its figures, and then a `Detail` for each fact."""
    header, start = view(reply, ReplyMessage, 0, 1)[0], size_of(ReplyMessage)
    header.factor_count, header.figure_count = len(found.factors), len(found.figures)
    header.matches = found.matches
    for masks, numbers in found.factors:
        words = view(reply, np.int64, start, 1 + len(masks))
        words[0] = len(masks)
        copy_into(words[1:], masks)
        copy_into(view(reply, np.float64, start + 8 * len(words), len(numbers)), numbers)
        start += 8 * (len(words) + len(numbers))
    copy_into(view(reply, np.float64, start, len(found.figures)), found.figures)

    details = view(reply, Detail, reply_size(found), len(found.facts))
    for k, fact in enumerate(found.facts):
        detail = details[k]
        detail.conjunct, detail.source, detail.weight = fact.conjunct, fact.source, fact.weight
        detail.given, detail.repaired = fact.given, fact.repaired
