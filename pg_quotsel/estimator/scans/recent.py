"""Facts from the rows that were written after a synopsis.

The estimate so far is of the old rows. A conjunct's rows now are those of them that survive, and
the new rows that pass. Wherever that differs from the estimate, it becomes a fact.
"""

import math

import numpy as np

from pg_quotsel.estimator.combine import Estimate
from pg_quotsel.estimator.evidence import blend
from pg_quotsel.estimator.factors import selectivity
from pg_quotsel.estimator.facts import Fact, counted, no_facts
from pg_quotsel.estimator.protocol import SOURCE_RECENT
from pg_quotsel.estimator.tables import NewRows, Table, conjunct_of, new_rows_passing
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Floats
from pg_quotsel.synopsis.sections import header_of

_UNMOVED = -1.0


def _new_rows(new: NewRows, conjunct: int, expected: float) -> float:
    """Return the new rows that pass: those that were seen, and an estimate of the others."""
    rows, seen = new_rows_passing(new, conjunct)
    total, sampled = new_rows_passing(new, 0)
    weight = rows / seen if seen else total / max(sampled, 1.0)
    if weight <= 1.0:
        return rows
    return seen + (weight - 1.0) * blend(expected * total / weight, seen, tuning.weak_model)


def _differ(one: float, other: float) -> bool:
    return max(one, other) > tuning.contradiction * min(one, other)


def _shares_of_new_rows(table: Table, estimate: Estimate, live: float) -> Floats:
    """Return, by tested predicate, the share of the new rows that pass it, or _UNMOVED."""
    shares, total = np.full(len(table.tested), _UNMOVED), new_rows_passing(table.new, 0)[0]
    for i, predicate in enumerate(table.tested):
        old = max(selectivity(estimate.factors, predicate.mask), estimate.floor)
        new = _new_rows(table.new, predicate.mask, old)
        if _differ((old * table.new.survivors + new) / live, old):
            shares[i] = new / max(total, 1.0)
    return shares


def _rows_now(
    table: Table, estimate: Estimate, shares: Floats, conjunct: int, survivors: float
) -> float:
    """In new rows, predicates depend as in old ones, but for one that many more of them pass."""
    old = like_old = selectivity(estimate.factors, conjunct)
    independent, rest, usual = 1.0, conjunct, 1.0
    for i, predicate in enumerate(table.tested):
        if shares[i] != _UNMOVED and predicate.mask & conjunct:
            growth = max(shares[i], 1e-12) / selectivity(estimate.factors, predicate.mask)
            independent, rest = independent * shares[i], rest ^ predicate.mask
            like_old = min(like_old * growth, shares[i])
            usual *= min(tuning.grown / growth, 1.0)
    expected = usual * like_old + (1 - usual) * independent * selectivity(estimate.factors, rest)
    return old * survivors + _new_rows(table.new, conjunct, expected)


def _rows_of_whole(table: Table, estimate: Estimate, shares: Floats) -> float:
    new, whole = table.new, conjunct_of(table.tested)
    rows, rarest = _rows_now(table, estimate, shares, whole, new.survivors), 1.0
    for predicate in table.tested:
        rarest = min(rarest, selectivity(estimate.factors, predicate.mask))
    # PostgreSQL's estimate stands as far down as rows could be hiding, or could have been missed.
    uncertain = new.coarsest / 2
    # Where each predicate is common, rows of a combination that never was are less likely.
    if rarest * new.survivors > tuning.common_rows * new.coarsest:
        uncertain = math.sqrt(uncertain * max(rows, 1.0))
    if new.probed:
        old_rows = header_of(table.synopsis).table_rows
        alive = new.alive + tuning.prior_probes * new.survivors / old_rows
        survivors = old_rows * alive / (new.probed + tuning.prior_probes)
        # A row that is gone may only have been updated, on a page that the sample did not read.
        uncertain = max(uncertain, min(rows, new.unaccounted))
        rows = _rows_now(table, estimate, shares, whole, survivors)
    return max(rows, min(table.selectivity * table.tuples, uncertain))


def facts(table: Table, estimate: Estimate) -> list[Fact]:
    """Return facts on the whole conjunct, on each predicate that has moved, and on its pairs."""
    found, tested, survivors = no_facts(), table.tested, table.new.survivors
    if len(tested) == 0 or survivors < 0:
        return found
    live, whole = max(survivors + new_rows_passing(table.new, 0)[0], 1.0), conjunct_of(tested)
    shares, moved = _shares_of_new_rows(table, estimate, live), 0
    for i, predicate in enumerate(tested):
        moved |= predicate.mask if shares[i] != _UNMOVED else 0
    given = min(max(_rows_of_whole(table, estimate, shares) / live, estimate.floor), 1.0)
    if not moved and not _differ(given, selectivity(estimate.factors, whole)):
        return found

    found.append(counted(whole, SOURCE_RECENT, given, 2 * tuning.count_weight))
    # At a distance of 0, a pair is a single predicate.
    for distance in range(len(tested) if len(tested) <= tuning.most_paired else 1):
        for i in range(len(tested) - distance):
            part = tested[i].mask | tested[i + distance].mask
            if part & moved and part != whole:
                share = _rows_now(table, estimate, shares, part, survivors) / live
                share = min(max(share, given), 1.0)
                found.append(counted(part, SOURCE_RECENT, share, tuning.count_weight))
    return found
