"""The maximum-entropy distribution under facts on masks, exact or soft."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pg_quotsel.arrays import Floats
from pg_quotsel.checks import DEFAULT_TOLERANCE, stopping_rule
from pg_quotsel.solvers.arguments import address, predicate_count
from pg_quotsel.solvers.fit import run_fit
from pg_quotsel.solvers.mask_facts import packed_facts, packed_floats, starting_vector


@dataclass(frozen=True, eq=False)
class EntropyFit:
    """The exact optimum for facts that are each within a factor exp(gap) of the given ones."""

    selectivities: Floats  # of every conjunct, indexed by its mask
    atoms: Floats
    multipliers: Floats  # by fact: that of its conjunct
    status: str
    gap: float
    iterations: int


def max_entropy(
    predicates: int,
    conjuncts: ArrayLike,
    selectivities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    prior: ArrayLike | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    start: EntropyFit | None = None,
) -> EntropyFit:
    """Minimise KL(x | prior) subject to Ax = b, or, given weights, plus sum(w KL(Ax | b)).

    The prior gives each atom a mass, and is by default independence under the facts on single
    predicates. `start` is an earlier result for the same conjuncts.
    """
    facts = packed_facts(conjuncts, selectivities, weights)
    atoms = np.empty(1 << predicate_count(predicates))
    multipliers = starting_vector(
        start.multipliers if start else None, len(facts.conjuncts), "facts"
    )
    result = run_fit(
        predicates,
        facts,
        None if prior is None else packed_floats(prior, "prior"),
        stopping_rule(tolerance, max_iterations),
        (atoms.ctypes.data, address(multipliers)),
    )
    return EntropyFit(
        np.asarray(result.selectivities),
        atoms,
        np.asarray(multipliers),
        result.status,
        result.gap,
        result.iterations,
    )
