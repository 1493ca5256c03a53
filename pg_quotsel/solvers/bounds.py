"""The least and the greatest selectivity that repaired facts allow, with no NumPy.

Each is a linear programme over the atoms. Repaired facts usually leave it no interior, so they
enter as an l1 penalty. The answer is the dual bound, which holds for any penalty and however early
the solve ends. The penalty grows until the distribution found meets the facts.
"""

from __future__ import annotations

from pg_quotsel.checks import DEFAULT_TOLERANCE, one_of, stopping_rule, whole_number
from pg_quotsel.kernels import codes
from pg_quotsel.solvers.arguments import Facts, predicate_count, too_many_conjuncts
from pg_quotsel.solvers.cpu_repair import minimise_loss, repair_on_cpu
from pg_quotsel.solvers.methods import AUTO, METHODS, Method
from pg_quotsel.solvers.results import Outcome, Repair

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.solvers.arguments import Conjuncts, Numbers

# A repair that moves no fact by more than this share is repeated at this share of the tolerance.
_BARELY_MOVED = 1e-3
# The first penalty suffices unless the facts leave a sliver, and a larger one costs accuracy.
_PENALTIES = (8.0, 512.0, 32768.0)
# Rounding error in the facts, times the penalty, hides gaps much below the tolerance of this.
_SMALLEST_GAP_SCALE = 1e-4


class Bounds(Outcome):
    """An interval that holds a conjunct's selectivity under every distribution that fits."""

    def __init__(
        self, lower: float, upper: float, status: str, gap: float, iterations: int
    ) -> None:
        self.lower = lower
        self.upper = upper
        super().__init__(status, gap, iterations)


def _repair(facts: Facts, method: Method, tolerance: float, limit: int) -> Repair:
    """Repair the facts, and again more finely if the tolerance may be all that moved them."""
    coarse = repair_on_cpu(facts, method, AUTO, (tolerance, limit))
    changes = zip(facts.conjuncts, facts.selectivities, coarse.repaired, strict=True)
    if any(conjunct and abs(y - b) > _BARELY_MOVED * b for conjunct, b, y in changes):
        return coarse
    fine = repair_on_cpu(facts, method, AUTO, (tolerance * _BARELY_MOVED, limit))
    fine.status = "converged" if fine.gap <= tolerance else fine.status
    return fine if fine.gap < coarse.gap else coarse


def _extreme(
    known: dict[int, float], target: int, sign: float, gap_scale: float, rule: tuple[float, int]
) -> tuple[float, Outcome]:
    """Return a lower bound on the target's signed selectivity, and how the search for it ended."""
    iterations, bound = 0, -1.0
    for penalty in _PENALTIES:
        facts = Facts(list(known), list(known.values()), [penalty] * len(known))
        result, report = minimise_loss(facts, METHODS["l1"], rule, (target, sign, gap_scale))
        iterations += result.iterations
        bound = max(bound, report[codes.OBJECTIVE])
        violation = report[codes.RESIDUAL] / gap_scale
        if result.status != "converged" or violation <= 10.0 * rule[0]:
            return bound, Outcome(result.status, result.gap, iterations)
    return bound, Outcome("stalled", violation, iterations)


def bounds(
    conjuncts: Conjuncts,
    selectivities: Numbers,
    target: int,
    weights: Numbers | None = None,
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
    if facts.distinct() > codes.MAX_NEWTON_CONJUNCTS:
        raise too_many_conjuncts(facts.distinct())
    used = target
    for conjunct in facts.conjuncts:
        used |= max(conjunct, 0)
    predicate_count(used.bit_count())
    repaired = _repair(facts, one_of(METHODS, method, "method"), *rule)
    known = dict(zip(facts.conjuncts, repaired.repaired, strict=True))
    known = {conjunct: min(selectivity, 1.0) for conjunct, selectivity in known.items()} | {0: 1.0}
    lower = max((s for conjunct, s in known.items() if conjunct & target == target), default=0.0)
    upper = min(s for conjunct, s in known.items() if conjunct & target == conjunct)
    outcomes: list[Outcome] = [repaired]
    if lower < upper:
        gap_scale = max(upper, _SMALLEST_GAP_SCALE)
        least, below = _extreme(known, target, 1.0, gap_scale, rule)
        negated_greatest, above = _extreme(known, target, -1.0, gap_scale, rule)
        lower, upper = max(lower, least), min(upper, -negated_greatest)
        outcomes += below, above
    return Bounds(
        min(lower, upper),
        upper,
        next((each.status for each in outcomes if each.status != "converged"), "converged"),
        max(each.gap for each in outcomes),
        sum(each.iterations for each in outcomes),
    )
