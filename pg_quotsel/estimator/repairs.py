"""How one request wants its facts repaired, and which algorithms that took."""

from __future__ import annotations

from pg_quotsel.solvers.arguments import Facts
from pg_quotsel.solvers.cpu_repair import repair_on_cpu
from pg_quotsel.solvers.methods import METHODS, NONE_NEEDED, PDHGMP

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

NO_REPAIR = "none"

# The planner needs two digits, soon. At the iteration limit, the facts are still consistent.
_RULE = 1e-2, 300


class Repairs:
    """The settings `method` and `algorithm`, and the algorithms that have run."""

    __slots__ = ("algorithm", "method", "ran")

    def __init__(self, method: str, algorithm: str = PDHGMP) -> None:
        self.method = method
        self.algorithm = algorithm
        self.ran: set[str] = set()

    def run(
        self, conjuncts: Sequence[int], given: Sequence[float], weights: Sequence[float]
    ) -> list[float]:
        """Return the repaired selectivities."""
        facts = Facts(conjuncts, given, weights)
        result = repair_on_cpu(facts, METHODS[self.method], self.algorithm, _RULE)
        self.ran.add(result.algorithm)
        return list(result.repaired)

    def describe(self) -> str:
        """Name the algorithms that have run, or return nothing if repairs are turned off."""
        if self.method == NO_REPAIR:
            return ""
        return ", ".join(sorted(self.ran - {NONE_NEEDED})) or NONE_NEEDED
