"""The maximum-entropy fit to facts on conjuncts, with no NumPy."""

from __future__ import annotations

from pg_quotsel.checks import DEFAULT_LIMIT, DEFAULT_TOLERANCE, stopping_rule
from pg_quotsel.errors import InvalidInput
from pg_quotsel.kernels import codes
from pg_quotsel.native.library import WATCH, kernel
from pg_quotsel.solvers.arguments import Facts, address, like_input, pack, predicate_count, zeros
from pg_quotsel.solvers.cpu_repair import minimise_quotients
from pg_quotsel.solvers.methods import AUTO, METHODS
from pg_quotsel.solvers.results import Fit

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.solvers.arguments import Conjuncts, Numbers

# Below this, a repair may stall on rounding error.
_FINEST_REPAIR = 1e-7


def run_fit(
    predicates: int,
    facts: Facts,
    prior: Numbers | None,
    rule: tuple[float, int],
    solution: tuple[int | None, int | None] = (None, None),
) -> Fit:
    """Fit packed facts. `solution` has the addresses for the atoms and the multipliers."""
    predicates = predicate_count(predicates)
    masses = None if prior is None else pack("d", prior, "prior mass")
    if masses is not None and len(masses) != 1 << predicates:
        raise InvalidInput(f"the prior has {len(masses)} masses for {1 << predicates} atoms")
    result, report = zeros(1 << predicates), zeros(codes.REPORT_LENGTH)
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
        finer = max(0.1 * rule[0], _FINEST_REPAIR), DEFAULT_LIMIT
        nearest, worst = minimise_quotients(facts, METHODS["qinf"], AUTO, finer)
        if worst / (1.0 + nearest.gap) > 1.0 + rule[0]:
            status = codes.INFEASIBLE
    return Fit(result, codes.STATUS_NAMES[status], report[codes.GAP], int(report[codes.ITERATIONS]))


def fit(
    predicates: int,
    conjuncts: Conjuncts,
    selectivities: Numbers,
    weights: Numbers | None = None,
    prior: Numbers | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
) -> Fit:
    """Return the selectivity of every conjunct under the distribution of maximum entropy.

    With no weights the facts hold exactly, or the status says that they cannot. With weights this
    minimises KL(x | prior) + sum of w KL((Ax)_k | b_k), so facts may disagree. The prior gives each
    atom a mass, and is by default independence under the facts on single predicates.
    """
    facts = Facts(conjuncts, selectivities, weights)
    result = run_fit(predicates, facts, prior, stopping_rule(tolerance, max_iterations))
    result.selectivities = like_input(
        result.selectivities, conjuncts, selectivities, weights, prior
    )
    return result
