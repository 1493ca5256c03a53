"""Repair and combination on Python sequences, with no NumPy. Bit i of a conjunct is predicate i."""

from __future__ import annotations

from array import array

from pg_quotsel.errors import InvalidInput
from pg_quotsel.kernels import codes
from pg_quotsel.native.arguments import (
    Facts,
    address,
    pack,
    predicate_count,
    stopping_rule,
    whole_number,
)
from pg_quotsel.native.library import WATCH, kernel
from pg_quotsel.native.losses import LOSS_METHODS
from pg_quotsel.native.results import Combination, Fit, Repair

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    # A method takes the facts, the tolerance and the iteration limit (negative for its default).
    Method = Callable[[Facts, float, int], Repair]

DEFAULT_TOLERANCE = 1e-6

_ZERO = array("d", [0.0])
# How firmly `combine` holds repaired facts, at the least.
_SINGLE_WEIGHT = 1000.0
_JOINT_WEIGHT = 30.0
_EXACT_TOLERANCE = 1e-9


def run_repair(
    facts: Facts,
    norm: int,
    algorithm: int,
    rule: tuple[float, int],
    solution: tuple[int | None, int | None, bool] = (None, None, False),
) -> tuple[Repair, float]:
    """Return a repair and its objective, under weights scaled to a largest of 1.

    `solution` has the addresses for the atoms and the multipliers, and whether to start from them.
    """
    repaired, report = _ZERO * len(facts.conjuncts), _ZERO * codes.REPORT_LENGTH
    status = kernel("repair_quotients")(
        *facts.pointers(), norm, algorithm, *rule,
        address(repaired), *solution, address(report), WATCH,
    )  # fmt: skip
    if status < 0:
        raise facts.refusal(status, report)
    iterations = int(report[codes.ITERATIONS])
    result = Repair(repaired, codes.STATUS_NAMES[status], report[codes.GAP], iterations)
    return result, report[codes.OBJECTIVE]


def _quotient_method(norm: int) -> Method:
    return lambda facts, tolerance, limit: run_repair(facts, norm, codes.AUTO, (tolerance, limit))[
        0
    ]


METHODS: dict[str, Method] = {
    "q1": _quotient_method(codes.Q1),
    "qinf": _quotient_method(codes.QINF),
    **LOSS_METHODS,
}


def _method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InvalidInput(f"unknown method {name!r}: use one of {', '.join(METHODS)}")
    return METHODS[name]


def repair(
    conjuncts: Sequence[int],
    selectivities: Sequence[float],
    weights: Sequence[float] | None = None,
    method: str = "q1",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> Repair:
    """Return the consistent selectivities nearest to the given ones, whatever the status.

    Each repetition of a conjunct is a fact of its own. Conjunct 0 is always repaired to 1. A zero
    is kept exactly, unless a positive fact on the same conjunct or a larger one overrules it.
    """
    facts = Facts(conjuncts, selectivities, weights)
    return _method(method)(facts, *stopping_rule(tolerance, max_iterations))


def run_fit(
    predicates: int,
    facts: Facts,
    prior: Sequence[float] | None,
    rule: tuple[float, int],
    solution: tuple[int | None, int | None] = (None, None),
) -> Fit:
    """Fit packed facts. `solution` has the addresses for the atoms and the multipliers."""
    predicates = predicate_count(predicates)
    masses = None if prior is None else pack("d", prior, "prior mass")
    if masses is not None and len(masses) != 1 << predicates:
        raise InvalidInput(f"the prior has {len(masses)} masses for {1 << predicates} atoms")
    result, report = _ZERO * (1 << predicates), _ZERO * codes.REPORT_LENGTH
    status = kernel("fit_entropy")(
        *facts.pointers(), predicates, address(masses), *rule,
        address(result), *solution, address(report), WATCH,
    )  # fmt: skip
    if status == codes.BAD_PRIOR and masses is not None:
        mass = masses[int(report[codes.DETAIL])]
        raise InvalidInput(f"prior mass {mass!r} is not in [0, 1e300]")
    if status == codes.EMPTY_PRIOR:
        raise InvalidInput("the prior has no mass on any atom that the facts allow")
    if status < 0:
        raise facts.refusal(status, report)
    if status == codes.STALLED and facts.weights is None:
        # Facts that no repair can bring within the tolerance are certainly infeasible.
        nearest, worst = run_repair(facts, codes.QINF, codes.AUTO, (max(0.1 * rule[0], 1e-7), -1))
        if worst / (1.0 + nearest.gap) > 1.0 + rule[0]:
            status = codes.INFEASIBLE
    return Fit(result, codes.STATUS_NAMES[status], report[codes.GAP], int(report[codes.ITERATIONS]))


def fit(
    predicates: int,
    conjuncts: Sequence[int],
    selectivities: Sequence[float],
    weights: Sequence[float] | None = None,
    prior: Sequence[float] | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> Fit:
    """Return the selectivity of every conjunct under the distribution of maximum entropy.

    With no weights the facts hold exactly, or the status says that they cannot. With weights this
    minimises KL(x | prior) + sum of w KL((Ax)_k | b_k), so facts may disagree. The prior gives each
    atom a mass, and is by default independence under the facts on single predicates.
    """
    facts = Facts(conjuncts, selectivities, weights)
    return run_fit(predicates, facts, prior, stopping_rule(tolerance, max_iterations))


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
    conjuncts: Sequence[int], selectivities: Sequence[float], target: int, method: str = "q1"
) -> Combination:
    """Repair the facts, and return the maximum-entropy selectivity of the conjunct `target`.

    Consistent facts are fitted exactly. A repair empties some atoms, and an exact fit would then
    call the target impossible on the strength of facts known to be wrong. So the further the facts
    moved, the softer the fit holds them. A target that is itself a fact gets its repaired value.
    """
    facts, solve = Facts(conjuncts, selectivities), _method(method)
    target = whole_number(target, "target")
    for conjunct in facts.conjuncts:
        if conjunct < 0:
            raise InvalidInput(f"conjunct {conjunct} is negative")
    predicates, (*masks, wanted) = _renumber([*facts.conjuncts, target])
    exact = fit(predicates, masks, facts.selectivities, tolerance=_EXACT_TOLERANCE)
    if exact.gap <= DEFAULT_TOLERANCE:
        return Combination(exact.selectivities[wanted], "converged", exact.gap, exact.iterations)

    repaired = solve(facts, DEFAULT_TOLERANCE, -1)
    values = [min(max(value, 0.0), 1.0) for value in repaired.repaired]
    if wanted in masks:
        value = values[masks.index(wanted)]
        return Combination(value, repaired.status, repaired.gap, repaired.iterations)
    changes = zip(masks, facts.selectivities, values, strict=True)
    moved = max((abs(b - y) / min(b, y) for m, b, y in changes if m and b and y), default=0.0)
    firmness = 1.0 / max(moved, DEFAULT_TOLERANCE)
    weights = [firmness + (_JOINT_WEIGHT if m & (m - 1) else _SINGLE_WEIGHT) for m in masks]
    fitted = fit(predicates, masks, values, weights)
    return Combination(
        fitted.selectivities[wanted],
        fitted.status if repaired.status == "converged" else repaired.status,
        max(repaired.gap, fitted.gap),
        repaired.iterations + fitted.iterations,
    )
