"""Bringing declared and learnt counts into an estimate.

A count says that the other sources are wrong about its rows, but not how those rows differ
otherwise. So their estimate becomes the prior, and moves as little as the counts allow.
"""

from __future__ import annotations

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.catalog import floor_of
from pg_quotsel.estimator.factors import index_in, scaling, selectivity, unions
from pg_quotsel.estimator.facts import Count, Fact
from pg_quotsel.estimator.reconcile import reconcile

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.repairs import Repairs

_BOUND = "count of a part"
_MAX_BLOCKS = 8
_FIT_WEIGHT = 1e6
_DECLARED_WEIGHT, _LEARNT_WEIGHT = 1000.0, 100.0
# Once this share of the rows is rewritten, statistics taken since are as good as a learnt count.
_EVEN_LAG = 0.1
# Keeps every atom of the prior possible.
_INDEPENDENT_SHARE = 1e-6


def _split_blocks(blocks: list[int], conjunct: int) -> list[int]:
    return [part for block in blocks for part in (block & conjunct, block & ~conjunct) if part]


def _later_floor(scan: messages.Scan, conjunct: int, age: float) -> float:
    """Return the most rows that a later count found among those of a conjunct."""
    return max(
        (
            given
            for narrower, source, given, _, _, its_age, _ in scan.facts
            if source >= messages.AT_LEAST and its_age < age and narrower & conjunct == conjunct
        ),
        default=0.0,
    )


def _count(conjunct: int, source: str, given: float, weight: float) -> Fact:
    return Count(conjunct, source, given, weight, _FIT_WEIGHT)


def _stored_facts(scan: messages.Scan, factors: list[Factor]) -> tuple[list[Fact], list[int]]:
    """Return the facts, newest first, and the blocks of predicates that none of them divides."""
    facts: list[Fact] = []
    blocks = [scan.whole]
    for conjunct, source, given, _, _, age, lag in scan.facts:
        if source < messages.LEARNT or len(finer := _split_blocks(blocks, conjunct)) > _MAX_BLOCKS:
            continue
        blocks, given = finer, max(given, floor_of(scan))
        if source == messages.DECLARED:
            facts.append(_count(conjunct, "declared", given, _DECLARED_WEIGHT))
            continue

        # Even a moment's age must count, so that the later of two contradictory counts wins.
        weight = _LEARNT_WEIGHT * (1.01 - age) / (1 + len(facts))
        facts.append(_count(conjunct, "learnt", given, weight))
        # As rivals on the same conjunct, these can refute it however few rows it found.
        if (least := _later_floor(scan, conjunct, age)) > given:
            facts.append(_count(conjunct, _BOUND, least, 2 * weight))
        if lag > 0:
            newer = selectivity(factors, conjunct)
            facts.append(_count(conjunct, "newer statistics", newer, weight * lag / _EVEN_LAG))
    return facts, blocks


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


def apply_bounds(scan: messages.Scan, factors: list[Factor], facts: list[Fact]) -> None:
    """Raise each conjunct that has fewer rows than were counted in a part of it."""
    bounds = [(fact[0], fact[2]) for fact in scan.facts if fact[1] == messages.AT_LEAST]
    for conjunct, least in sorted(bounds, key=lambda bound: bound[0].bit_count()):
        ratio = least / selectivity(factors, conjunct)
        if ratio > 1:
            factors.append(scaling(conjunct, ratio))
            facts.append(_count(conjunct, _BOUND, least, _LEARNT_WEIGHT))


def apply_counts(
    scan: messages.Scan, factors: list[Factor], facts: list[Fact], repairs: Repairs
) -> None:
    """Add a factor that makes the estimate agree with the scan's stored facts, if it has any."""
    stored, blocks = _stored_facts(scan, factors)
    if not stored:
        return

    before = [selectivity(factors, conjunct) for conjunct in unions(blocks)]
    prior = _prior(before, len(blocks))
    conjuncts = [index_in(blocks, fact.conjunct) for fact in stored]
    after = reconcile(len(blocks), stored, conjuncts, repairs, floor_of(scan), prior)
    factors.append((blocks, [new / old for new, old in zip(after, before, strict=True)]))

    for fact in facts:
        if index_in(blocks, fact.conjunct):
            fact.repaired = selectivity(factors, fact.conjunct)
    facts += stored
