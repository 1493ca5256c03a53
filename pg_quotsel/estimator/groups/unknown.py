"""Facts on equalities whose values are not known: parameters, variables and subqueries.

Values that are asked for together mostly occur together. So several columns keep the rows of an
average combination, however few combinations there are.
"""

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.common.factors import make_room
from pg_quotsel.estimator.common.tables import given_fact, table_at
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.groups.distinct import PART_WORDS, Parts, in_table, part_at, set_column
from pg_quotsel.estimator.messages import FactMessage, PredicateMessage
from pg_quotsel.estimator.records import Estimate, Grouping, Groups, Work
from pg_quotsel.kernels.layout import Part
from pg_quotsel.kernels.primitives.entry import Pointer, entry_point, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    advance,
    copy,
    fill,
    split,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import local_record, record_at
from pg_quotsel.kernels.synopsis.sections import bytes_at

# Pairs matter only to index paths, and with more columns cost too much.
_MOST_PAIRED = 4
_MOST_FACTS = 1 + _MOST_PAIRED * (_MOST_PAIRED - 1) // 2
_FACT_BYTES = FactMessage.form.size


@kernel
def _describe(work: Work, parts: Parts, fact: FactMessage) -> None:
    table, unwanted, groups = table_at(work, 0), local_record(Estimate), local_record(Groups)
    if not make_room(work, unwanted, parts.length + 1, 0):
        return
    in_table(work, local_record(Grouping), unwanted, parts, groups)
    product, least = 1.0, 1.0
    for i in range(parts.length):
        share, mask = 1.0, part_at(parts, i).mask
        for k in range(table.fact_count):
            share = given_fact(table, k).given if given_fact(table, k).conjunct == mask else share
        fact.conjunct, product, least = fact.conjunct | mask, product * share, min(least, share)
    # Where nearly every row is a combination of its own, the columns may well be independent.
    given = product if groups.count > table.tuples / 2 else max(1 / groups.count, product)
    fact.source, fact.given = messages.DISTINCT, min(given, least)


@entry_point("u8*")
def add_unknown_facts(its_work: Pointer) -> int:
    """Put those facts before the others of a request's one scan."""
    work = record_at(Work, its_work, 0)
    table, count = table_at(work, 0), 0
    words = take_integers(work.arena, (2 + table.predicate_count) * PART_WORDS)
    pair, every = split(words, 2 * PART_WORDS, 2)
    room = (_MOST_FACTS + table.fact_count) * _FACT_BYTES
    facts = bytes_at(address_of(take_integers(work.arena, room // 8)))
    if failed(work):
        return 0
    for i in range(table.predicate_count):
        given = record_at(PredicateMessage, table.predicates, i)
        if given.shape == messages.UNKNOWN_VALUE:
            set_column(work, record_at(Part, every, count), 0, given.attnum, given.values, 1 << i)
            count += 1

    fill(facts, _MOST_FACTS * _FACT_BYTES, 0)
    _describe(work, Parts(count, every), record_at(FactMessage, facts, 0))
    added = 1
    for i in range(count if 2 < count <= _MOST_PAIRED else 0):
        for j in range(i + 1, count):
            copy(pair, advance(every, i * PART_WORDS), PART_WORDS)
            copy(advance(pair, PART_WORDS), advance(every, j * PART_WORDS), PART_WORDS)
            _describe(work, Parts(2, pair), record_at(FactMessage, facts, added))
            added += 1
    copy(advance(facts, added * _FACT_BYTES), table.facts, table.fact_count * _FACT_BYTES)
    table.facts, table.fact_count = facts, table.fact_count + added
    return 0
