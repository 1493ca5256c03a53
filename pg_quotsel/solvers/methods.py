"""The one list of repair methods, and of the algorithms that solve them."""

from __future__ import annotations

from pg_quotsel.checks import one_of
from pg_quotsel.errors import InvalidInput
from pg_quotsel.kernels import codes
from pg_quotsel.kernels.algebra import families

AUTO, PDHGMP, INTERIOR_POINT = "auto", "pdhgmp", "interior_point"
ALGORITHMS = {AUTO: AUTO, PDHGMP: PDHGMP, INTERIOR_POINT: INTERIOR_POINT}
_ALIASES = {"pdhg": PDHGMP}
# What a result has in place of an algorithm's name.
NONE_NEEDED = "none (consistent)"


class Method:
    """What a repair minimises: a `norm` of the quotients, or else a loss of a `family`.

    `alpha` is a power's order, and `matrix_loss` the class in `matrix.losses`, if there is one.
    """

    __slots__ = ("alpha", "family", "matrix_loss", "name", "norm")

    def __init__(
        self, name: str, *, norm: int | None = None, family: int | None = None,
        alpha: float = 1.0, matrix_loss: str | None = None,
    ) -> None:  # fmt: skip
        self.name = name
        self.norm = norm
        self.family = family
        self.alpha = alpha
        self.matrix_loss = matrix_loss


METHODS = {
    method.name: method
    for method in (
        Method("q1", norm=codes.Q1, matrix_loss="QuotientSum"),
        Method("qinf", norm=codes.QINF, matrix_loss="WorstQuotient"),
        Method("l1", family=families.ABSOLUTE, matrix_loss="AbsoluteError"),
        Method("l2", family=families.SQUARED, alpha=2.0, matrix_loss="SquaredError"),
        Method("kl", family=families.KULLBACK_LEIBLER),
        Method("jeffreys", family=families.JEFFREYS),
        Method("hellinger", family=families.POWER, alpha=0.5),
        Method("chi2", family=families.POWER, alpha=2.0),
        # The orders 2 and 1/2 would make these two repeat chi-square and Hellinger.
        Method("renyi", family=families.POWER, alpha=1.5),
        Method("ialpha", family=families.POWER, alpha=0.25),
    )
}
QUOTIENT_METHODS = {name: method for name, method in METHODS.items() if method.norm is not None}


def algorithm_for(method: Method, name: str) -> str:
    """Return an algorithm's own name, if it solves the method."""
    if not isinstance(name, str) or name not in ALGORITHMS:
        name = one_of(ALGORITHMS, _ALIASES.get(str(name), name), "algorithm")
    if name == PDHGMP and method.norm is None:
        solved = " and ".join(QUOTIENT_METHODS)
        raise InvalidInput(f"algorithm pdhgmp has the methods {solved}, not {method.name}")
    return name
