"""What one source says about one conjunct."""

from __future__ import annotations

import math


class Fact:
    """A selectivity, with how far to believe it.

    `trust` is the number of rows in a sample that would be as good. Among facts on one conjunct,
    the most trusted is the others' `leader`. `fit_weight` is its weight against independence in the
    soft fit.
    """

    __slots__ = ("conjunct", "fit_weight", "given", "leader", "repaired", "source", "trust")

    def __init__(self, conjunct: int, source: str, given: float, trust: float, fit_weight: float):
        self.conjunct = conjunct
        self.source = source
        self.given = self.repaired = given
        self.trust = trust
        self.fit_weight = fit_weight
        self.leader: Fact | None = None

    def own_weight(self) -> float:
        """Return one over the relative error of a count in a sample of that size."""
        return 1.0 + math.sqrt(self.trust * self.given)

    def weight(self) -> float:
        """Return its weight against other facts in the repair.

        A quotient grows without bound, so a tiny selectivity would win against any large one. But
        a fact that its leader refutes by a factor q has shown an error of q, and gets weight 1/q.
        """
        if self.leader is None:
            return self.own_weight()
        quotient = self.given / self.leader.given
        weight = min(self.own_weight(), self.leader.own_weight() / 4)
        return weight * min(quotient, 1 / quotient)


def aged(trust: float, lag: float) -> float:
    """Return the trust that is left once a share `lag` of the rows has been rewritten."""
    return 1 / (1 / trust + lag * lag)
