"""Bringing declared and learnt counts into an estimate."""

from __future__ import annotations

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.catalog import floor_of
from pg_quotsel.estimator.counts import Count, impose
from pg_quotsel.estimator.factors import scaling, selectivity
from pg_quotsel.estimator.facts import Fact

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor
    from pg_quotsel.estimator.repairs import Repairs

_BOUND = "count of a part"
_DECLARED_WEIGHT, _LEARNT_WEIGHT = 1000.0, 100.0
# Once this share of the rows is rewritten, statistics taken since are as good as a learnt count.
_EVEN_LAG = 0.1
# With this many sampled rows behind it, a newer estimate is more than a model's guess.
_SEEN_ROWS = 5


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


def _writes_explain(
    scan: messages.Scan, conjunct: int, then: float, now: float, lag: float
) -> bool:
    """Tell whether a synopsis sees rows of a conjunct that may have come since it was counted."""
    judged = sum(1 << number for number in scan.judged)
    seen = now * scan.synopsis.uniform_rows if scan.synopsis and not conjunct & ~judged else 0
    return seen >= _SEEN_ROWS and 1.5 * then < now <= then + 2 * lag


def _stored_facts(scan: messages.Scan, factors: list[Factor]) -> list[Fact]:
    """Return the facts, newest first."""
    facts: list[Fact] = []
    for conjunct, source, given, _, _, age, lag in scan.facts:
        if source < messages.LEARNT:
            continue
        given = max(given, floor_of(scan))
        if source == messages.DECLARED:
            facts.append(Count(conjunct, "declared", given, _DECLARED_WEIGHT))
            continue

        # Even a moment's age must count, so that the later of two contradictory counts wins.
        weight = _LEARNT_WEIGHT * (1.01 - age) / (1 + len(facts))
        facts.append(Count(conjunct, "learnt", given, weight))
        # As rivals on the same conjunct, these can refute it however few rows it found.
        if (least := _later_floor(scan, conjunct, age)) > given:
            facts.append(Count(conjunct, _BOUND, least, 2 * weight))
        if lag > 0:
            newer = selectivity(factors, conjunct)
            share = 2.0 if _writes_explain(scan, conjunct, given, newer, lag) else lag / _EVEN_LAG
            facts.append(Count(conjunct, "newer statistics", newer, weight * share))
    return facts


def apply_bounds(scan: messages.Scan, factors: list[Factor], facts: list[Fact]) -> None:
    """Raise each conjunct that has fewer rows than were counted in a part of it."""
    bounds = [(fact[0], fact[2]) for fact in scan.facts if fact[1] == messages.AT_LEAST]
    for conjunct, least in sorted(bounds, key=lambda bound: bound[0].bit_count()):
        ratio = least / selectivity(factors, conjunct)
        if ratio > 1:
            factors.append(scaling(conjunct, ratio))
            facts.append(Count(conjunct, _BOUND, least, _LEARNT_WEIGHT))


def apply_counts(
    scan: messages.Scan, factors: list[Factor], facts: list[Fact], repairs: Repairs
) -> None:
    """Add a factor that makes the estimate agree with the scan's stored facts, if it has any."""
    impose(scan, _stored_facts(scan, factors), factors, facts, repairs)
