"""Facts from a few hundred rows that were read for a column which the synopsis lacks."""

from __future__ import annotations

import math

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.catalog import floor_of
from pg_quotsel.estimator.factors import bits, scaling, selectivity
from pg_quotsel.estimator.facts import Fact
from pg_quotsel.native.library import kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.estimator.factors import Factor

_SOURCE, _FIT_WEIGHT = "fetched rows", 3000.0
# Deviances at which the rows count as much as a guess, and as statistics or a model: see `blend`.
_GUESS, _MODEL = 1.0, 8.0


def _counts(scan: messages.Scan) -> list[tuple[int, float, float]]:
    """Return each conjunct, its share and the rows that were read, the shorter ones first."""
    counts = [(fact[0], fact[2], fact[3]) for fact in scan.facts if fact[1] == messages.FETCHED]
    return sorted(counts, key=lambda count: count[0].bit_count())


def add_fetched_facts(scan: messages.Scan, facts: list[Fact]) -> None:
    """Add facts on single predicates and pairs. Those that are there say what to expect."""
    singles = {fact.conjunct: fact for fact in sorted(facts, key=lambda fact: fact.trust)}
    for conjunct, share, rows in _counts(scan):
        if conjunct.bit_count() > 2:
            break
        parts = [singles[mask] for mask in bits(conjunct)]
        expected = math.prod(part.given for part in parts) * rows
        strength = _GUESS if len(parts) == 1 and parts[0].trust <= 1 else _MODEL
        given = max(kernel("blend")(expected, share * rows, strength) / rows, floor_of(scan))
        if len(parts) > 1:
            given = min(given, *(part.given for part in parts))
        facts.append(Fact(conjunct, _SOURCE, given, rows, _FIT_WEIGHT))
        if len(parts) == 1 and rows > parts[0].trust:
            singles[conjunct] = facts[-1]


def correct_by_fetched(scan: messages.Scan, factors: list[Factor]) -> None:
    """Scale the conjunct of all that were tested towards its count."""
    for conjunct, share, rows in _counts(scan):
        if conjunct.bit_count() > 2:
            expected = selectivity(factors, conjunct) * rows
            factors.append(
                scaling(conjunct, kernel("blend")(expected, share * rows, _MODEL) / expected)
            )
