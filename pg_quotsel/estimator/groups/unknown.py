"""Facts on equalities whose values are not known: parameters, variables and subqueries.

Values that are asked for together mostly occur together. So several columns keep the rows of an
average combination, however few combinations there are.
"""

from __future__ import annotations

import math
from itertools import combinations

from pg_quotsel.estimator import messages, records
from pg_quotsel.estimator.groups.distinct import in_table
from pg_quotsel.estimator.groups.members import Member
from pg_quotsel.estimator.messages import FactMessage, PredicateMessage, ScanMessage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.repairs import Repairs

# Pairs matter only to index paths, and with more columns cost too much.
_MOST_PAIRED = 4


def with_unknown_facts(data: bytes, repairs: Repairs) -> bytes:
    """Return a scan's request with those facts added."""
    start = messages.RequestMessage.form.size
    [scan], middle = ScanMessage.read(data, start), start + ScanMessage.form.size
    end = middle + scan.predicate_count * PredicateMessage.form.size
    singles = {fact.conjunct: fact.given for fact in FactMessage.read(data, end, scan.fact_count)}
    table = Member(records.Table(synopsis=scan.synopsis, serial=scan.serial))
    unknown = [
        table.part(1 << i, predicate.attnum, predicate.values)
        for i, predicate in enumerate(PredicateMessage.read(data, middle, scan.predicate_count))
        if predicate.shape == messages.UNKNOWN_VALUE
    ]
    sets, facts = [unknown], b""
    if 2 < len(unknown) <= _MOST_PAIRED:
        sets += map(list, combinations(unknown, 2))
    for parts in sets:
        shares = [singles[part.mask] for part in parts]
        count = in_table(table, parts, repairs, []).count
        # Where nearly every row is a combination of its own, the columns may well be independent.
        given = math.prod(shares) if count > scan.tuples / 2 else max(1 / count, math.prod(shares))
        conjunct = sum(part.mask for part in parts)
        facts += bytes(FactMessage(conjunct, messages.DISTINCT, min(given, *shares)))
    scan.fact_count += len(sets)
    return b"".join([data[:start], bytes(scan), data[middle:end], facts, data[end:]])
