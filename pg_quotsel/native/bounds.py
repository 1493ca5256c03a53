"""The least and the greatest selectivity that repaired facts allow, with no NumPy.

Each is a linear programme over the atoms. Repaired facts usually leave it no interior, so they
enter as an l1 penalty. The answer is the dual bound, which holds for any penalty and however early
the solve ends. The penalty grows until the distribution found meets the facts.
"""

from __future__ import annotations

from pg_quotsel.errors import TooLarge
from pg_quotsel.kernels import codes
from pg_quotsel.native.arguments import Facts, predicate_count, stopping_rule, whole_number
from pg_quotsel.native.losses import minimise_loss
from pg_quotsel.native.results import Outcome, Repair
from pg_quotsel.native.solve import DEFAULT_TOLERANCE, repair

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

_BARELY_MOVED = 1e-3
_PENALTIES = (8.0, 512.0, 32768.0)
# Rounding error in the facts, times the penalty, hides gaps much below the tolerance of this.
_SMALLEST_YARDSTICK = 1e-4


class Bounds(Outcome):
    """An interval that holds a conjunct's selectivity under every distribution that fits."""

    def __init__(
        self, lower: float, upper: float, status: str, gap: float, iterations: int
    ) -> None:
        self.lower = lower
        self.upper = upper
        super().__init__(status, gap, iterations)


def _repair(facts: Facts, method: str, tolerance: float, limit: int | None) -> Repair:
    """Repair the facts, and again more finely if the tolerance may be all that moved them."""
    problem = facts.conjuncts, facts.selectivities, facts.weights, method
    coarse = repair(*problem, tolerance, limit)
    changes = zip(facts.conjuncts, facts.selectivities, coarse.repaired, strict=True)
    if any(conjunct and abs(y - b) > _BARELY_MOVED * b for conjunct, b, y in changes):
        return coarse
    fine = repair(*problem, tolerance * _BARELY_MOVED, limit)
    fine.status = "converged" if fine.gap <= tolerance else fine.status
    return fine if fine.gap < coarse.gap else coarse


def _extreme(
    known: dict[int, float], goal: tuple[int, float, float], rule: tuple[float, int]
) -> tuple[float, Outcome]:
    """Return a lower bound on the goal's signed selectivity, and how the search for it ended."""
    _, _, yardstick = goal
    iterations, bound = 0, -1.0
    for penalty in _PENALTIES:
        facts = Facts(list(known), list(known.values()), [penalty] * len(known))
        result, report = minimise_loss(facts, "l1", rule, goal)
        iterations += result.iterations
        bound = max(bound, report[codes.OBJECTIVE])
        violation = report[codes.RESIDUAL] / yardstick
        if result.status != "converged" or violation <= 10.0 * rule[0]:
            return bound, Outcome(result.status, result.gap, iterations)
    return bound, Outcome("stalled", violation, iterations)


def bounds(
    conjuncts: Sequence[int],
    selectivities: Sequence[float],
    target: int,
    weights: Sequence[float] | None = None,
    method: str = "q1",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> Bounds:
    """Repair the facts, and return the range of selectivities that they leave to `target`.

    The gap says how much wider than necessary each end may be, relative to the rarest fact that
    the target implies. The status is the worst of the repair's and the two searches'.
    """
    target, rule = whole_number(target, "target"), stopping_rule(tolerance, max_iterations)
    facts = Facts(conjuncts, selectivities, weights)
    distinct, used = set(facts.conjuncts), target
    if len(distinct) > codes.MAX_NEWTON_CONJUNCTS:
        limit = codes.MAX_NEWTON_CONJUNCTS
        raise TooLarge(f"{len(distinct)} distinct conjuncts are too many: the limit is {limit}")
    for conjunct in distinct:
        used |= max(conjunct, 0)
    predicate_count(used.bit_count())
    repaired = _repair(facts, method, rule[0], max_iterations)
    known = dict(zip(facts.conjuncts, repaired.repaired, strict=True))
    known = {conjunct: min(selectivity, 1.0) for conjunct, selectivity in known.items()} | {0: 1.0}
    lower = max((s for conjunct, s in known.items() if conjunct & target == target), default=0.0)
    upper = min(s for conjunct, s in known.items() if conjunct & target == conjunct)
    outcomes: list[Outcome] = [repaired]
    if lower < upper:
        yardstick = max(upper, _SMALLEST_YARDSTICK)
        least, below = _extreme(known, (target, 1.0, yardstick), rule)
        negated_greatest, above = _extreme(known, (target, -1.0, yardstick), rule)
        lower, upper = max(lower, least), min(upper, -negated_greatest)
        outcomes += below, above
    return Bounds(
        min(lower, upper),
        upper,
        next((each.status for each in outcomes if each.status != "converged"), "converged"),
        max(each.gap for each in outcomes),
        sum(each.iterations for each in outcomes),
    )
