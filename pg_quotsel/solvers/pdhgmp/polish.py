"""Corrections through the facts' own atoms, which give the start and finish each epoch's point.

An own atom counts towards its fact and those on smaller conjuncts, and towards no other. So A is
triangular on these atoms, and can be solved by substitution, one size of conjunct at a time.
"""

from pg_quotsel.kernels import codes
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.lanes import (
    WIDTH,
    absolute,
    if_less,
    load,
    maximum,
    minimum,
    store,
)
from pg_quotsel.solvers.pdhgmp.products import multiply, price
from pg_quotsel.solvers.pdhgmp.state import State

# A fact that is met can exceed its target by this much through rounding.
_ROUNDING = 1e-9


@kernel
def meet_targets(s: State, x: Pointer, u: Pointer) -> None:
    """Bring u = Ax / b to the targets, as far as the own atoms in x can without going negative."""
    duals, facts = s.duals, s.problem.facts + 1
    for size in range(codes.MAX_PREDICATES, -1, -1):
        if s.scalars.sizes >> size & 1:
            for k in range(0, facts, WIDTH):
                wanted = (load(duals.target, k) - load(u, k)) / load(duals.scale, k)
                other = absolute(load(duals.size, k) - size)
                change = if_less(0.0, other, 0.0, maximum(0.0 - load(x, k), wanted))
                store(duals.scratch, k, change)
                store(x, k, load(x, k) + change)
            multiply(s, duals.sums, duals.scratch, facts)
            for k in range(0, facts, WIDTH):
                store(u, k, load(u, k) + load(duals.sums, k) * load(duals.scale, k))


@kernel
def guess_multipliers(s: State) -> None:
    """Charge each fact that u exceeds, and make each own atom that has mass cost nothing."""
    duals, facts = s.duals, s.problem.facts + 1
    share = 1.0 if s.problem.norm == codes.Q1 else 1.0 / facts
    for k in range(0, facts, WIDTH):
        charge = share * minimum(load(duals.weight, k), 1.0)
        store(duals.p, k, if_less(1.0 + _ROUNDING, load(duals.u, k), charge, 0.0))
    for size in range(1, codes.MAX_PREDICATES + 1):
        if s.scalars.sizes >> size & 1:
            for k in range(0, facts, WIDTH):
                store(duals.scratch, k, load(duals.p, k) * load(duals.scale, k))
            price(s, duals.sums, duals.scratch, facts)
            for k in range(0, facts, WIDTH):
                relief = load(duals.sums, k) / load(duals.scale, k)
                relief = if_less(0.0, absolute(load(duals.size, k) - size), 0.0, relief)
                store(duals.p, k, load(duals.p, k) - if_less(0.0, load(s.members.x, k), relief, 0))
