"""The one argument of every repair kernel. The planning path imports this module."""

from pg_quotsel.kernels.record import Floats, Integers, Record


class Request(Record):
    """The facts, the stopping rule, what to minimise and where to put it."""

    conjuncts: Integers
    selectivities: Floats
    weights: Floats  # or null
    count: int
    tolerance: float
    limit: int  # of the iterations, or negative for the algorithm's own
    repaired: Floats
    norm: int
    # Unless both are null, these receive the solution, and if `warm` is set PDHGMp starts there.
    atoms: Floats  # over the predicates that the facts mention
    multipliers: Floats
    warm: int
    # The norm LOSS is the sum of the facts' losses, plus `sign` times the selectivity of `target`.
    family: int
    alpha: float  # the order of a power
    target: int
    sign: float
    gap_scale: float  # with a target, the selectivity to which the gap is relative, and otherwise 0


# In place of a norm.
NO_REPAIR = -1
USED_PDHGMP, USED_INTERIOR_POINT = 1, 2


class Solvers(Record):
    """The solvers as compiled code finds them, and how it is to repair."""

    # The addresses of entry points, and of `library.WATCH`.
    fit_entropy: int
    repair_by_pdhgmp: int
    repair_by_interior_point: int
    minimise_loss: int
    watch: int
    # As in `Request`.
    norm: int
    family: int
    alpha: float
    # Which algorithms may run, of which PDHGMp goes first, and which have.
    may_use_pdhgmp: int
    may_use_interior_point: int
    used: int  # USED_PDHGMP | USED_INTERIOR_POINT
