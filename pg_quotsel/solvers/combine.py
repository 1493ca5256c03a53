"""A repair and then a fit, which give the selectivity of any conjunct."""

from __future__ import annotations

from pg_quotsel.checks import DEFAULT_LIMIT, DEFAULT_TOLERANCE, one_of, whole_number
from pg_quotsel.errors import InvalidInput
from pg_quotsel.solvers.arguments import Facts, predicate_count
from pg_quotsel.solvers.cpu_repair import repair_on_cpu
from pg_quotsel.solvers.fit import fit
from pg_quotsel.solvers.methods import AUTO, METHODS, NONE_NEEDED, algorithm_for
from pg_quotsel.solvers.results import Combination

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from pg_quotsel.solvers.arguments import Conjuncts, Numbers

# The least weights of repaired facts against independence. More holds the answer closer to them,
# and closer to the atoms that the repair emptied. A single predicate is seldom far wrong.
_SINGLE_WEIGHT = 1000.0
_JOINT_WEIGHT = 30.0
# Finer than the answer needs, so that a target which is no fact has six digits too.
_EXACT_TOLERANCE = 1e-9


def _renumber(conjuncts: Sequence[int]) -> tuple[int, list[int]]:
    """Return how many predicates the conjuncts mention, and the conjuncts over only those."""
    used = 0
    for conjunct in conjuncts:
        used |= conjunct
    bits = [bit for bit in range(used.bit_length()) if used >> bit & 1]
    if predicate_count(len(bits)) == used.bit_length():
        return len(bits), list(conjuncts)
    return len(bits), [sum((c >> bit & 1) << i for i, bit in enumerate(bits)) for c in conjuncts]


def combine(
    conjuncts: Conjuncts,
    selectivities: Numbers,
    target: int,
    method: str = "q1",
    algorithm: str = AUTO,
) -> Combination:
    """Repair the facts, and return the maximum-entropy selectivity of the conjunct `target`.

    Consistent facts are fitted exactly. A repair empties some atoms, and an exact fit would then
    call the target impossible on the strength of facts known to be wrong. So the further the facts
    moved, the softer the fit holds them. A target that is itself a fact gets its repaired value.
    """
    facts, chosen = Facts(conjuncts, selectivities), one_of(METHODS, method, "method")
    target, algorithm = whole_number(target, "target"), algorithm_for(chosen, algorithm)
    for conjunct in facts.conjuncts:
        if conjunct < 0:
            raise InvalidInput(f"conjunct {conjunct} is negative")
    predicates, (*masks, wanted) = _renumber([*facts.conjuncts, target])
    exact = fit(predicates, masks, facts.selectivities, tolerance=_EXACT_TOLERANCE)
    if exact.gap <= DEFAULT_TOLERANCE:
        value = exact.selectivities[wanted]
        return Combination(value, "converged", exact.gap, exact.iterations, NONE_NEEDED)

    repaired = repair_on_cpu(facts, chosen, algorithm, (DEFAULT_TOLERANCE, DEFAULT_LIMIT))
    values = [min(max(value, 0.0), 1.0) for value in repaired.repaired]
    if wanted in masks:
        value = values[masks.index(wanted)]
        return Combination(
            value, repaired.status, repaired.gap, repaired.iterations, repaired.algorithm
        )
    changes = zip(masks, facts.selectivities, values, strict=True)
    moved = max((abs(b - y) / min(b, y) for m, b, y in changes if m and b and y), default=0.0)
    extra_weight = 1.0 / max(moved, DEFAULT_TOLERANCE)
    weights = [extra_weight + (_JOINT_WEIGHT if m & (m - 1) else _SINGLE_WEIGHT) for m in masks]
    fitted = fit(predicates, masks, values, weights)
    return Combination(
        fitted.selectivities[wanted],
        fitted.status if repaired.status == "converged" else repaired.status,
        max(repaired.gap, fitted.gap),
        repaired.iterations + fitted.iterations,
        repaired.algorithm,
    )
