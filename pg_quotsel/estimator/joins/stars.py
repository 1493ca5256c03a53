"""Filters on the unique sides of a table's joins, as predicates on that table's key columns.

The table is the star's hub. Those predicates go through the same histograms, repair and combination
as its own.
"""

from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.factors import Factor, lowest_bit, selectivity
from pg_quotsel.estimator.facts import catalog_belief, estimated, no_facts
from pg_quotsel.estimator.joins.key_class import NO_HUB
from pg_quotsel.estimator.joins.members import Join, is_filtered
from pg_quotsel.estimator.protocol import SHAPE_CHANCES
from pg_quotsel.estimator.scans.estimate import estimate_scan
from pg_quotsel.estimator.tables import NewRows, Predicate, Table, most_selective, no_predicates
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Bytes, Floats, Integers


class Spoke(NamedTuple):
    """A filtered table that the hub refers to."""

    hub: int
    table: int
    place: int  # of the hub's key
    chances: Bytes  # [its entries] of a match that passes


def no_spokes() -> list[Spoke]:
    """Return an empty list whose type Numba can tell."""
    return [Spoke(0, 0, 0, np.empty(0, np.uint8)) for _ in range(0)]


def find_hubs(join: Join, excluded: int) -> Integers:
    """Return, by class, its one table that is not unique, if there are filters to combine."""
    hubs, spokes = np.full(len(join.classes), NO_HUB), np.zeros(len(join.tables), np.int64)
    for number, keys in enumerate(join.classes):
        hub, repeated, filtered = NO_HUB, 0, 0
        for key in keys:
            hub, repeated = hub if key.is_unique else key.table, repeated + (not key.is_unique)
            filtered += key.is_unique and is_filtered(key)
        is_alone = repeated == 1 and not (excluded >> number) & 1
        if is_alone and 0 < filtered <= tuning.most_star_filters - spokes[hub]:
            hubs[number] = hub
            spokes[hub] += filtered
    for number, hub in enumerate(hubs):
        if hub != NO_HUB and spokes[hub] + (len(join.members[hub].passing) > 0) < 2:
            hubs[number] = NO_HUB
    return hubs


def _lifts(context: Context, hub: Table, spokes: list[Spoke]) -> Floats:
    """Return, for each subset of the spokes, P(subset | the hub's filter) / Π P(spoke)."""
    predicates, facts, floor = no_predicates(), no_facts(), tuning.least_rows / hub.tuples
    for own in most_selective(hub, tuning.most_hub_predicates):
        mask, number = 1 << len(predicates), lowest_bit(own.mask)
        predicates.append(Predicate(mask, own.place, own.shape, own.passes))
        for fact in hub.facts[number : number + 1]:
            trust, fit_weight = catalog_belief(fact.source)
            given = min(max(fact.selectivity, floor), 1.0)
            facts.append(estimated(mask, fact.source, given, trust, fit_weight))
    first = len(predicates)
    for spoke in spokes:
        mask = 1 << len(predicates)
        predicates.append(Predicate(mask, spoke.place, SHAPE_CHANCES, spoke.chances))

    unchanged = NewRows(hub.new.groups[:0], -1.0, 0.0, 0.0, 0.0, 0.0)
    scan = Table(
        hub.synopsis, hub.serial, len(predicates), predicates, hub.facts[:0], hub.tuples, 1.0,
        hub.lag, unchanged,
    )  # fmt: skip
    joint, filter_ = estimate_scan(context, scan, facts).factors, (1 << first) - 1
    lifts = np.ones(1 << len(spokes))
    for subset in range(1, len(lifts)):
        lifts[subset] = selectivity(joint, filter_ | subset << first) / selectivity(joint, filter_)
        for i in range(len(spokes)):
            lifts[subset] /= selectivity(joint, 1 << (first + i)) if (subset >> i) & 1 else 1.0
    return lifts


def star_factor(context: Context, join: Join, factors: list[Factor], spokes: list[Spoke]) -> Factor:
    """Return how much more often one hub's spokes match together than each class alone implies."""
    lifts = _lifts(context, join.tables[spokes[0].hub], spokes)
    masks, most = np.empty(len(spokes), np.int64), np.empty(len(spokes))
    for i, spoke in enumerate(spokes):
        side, masks[i] = join.tables[spoke.table], 1 << spoke.hub | 1 << spoke.table
        # A row has at most one match on a unique side, so joining one never adds rows.
        most[i] = 1 / (selectivity(factors, masks[i]) * max(side.selectivity * side.tuples, 1.0))
    # The sample has checked only the whole join, whose rows are in each of its parts too.
    for subset in range(len(lifts) - 2, 0, -1):
        for i in range(len(spokes)):
            if not (subset >> i) & 1:
                lifts[subset] = max(lifts[subset], lifts[subset | 1 << i] / most[i])
    for subset in range(1, len(lifts)):
        for i in range(len(spokes)):
            if (subset >> i) & 1:
                lifts[subset] = min(lifts[subset], lifts[subset ^ 1 << i] * most[i])
    return Factor(masks, lifts)
