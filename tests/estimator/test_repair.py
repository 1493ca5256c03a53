"""Where sources disagree the repair reconciles them, and `repaired` shows nothing else."""

import itertools

import numpy as np
import pytest

from pg_quotsel.estimator.protocol import SOURCE_AT_LEAST as AT_LEAST
from pg_quotsel.estimator.protocol import SOURCE_COLUMN as COLUMN
from pg_quotsel.estimator.protocol import SOURCE_DECLARED as DECLARED
from pg_quotsel.estimator.protocol import SOURCE_DEPENDENCIES as DEPENDENCIES
from pg_quotsel.estimator.protocol import SOURCE_LEARNT as LEARNT
from pg_quotsel.solvers.methods import METHODS
from tests.estimator.tables import answer, filtered, from_catalog, synopsis_of

ROWS = 20_000
SINGLES = [(1, COLUMN, 0.01), (2, COLUMN, 0.5)]


def learnt(conjunct, share, age=0.0, lag=0.0):
    return conjunct, LEARNT, share, 0, 0, age, lag


@pytest.fixture(scope="module")
def every_source():
    """The catalog, the synopsis, new rows and stored counts all differ."""
    base = np.random.default_rng(0).integers(0, 100, ROWS)
    tests = {0: lambda v: v < 10, 1: lambda v: v < 1, 2: lambda v: v < 1}
    catalog = [(1, COLUMN, 0.3), (2, COLUMN, 0.05), (4, COLUMN, 0.5)]
    counts = [(3, DECLARED, 0.4), learnt(4, 0.9, 0.1, 0.02), (6, AT_LEAST, 0.35)]
    new = {
        "survivors": ROWS,
        "coarsest": 1,
        "recent": [{"conjunct": 7, "rows": 5e3, "sampled": 500}],
    }
    return filtered(synopsis_of(base, base // 10, base % 2), tests, 0.01, catalog + counts, **new)


def test_with_no_repair_every_fact_stays_as_it_was_given(every_source):
    found = answer(every_source, method="none")
    assert {fact.source for fact in found.facts} == {
        "pg_statistic", "histogram", "sample", "recent rows", "count of a part", "declared",
        "learnt", "newer statistics",
    }  # fmt: skip
    assert [fact.repaired for fact in found.facts] == [fact.given for fact in found.facts]
    assert found.algorithm == ""


@pytest.mark.parametrize("method", METHODS)
def test_the_repair_leaves_no_contradiction_between_any_sources(every_source, method):
    found = answer(every_source, method=method)
    assert found.algorithm in ("pdhgmp", "interior_point")
    for part, whole in itertools.permutations(found.facts, 2):
        if part.conjunct & ~whole.conjunct == 0:
            assert whole.repaired <= 1.11 * part.repaired, (part, whole)
    assert found.selectivity(3) == pytest.approx(0.4, rel=0.01 if method == "q1" else 0.1)


def test_facts_that_agree_are_not_moved():
    found = answer(from_catalog(2, [*SINGLES, (3, DECLARED, 0.009)]))
    assert found.algorithm == "none (consistent)"
    assert [fact.repaired for fact in found.facts] == [0.01, 0.5, 0.009]
    assert found.selectivity(3) == pytest.approx(0.009)


@pytest.mark.parametrize("rare", [1e-4, 1e-3, 1e-2])
def test_a_tiny_fact_does_not_win_against_a_better_one(rare):
    facts = [(1, COLUMN, rare), (1, DEPENDENCIES, rare / 1e3), (2, COLUMN, 0.5)]
    found = answer(from_catalog(2, [*facts, (3, DEPENDENCIES, 2 * rare)]))
    assert [fact.repaired for fact in found.facts] == pytest.approx(
        [rare, rare, 0.5, rare], rel=0.01
    )


def test_a_count_raises_the_statistics_of_its_parts():
    found = answer(from_catalog(2, [(1, COLUMN, 1e-6), (2, COLUMN, 0.5), (3, DECLARED, 0.1)]))
    assert [fact.repaired for fact in found.facts] == pytest.approx([0.1, 0.5, 0.1], rel=0.01)
    assert found.selectivity(1) >= found.selectivity(3) == pytest.approx(0.1, rel=0.01)


def test_equal_counts_meet_half_way():
    found = answer(from_catalog(2, [*SINGLES, (1, DECLARED, 0.01), (3, DECLARED, 0.04)]))
    assert found.selectivity(3) == pytest.approx(0.02, rel=0.05)


def test_a_contradiction_among_three_facts_is_found():
    """Two predicates that each keep nine rows in ten must share eight."""
    counts = [(1, DECLARED, 0.9), (2, DECLARED, 0.9), (3, DECLARED, 0.1)]
    found = answer(from_catalog(2, SINGLES + counts))
    one, other, both = (fact.repaired for fact in found.facts if fact.source == "declared")
    assert one + other - both == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([learnt(1, 0.2, age=0.1), learnt(3, 0.3, age=0.2)], 0.2),
        ([learnt(3, 0.3, age=0.1), learnt(1, 0.2, age=0.2)], 0.3),
        ([learnt(1, 0.2, age=0.2), (1, AT_LEAST, 0.3, 0, 0, 0.1)], 0.3),
        ([learnt(1, 0.2, age=0.1), (1, AT_LEAST, 0.3, 0, 0, 0.2)], 0.2),
        ([learnt(1, 0.2), (1, DECLARED, 0.3, 0, 0, 0.9)], 0.3),
        ([learnt(1, 0.2, lag=0.05)], 0.2),
        ([learnt(1, 0.2, lag=0.2)], 0.01),
        # The rival of a stale count is no match for a fresh one.
        ([learnt(3, 0.2), learnt(1, 0.3, age=0.1, lag=0.5)], 0.2),
    ],
)
def test_which_count_gives_way(counts, expected):
    assert answer(from_catalog(2, SINGLES + counts)).selectivity(1) == pytest.approx(
        expected, rel=0.05
    )


def test_a_stale_sample_does_not_overrule_newer_statistics():
    base = np.random.default_rng(0).integers(0, 100, ROWS)
    tests, catalog = {0: lambda v: v > 99, 1: lambda v: v < 1}, [(1, COLUMN, 0.4), (2, COLUMN, 0.5)]
    scan = filtered(synopsis_of(base, base % 2), tests, facts=catalog, lag=0.6)
    assert answer(scan).estimate == pytest.approx(0.2, rel=0.1)
