"""Filters on the unique sides of a table's joins, as predicates on that table's key columns.

They then go through the same histograms, repair and combination as its own predicates.
"""

from __future__ import annotations

from pg_quotsel.estimator.factors import members, selectivity, unions
from pg_quotsel.estimator.messages import Scan, pack_predicate
from pg_quotsel.estimator.scan import estimate_scan
from pg_quotsel.kernels import layout

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.members import Member
    from pg_quotsel.estimator.repairs import Repairs

    # The unique side, the hub's column, and the probability that each entry finds a match.
    Pull = tuple[Member, int, array[int]]

# The factor has a number for each subset of them.
MAX_PULLS = 9
# Of the hub's own predicates. One that keeps most rows can change their keys but little.
_MAX_OWN = 4


def star_factor(hub: Member, pulls: list[Pull], classes: list[Factor], repairs: Repairs) -> Factor:
    """Return how much more often the predicates hold together than each class alone implies."""
    own = hub.scan
    judged = hub.most_selective(_MAX_OWN)
    own_mask = sum(1 << number for number in judged)
    first = own.whole.bit_length()
    pulled = [1 << (first + i) for i in range(len(pulls))]

    facts = [fact for fact in own.facts if fact[0] & own_mask]
    scan = Scan(own_mask | sum(pulled), facts, own.synopsis, own.tuples, 0.0, own.lag)
    scan.judged = judged | {
        first + i: pack_predicate(column, layout.SOFT, truth.buffer_info()[0])
        for i, (_, column, truth) in enumerate(pulls)
    }
    factors, _ = estimate_scan(scan, repairs)

    independent = [selectivity(factors, own_mask)]
    for mask in pulled:
        single = selectivity(factors, mask)
        independent += [product * single for product in independent]
    lifts = [
        selectivity(factors, own_mask | conjunct) / product
        for conjunct, product in zip(unions(pulled), independent, strict=True)
    ]
    masks = [hub.mask | side.mask for side, _, _ in pulls]

    # A row has at most one match on a unique side, so joining one never adds rows.
    most = [
        1 / (selectivity(classes, mask) * max(side.scan.selectivity * side.scan.tuples, 1.0))
        for mask, (side, _, _) in zip(masks, pulls, strict=True)
    ]
    for subset in range(1, len(lifts)):
        lifts[subset] = min(
            lifts[subset], *(lifts[subset ^ 1 << i] * most[i] for i in members(subset))
        )
    return masks, lifts
