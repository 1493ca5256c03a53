"""Making an estimate agree with counts of some of its conjuncts.

A count says that the other sources are wrong about its rows, but not how those rows differ
otherwise. So their estimate becomes the prior, and moves as little as the counts allow.
"""

from __future__ import annotations

from pg_quotsel.estimator.catalog import floor_of
from pg_quotsel.estimator.factors import index_in, selectivity, unions
from pg_quotsel.estimator.facts import Fact
from pg_quotsel.estimator.reconcile import reconcile

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.messages import Scan
    from pg_quotsel.estimator.repairs import Repairs

# Each one more doubles the atoms, which are listed in Python.
_MAX_BLOCKS = 8
_FIT_WEIGHT = 1e6
# Keeps every atom of the prior possible.
_INDEPENDENT_SHARE = 1e-6


class Count(Fact):
    """A fact whose rows were counted, so that a rare conjunct is as certain as a common one."""

    __slots__ = ()

    def __init__(self, conjunct: int, source: str, given: float, weight: float) -> None:
        super().__init__(conjunct, source, given, weight, _FIT_WEIGHT)

    def own_weight(self) -> float:
        return self.trust


def _prior(table: list[float], count: int) -> list[float]:
    """Return the atoms' masses, given the selectivity of every conjunct."""
    atoms, independent = list(table), [1.0]
    for bit in (1 << i for i in range(count)):
        single = min(table[bit], 1 - _INDEPENDENT_SHARE)
        independent = [m * (1 - single) for m in independent] + [m * single for m in independent]
        for atom in range(len(atoms)):
            if not atom & bit:
                atoms[atom] -= atoms[atom | bit]
    return [
        max(mass, 0.0) + _INDEPENDENT_SHARE * alone
        for mass, alone in zip(atoms, independent, strict=True)
    ]


def impose(
    scan: Scan, counts: list[Fact], factors: list[Factor], facts: list[Fact], repairs: Repairs
) -> None:
    """Add a factor that makes the estimate agree with the counts, or with the first that fit."""
    blocks, kept = [scan.whole], []
    for count in counts:
        conjunct = count.conjunct
        finer = [part for block in blocks for part in (block & conjunct, block & ~conjunct) if part]
        if len(finer) <= _MAX_BLOCKS:
            blocks = finer
            kept.append(count)
    if not kept:
        return

    before = [selectivity(factors, conjunct) for conjunct in unions(blocks)]
    conjuncts = [index_in(blocks, count.conjunct) for count in kept]
    prior = _prior(before, len(blocks))
    after = reconcile(len(blocks), kept, conjuncts, repairs, floor_of(scan), prior)
    factors.append((blocks, [new / old for new, old in zip(after, before, strict=True)]))

    for fact in facts:
        if index_in(blocks, fact.conjunct):
            fact.repaired = selectivity(factors, fact.conjunct)
    facts += kept
