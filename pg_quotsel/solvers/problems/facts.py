"""Checking facts, and arranging them by distinct conjunct as every solver wants them."""

from typing import NamedTuple

from pg_quotsel.kernels.algebra.transforms import subset_sums, superset_sums
from pg_quotsel.kernels.codes import (
    BAD_CONJUNCT,
    BAD_SELECTIVITY,
    BAD_WEIGHT,
    DETAIL,
    MAX_NEWTON_CONJUNCTS,
)
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import address_of, fill


class Facts(NamedTuple):
    """Facts as the caller gave them. `weights` may be null."""

    conjuncts: Pointer
    selectivities: Pointer
    weights: Pointer
    length: int


@kernel
def weight_of(facts: Facts, k: int) -> float:
    """Return a fact's weight, which is 1 by default."""
    return float(facts.weights[k]) if address_of(facts.weights) != 0 else 1.0


@kernel
def check_facts(facts: Facts, highest_conjunct: int, report: Pointer) -> int:
    """Return 0, or the code of the first fault with its index in the report."""
    for k in range(facts.length):
        report[DETAIL] = k
        if not 0 <= facts.conjuncts[k] <= highest_conjunct:
            return BAD_CONJUNCT
        if not 0.0 <= facts.selectivities[k] <= 1.0:
            return BAD_SELECTIVITY
        if not 1e-30 <= weight_of(facts, k) <= 1e30:
            return BAD_WEIGHT
    return 0


@kernel
def mark_excluded_atoms(facts: Facts, excluded: Pointer, scratch: Pointer, size: int) -> None:
    """Make `excluded` positive on the atoms that a zero selectivity empties, and 0 elsewhere.

    A zero is overruled by a positive fact on the same conjunct or on one that contains it: no
    finite quotient reconciles the two, and rows that were seen outrank rows that were not.
    """
    fill(excluded, size, 0.0)
    zeros = 0
    for k in range(facts.length):
        zeros += facts.selectivities[k] == 0.0
    if zeros == 0:
        return
    fill(scratch, size, 0.0)
    scratch[0] = 1.0
    for k in range(facts.length):
        scratch[facts.conjuncts[k]] += facts.selectivities[k]
    superset_sums(scratch, size)
    for k in range(facts.length):
        if scratch[facts.conjuncts[k]] == 0.0:
            excluded[facts.conjuncts[k]] = 1.0
    subset_sums(excluded, size)


@kernel
def assign_rows(facts: Facts, row_of: Pointer, masks: Pointer, scratch: Pointer) -> int:
    """List the distinct conjuncts of the positive facts in `masks`, and return their number.

    Row 0 is conjunct 0, the total mass. A fact that says nothing to a solver, because it is zero
    or is about conjunct 0, gets row 0. `scratch` has an entry for each atom.
    """
    for k in range(facts.length):
        scratch[facts.conjuncts[k]] = 0.0
    masks[0] = 0
    rows = 1
    for k in range(facts.length):
        mask = facts.conjuncts[k]
        row_of[k] = 0
        if mask != 0 and facts.selectivities[k] > 0.0:
            if scratch[mask] == 0.0:
                scratch[mask] = rows
                masks[rows] = mask
                rows += 1
            row_of[k] = int(scratch[mask])
    return rows


@kernel
def too_many_for_newton(rows: int, report: Pointer) -> bool:
    """Whether the rows exceed a Newton method's limit. If so, report the number of conjuncts."""
    if rows - 1 <= MAX_NEWTON_CONJUNCTS:
        return False
    report[DETAIL] = rows - 1
    return True
