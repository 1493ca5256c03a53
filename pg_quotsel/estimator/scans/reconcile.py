"""Repairing the facts on a few predicates, and combining them."""

from typing import NamedTuple

from pg_quotsel.estimator.common.facts import fact_at, weight_of
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.records import NO_REPAIR, Q1, Estimate, Work
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import call_address
from pg_quotsel.kernels.primitives.memory import fill, split, take_floats, take_integers

# Each predicate's error is multiplied into the estimate, so the fit is finer than the repair.
_FIT_TOLERANCE, _USUAL_LIMIT = 1e-4, -1
# If the fit is within this quotient of every fact, so is a consistent set of them.
_CONSISTENT = 1.1
# A fact this soft gives way in the fit even when nothing contradicts it.
_SOFT = 50.0


class Chosen(NamedTuple):
    """Some facts by their numbers, and their conjuncts, renumbered to the first few bits."""

    length: int
    numbers: Pointer
    conjuncts: Pointer


@kernel
def _find_leaders(estimate: Estimate, facts: Chosen, places: Pointer, leaders: Chosen) -> Chosen:
    """Return the most trusted fact on each conjunct, and have the others follow it.

    `places` has a zero for each conjunct.
    """
    count = 0
    for k in range(facts.length):
        conjunct, number = facts.conjuncts[k], facts.numbers[k]
        if places[conjunct] == 0.0:
            leaders.conjuncts[count], leaders.numbers[count] = conjunct, number
            count += 1
            places[conjunct] = count
        place = int(places[conjunct]) - 1
        if fact_at(estimate, number).trust > fact_at(estimate, leaders.numbers[place]).trust:
            leaders.numbers[place] = number

    for k in range(facts.length):
        leader = leaders.numbers[int(places[facts.conjuncts[k]]) - 1]
        if leader != facts.numbers[k]:
            fact = fact_at(estimate, facts.numbers[k])
            fact.leader, fact.repaired = leader, fact_at(estimate, leader).given
    return Chosen(count, leaders.numbers, leaders.conjuncts)


@kernel
def _fit(
    work: Work, estimate: Estimate, facts: Chosen, predicates: int, prior: int, scratch: Pointer,
    table: Pointer,
) -> None:  # fmt: skip
    """The fit stays soft: a repair empties atoms, and the wanted one may be among them."""
    given, weights, report = split(scratch, facts.length, 3)
    for k in range(facts.length):
        fact = fact_at(estimate, facts.numbers[k])
        given[k], weights[k] = fact.repaired, fact.fit_weight
    problem = facts.conjuncts, given, weights, facts.length, predicates, prior
    rest = _FIT_TOLERANCE, _USUAL_LIMIT, table, 0, 0, report, work.watch
    work.status = min(call_address(work.fit_entropy, problem + rest), 0)


@kernel
def _is_reproduced(estimate: Estimate, leaders: Chosen, table: Pointer) -> bool:
    """Differences below the floor are too small to be contradictions."""
    for k in range(leaders.length):
        fact, fitted = fact_at(estimate, leaders.numbers[k]), table[leaders.conjuncts[k]]
        is_off = max(fitted, fact.given) > min(fitted, fact.given) * _CONSISTENT + estimate.floor
        if is_off and fact.fit_weight > _SOFT:
            return False
    return True


@kernel
def _repair(work: Work, estimate: Estimate, facts: Chosen, scratch: Pointer) -> None:
    given, weights, repaired = split(scratch, facts.length, 3)
    for k in range(facts.length):
        fact = fact_at(estimate, facts.numbers[k])
        given[k], weights[k] = fact.given, weight_of(estimate, fact)
    problem = facts.conjuncts, given, weights, facts.length, repaired
    work.status = call_address(work.repair, problem)
    for k in range(0 if failed(work) else facts.length):
        least = min(given[k], estimate.floor)
        fact_at(estimate, facts.numbers[k]).repaired = min(max(repaired[k], least), 1.0)


@kernel
def reconcile(
    work: Work, estimate: Estimate, facts: Chosen, predicates: int, prior: int, table: Pointer
) -> None:
    """Write the selectivity of every conjunct, and set each fact's `repaired`.

    `prior` is the address of the atoms' masses, or 0 for independence.
    """
    numbers, conjuncts = split(take_integers(work.arena, 2 * facts.length), facts.length, 2)
    scratch = take_floats(work.arena, 3 * facts.length + codes.REPORT_LENGTH)
    if failed(work):
        return
    if work.method == NO_REPAIR:
        _fit(work, estimate, facts, predicates, prior, scratch, table)
        return

    fill(table, 1 << predicates, 0.0)
    leaders = _find_leaders(estimate, facts, table, Chosen(0, numbers, conjuncts))
    # With these weights, consistent leaders are the optimum of Q1, and the solver can be skipped.
    if work.method == Q1 or leaders.length == facts.length:
        _fit(work, estimate, leaders, predicates, prior, scratch, table)
        if failed(work) or _is_reproduced(estimate, leaders, table):
            return
    _repair(work, estimate, facts, scratch)
    if not failed(work):
        _fit(work, estimate, leaders, predicates, prior, scratch, table)
