"""What one source says about one conjunct."""

from __future__ import annotations


class Fact:
    """A selectivity, with how far to believe it.

    `trust` is the number of rows in a sample that would be as good. Among facts on one conjunct,
    the most trusted leads. `firmness` is its weight against independence in the soft fit, and
    `weight` its weight against other facts in the repair.
    """

    __slots__ = ("conjunct", "firmness", "given", "repaired", "source", "trust", "weight")

    def __init__(self, conjunct: int, source: str, given: float, trust: float, firmness: float):
        self.conjunct = conjunct
        self.source = source
        self.given = self.repaired = given
        self.trust = trust
        self.firmness = firmness
        # One over the relative error of a count in a sample of that size.
        self.weight: float = 1.0 + (trust * given) ** 0.5


def aged(trust: float, lag: float) -> float:
    """Return the trust that is left once a share `lag` of the rows has been rewritten."""
    return 1 / (1 / trust + lag * lag)
