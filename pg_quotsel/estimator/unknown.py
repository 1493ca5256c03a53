"""Facts on equalities whose values are not known: parameters, variables and subqueries.

Values that are asked for together mostly occur together. So several columns keep the rows of an
average combination, however few combinations there are.
"""

from __future__ import annotations

import math
from itertools import combinations

from pg_quotsel.estimator.distinct import in_table
from pg_quotsel.estimator.facts import Fact
from pg_quotsel.estimator.members import Member
from pg_quotsel.estimator.messages import Scan

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.repairs import Repairs

_TRUST, _FIT_WEIGHT = 300.0, 3000.0
# Pairs matter only to index paths, and with more columns cost too much.
_MOST_PAIRED = 4


def add_unknown_facts(scan: Scan, facts: list[Fact], repairs: Repairs) -> None:
    singles = {fact.conjunct: fact.given for fact in facts}
    table = Member(0, Scan(0, [], scan.synopsis, scan.tuples, 1.0, scan.lag))
    table.stored_values = {part.column: part.values for part in scan.unknown}
    sets = [scan.unknown]
    if 2 < len(scan.unknown) <= _MOST_PAIRED:
        sets += map(list, combinations(scan.unknown, 2))
    for parts in sets:
        shares = [singles[part.mask] for part in parts]
        count = in_table(table, parts, repairs, []).count
        # Where nearly every row is a combination of its own, the columns may well be independent.
        given = math.prod(shares) if count > scan.tuples / 2 else max(1 / count, math.prod(shares))
        conjunct = sum(part.mask for part in parts)
        facts.append(Fact(conjunct, "distinct values", min(given, *shares), _TRUST, _FIT_WEIGHT))
