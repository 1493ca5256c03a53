"""Repairing the facts on a few predicates, and combining them."""

from __future__ import annotations

from pg_quotsel.checks import DEFAULT_LIMIT
from pg_quotsel.estimator.repairs import NO_REPAIR, Repairs
from pg_quotsel.solvers.arguments import Facts
from pg_quotsel.solvers.fit import run_fit

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from pg_quotsel.estimator.facts import Fact

# Each predicate's error is multiplied into the estimate, so the fit is finer than the repair.
_FIT_RULE = 1e-4, DEFAULT_LIMIT
# If the fit is within this quotient of every fact, so is a consistent set of them.
_CONSISTENT = 1.1
# A fact this soft gives way in the fit even when nothing contradicts it.
_SOFT = 50.0


def _leaders(facts: Sequence[Fact], conjuncts: Sequence[int]) -> dict[int, Fact]:
    """Return the most trusted fact on each conjunct, and have the others follow it."""
    leaders: dict[int, Fact] = {}
    followers = []
    for fact, conjunct in zip(facts, conjuncts, strict=True):
        if conjunct not in leaders:
            leaders[conjunct] = fact
        elif fact.trust > leaders[conjunct].trust:
            followers.append((leaders[conjunct], conjunct))
            leaders[conjunct] = fact
        else:
            followers.append((fact, conjunct))

    for fact, conjunct in followers:
        fact.leader = leader = leaders[conjunct]
        fact.repaired = leader.given
    return leaders


def _is_reproduced(leaders: dict[int, Fact], table: Sequence[float], floor: float) -> bool:
    for conjunct, fact in leaders.items():
        fitted, given = table[conjunct], fact.given
        is_off = fitted > given * _CONSISTENT + floor or given > fitted * _CONSISTENT + floor
        if is_off and fact.fit_weight > _SOFT:
            return False
    return True


def reconcile(
    predicates: int,
    facts: Sequence[Fact],
    conjuncts: Sequence[int],
    repairs: Repairs,
    floor: float,
    prior: Sequence[float] | None = None,
) -> Sequence[float]:
    """Return the selectivity of every conjunct, and set each fact's `repaired`.

    `conjuncts` are the facts' own, renumbered to the first `predicates` bits. Differences below
    `floor` are too small to be contradictions.
    """

    def fit(masks: Sequence[int], chosen: Sequence[Fact]) -> Sequence[float]:
        # The fit stays soft: a repair empties atoms, and the wanted one may be among them.
        soft = Facts(masks, [f.repaired for f in chosen], [f.fit_weight for f in chosen])
        return run_fit(predicates, soft, prior, _FIT_RULE).selectivities  # type: ignore[return-value]

    if repairs.method == NO_REPAIR:
        return fit(conjuncts, facts)

    leaders = _leaders(facts, conjuncts)
    masks, leading = list(leaders), list(leaders.values())
    # With these weights, consistent leaders are the optimum of Q1, and the solver can be skipped.
    if repairs.method == "q1" or len(leaders) == len(facts):
        table = fit(masks, leading)
        if _is_reproduced(leaders, table, floor):
            return table

    given, weights = [fact.given for fact in facts], [fact.weight() for fact in facts]
    for fact, value in zip(facts, repairs.run(conjuncts, given, weights), strict=True):
        fact.repaired = min(max(value, min(fact.given, floor)), 1.0)
    return fit(masks, leading)
