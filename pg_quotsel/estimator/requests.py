"""Reading a request in place, and writing the reply. These are kernels."""

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.common.factors import scale, selectivity
from pg_quotsel.estimator.common.facts import fact_at, weight_of
from pg_quotsel.estimator.common.members import column_values, describe_member, place_of
from pg_quotsel.estimator.common.tables import key_at, table_at, table_of, whole_of
from pg_quotsel.estimator.common.work import failed, milliseconds, trim_memo
from pg_quotsel.estimator.messages import PredicateMessage, RequestMessage
from pg_quotsel.estimator.records import RESERVE_BYTES, Estimate, Factor, Key, Table, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.layout import BY_ROW, Predicate
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.interrupts import call_address
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    close_arena,
    copy,
    fill,
    floats_at,
    integers_at,
    reserve,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import local_record, record_at
from pg_quotsel.kernels.synopsis.sections import bytes_at, column_of

_REQUEST, _KEY = messages.RequestMessage.form.size, messages.KeyMessage.form.size
_SCAN, _PREDICATE = messages.ScanMessage.form.size, PredicateMessage.form.size
_FACT, _RECENT = messages.FactMessage.form.size, messages.RecentMessage.form.size
_TABLE_WORDS, _KEY_WORDS, _JUDGED_WORDS = len(Table.kinds), len(Key.kinds), len(Predicate.kinds)


@kernel
def _read_scan(work: Work, index: int, start: int) -> int:
    """Return the address at which the scan's message ends."""
    copy(advance(work.tables, 8 * _TABLE_WORDS * index), bytes_at(start), _SCAN)
    table = table_at(work, index)
    count, table.tuples = table.predicate_count, max(table.tuples, 1.0)
    table.predicates = bytes_at(start + _SCAN)
    table.facts = advance(table.predicates, count * _PREDICATE)
    table.groups = advance(table.facts, table.fact_count * _FACT)
    truths = advance(table.groups, table.group_count * _RECENT)
    table.masks = take_integers(work.arena, count * (1 + _JUDGED_WORDS))
    table.judged = bytes_at(address_of(advance(table.masks, count)))

    for i in range(count if table.synopsis != 0 and not failed(work) else 0):
        given = record_at(PredicateMessage, table.predicates, i)
        if given.shape != messages.UNKNOWN_VALUE and given.attnum != messages.NO_TRUTH:
            judged = record_at(Predicate, table.judged, table.judged_count)
            by_row = given.attnum == messages.TRUTH_BY_ROW
            judged.column = BY_ROW if by_row else place_of(work, table.synopsis, given.attnum)
            judged.shape, judged.truth = given.shape, advance(truths, given.truth_offset)
            table.masks[table.judged_count] = 1 << i
            table.judged_count, table.judged_mask = (
                table.judged_count + 1,
                table.judged_mask | 1 << i,
            )
    return int(address_of(truths) + table.truth_size)


@kernel
def _read_keys(work: Work, start: int) -> None:
    first = 0
    for index in range(work.key_count):
        copy(advance(work.keys, 8 * _KEY_WORDS * index), bytes_at(start + index * _KEY), _KEY)
        key = key_at(work, index)
        table = table_of(work, key)
        table.classes |= 1 << key.key_class
        key.place = place_of(work, table.synopsis, key.attnum)
        key.values = column_values(table.synopsis, key.place, key.values)
        # Without an index to prove it, a scan with no duplicate is good evidence.
        column, indexed = column_of(table.synopsis, key.place), 1 << key.key_class
        key.is_unique = key.unique_classes == indexed or column.distinct == column.filled_rows
        key.first = first = first if key_at(work, first).key_class == key.key_class else index
        for other in range(first, index + 1):
            key_at(work, other).end = index + 1


@kernel
def _status(work: Work) -> int:
    return work.status if work.status < 0 or not failed(work) else codes.OUT_OF_MEMORY


@kernel
def _read(work: Work, start: int) -> None:
    request = record_at(RequestMessage, bytes_at(start), 0)
    reserve(work.arena, work.reserve, RESERVE_BYTES)
    work.status, work.requests, work.fact_count = 0, work.requests + 1, 0
    work.max_predicates, work.deadline = request.max_predicates, milliseconds(work)
    work.deadline += request.milliseconds
    work.wants_details, work.wants_matches = request.wants_details, request.wants_matches
    work.table_count, work.key_count = request.table_count, request.key_count
    words = work.table_count * _TABLE_WORDS + work.key_count * _KEY_WORDS
    block = take_integers(work.arena, words)
    if failed(work):
        return
    fill(block, words, 0)
    work.tables = bytes_at(address_of(block))
    work.keys = advance(work.tables, 8 * work.table_count * _TABLE_WORDS)

    work.rest = start + _REQUEST + work.key_count * _KEY
    for index in range(work.table_count):
        work.rest = _read_scan(work, index, work.rest)
    for index in range(work.table_count if work.key_count or request.part_count else 0):
        if table_at(work, index).synopsis == 0:
            work.status = codes.BAD_CONJUNCT
        if not failed(work):
            describe_member(work, table_at(work, index))
    if not failed(work):
        _read_keys(work, start + _REQUEST)


@kernel
def _write_reply(work: Work, estimate: Estimate, matches: float) -> int:
    """Return its size."""
    words = 3
    for i in range(estimate.factor_count):
        count = record_at(Factor, estimate.factors, i).count
        words += 1 + count + (1 << count)
    work.reply = address_of(take_integers(work.arena, words))
    if failed(work):
        return _status(work)
    integers, floats, next_word = integers_at(work.reply), floats_at(work.reply), 3
    integers[0], integers[1], floats[2] = estimate.factor_count, 0, matches
    for i in range(estimate.factor_count):
        factor = record_at(Factor, estimate.factors, i)
        integers[next_word] = factor.count
        copy(advance(integers, next_word + 1), factor.masks, factor.count)
        copy(advance(floats, next_word + 1 + factor.count), factor.numbers, 1 << factor.count)
        next_word += 1 + factor.count + (1 << factor.count)
    return 8 * words


@kernel
def _answer_for_groups(work: Work, request: RequestMessage) -> int:
    """The reply has no factors, and figures in their place."""
    figures, estimate = 1 + request.bound_count, local_record(Estimate)
    work.reply = address_of(take_integers(work.arena, 3 + figures))
    if not failed(work):
        integers, floats = integers_at(work.reply), floats_at(work.reply)
        integers[0], integers[1], floats[2] = 0, figures, -1.0
        call_address(work.estimate_groups, (work, request, estimate, advance(floats, 3)))
        work.facts, work.fact_count = estimate.facts, estimate.fact_count
    return _status(work) if failed(work) else 8 * (3 + figures)


@entry_point("u8*", "u8*")
def answer_request(its_work: Pointer, message: Pointer) -> int:
    """Answer a request. Return the reply's size, or a status.

    All that `Work` then points to lasts until `end_request`.
    """
    work, request = record_at(Work, its_work, 0), record_at(RequestMessage, message, 0)
    estimate, matches = local_record(Estimate), -1.0
    _read(work, address_of(message))
    if request.unknown_count > 1 and not failed(work):
        call_address(work.add_unknown_facts, (work,))
    if failed(work):
        return _status(work)

    if request.part_count:
        return _answer_for_groups(work, request)
    if work.key_count:
        share = take_integers(work.arena, 1)
        if not failed(work):
            call_address(work.estimate_join, (work, estimate, share))
            matches = floats_at(address_of(share))[0]
        return _write_reply(work, estimate, matches)

    call_address(work.estimate_scan, (work, work.tables, estimate))
    work.facts, work.fact_count = estimate.facts, estimate.fact_count
    for k in range(estimate.fact_count if work.wants_details else 0):
        fact_at(estimate, k).weight = weight_of(estimate, fact_at(estimate, k))
    if not request.wants_subsets:
        # One factor is cheap to send and to remember.
        whole = whole_of(table_at(work, 0))
        ratio, estimate.factor_count = selectivity(estimate, whole), 0
        scale(work, estimate, whole, ratio)
    return _write_reply(work, estimate, matches)


@entry_point("u8*", returns="void")
def end_request(its_work: Pointer) -> None:
    work = record_at(Work, its_work, 0)
    trim_memo(work)
    close_arena(work.arena)
