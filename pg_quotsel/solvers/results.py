"""What the solvers return. These are plain classes because dataclasses is slow to import."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.solvers.arguments import Numbers


class Outcome:
    """How a solve ended: "converged", "iteration_limit", "stalled" or "infeasible"."""

    def __init__(self, status: str, gap: float, iterations: int) -> None:
        self.status = status
        self.gap = gap
        self.iterations = iterations

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


class Repair(Outcome):
    """A consistent selectivity for each fact, with an objective within 1 + gap of the best.

    `algorithm` found it: "pdhgmp", "interior_point" or "none (consistent)".
    """

    def __init__(
        self, repaired: Numbers, status: str, gap: float, iterations: int, algorithm: str
    ) -> None:
        self.repaired = repaired
        super().__init__(status, gap, iterations)
        self.algorithm = algorithm


class Fit(Outcome):
    """The selectivity of every conjunct, indexed by its mask."""

    def __init__(self, selectivities: Numbers, status: str, gap: float, iterations: int) -> None:
        self.selectivities = selectivities
        super().__init__(status, gap, iterations)


class Combination(Outcome):
    """The selectivity of one conjunct, with the worse status and gap of the repair and the fit."""

    def __init__(
        self, selectivity: float, status: str, gap: float, iterations: int, algorithm: str
    ) -> None:
        self.selectivity = selectivity
        super().__init__(status, gap, iterations)
        self.algorithm = algorithm
