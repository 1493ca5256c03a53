"""Verdicts, on timings that are written down or drawn at random."""

import random

import numpy as np
import pytest
from scipy.special import stdtrit

from pg_quotsel.experiment.measure.plans import Node, Plan
from pg_quotsel.experiment.measure.results import Measurement, QueryResult, Results
from pg_quotsel.experiment.report.analysis import (
    Cause,
    Verdict,
    analyze,
    by_statement,
    judge,
    student_quantile,
)
from pg_quotsel.experiment.report.page import render_report


def timed(*execution_ms, planning_ms=0.0, timed_out=False):
    return Measurement(Plan((), False, 0, 0), 1, [planning_ms] * 3, list(execution_ms), timed_out)


def analysis_of(*queries):
    results = [QueryResult(n, f"query {n}", "SELECT", 1, arms) for n, arms in enumerate(queries, 1)]
    return analyze(Results("title", "", {}, list(queries[0]), 3, 30, False, len(queries), results))


@pytest.mark.parametrize(
    ("measurement", "noise", "verdict"),
    [
        (timed(50, 51, 52), 1.1, Verdict.FASTER),
        (timed(150, 151, 152), 1.1, Verdict.SLOWER),
        (timed(50, 51, 101), 1.1, Verdict.WITHIN_NOISE),
        (timed(80, 81, 82), 1.5, Verdict.WITHIN_NOISE),
        (timed(98, 98, 98), 1.0, Verdict.WITHIN_NOISE),
        (timed(50, 51, 52, planning_ms=100), 1.1, Verdict.SLOWER),
        (timed(500, timed_out=True), 1.1, Verdict.SLOWER),
        (timed(50, timed_out=True), 1.1, Verdict.WITHIN_NOISE),
        (timed(), 1.1, Verdict.NOT_RUN),
    ],
)
def test_verdict_on_one_query(measurement, noise, verdict):
    assert judge(measurement, timed(100, 101, 102), noise) is verdict


def test_equal_arms_are_seldom_told_apart():
    rng = random.Random(1)

    def query():
        scale = 10 ** rng.uniform(0, 3)
        return {
            arm: timed(*(scale * rng.lognormvariate(0, 0.2) for _ in range(3)))
            for arm in ("postgres", "quotsel")
        }

    arms = [analysis_of(*(query() for _ in range(20))).rivals[0] for _ in range(100)]
    assert sum(arm.verdict is not Verdict.WITHIN_NOISE for arm in arms) <= 5
    assert sum(len(arm.wins + arm.regressions) for arm in arms) <= 0.01 * 20 * 100


def test_wins_regressions_and_share_of_the_oracle():
    def query(*times):
        arms = zip(("postgres", "quotsel", "oracle"), times, strict=True)
        return {name: timed(0.99 * ms, ms, 1.01 * ms) for name, ms in arms}

    analysis = analysis_of(query(1000, 400, 200), query(100, 296, 100), query(2, 6, 2))
    quotsel = analysis.rivals[0]
    assert [c.query.number for c in quotsel.wins] == [1]
    assert [c.query.number for c in quotsel.regressions] == [2, 3]
    assert [c.query.number for c in quotsel.severe] == [2]
    assert analysis.share_of_oracle(quotsel) == pytest.approx(0.5)
    report = render_report(analysis)
    assert report.index("by 400 ms") < report.index("Faster: 1 query, 600 ms")
    assert "Slower: 2 queries, 200 ms" in report


def test_there_is_no_share_of_a_win_within_the_noise():
    runs = {
        "postgres": timed(90, 100, 120),
        "quotsel": timed(1, 1, 1),
        "oracle": timed(80, 99, 110),
    }
    analysis = analysis_of(runs)
    assert analysis.share_of_oracle(analysis.rivals[0]) is None


def test_calls_weigh_the_total_and_what_was_only_planned_stands_apart():
    analysis = analysis_of(
        {"postgres": timed(99, 100, 101), "quotsel": timed(9, 10, 11)},
        {"postgres": timed(1, 1, 1), "quotsel": timed(1, 1, 1, planning_ms=1)},
        {"postgres": timed(), "quotsel": timed(planning_ms=2)},
    )
    for query, calls in zip(analysis.results.queries, (2, 1000, 50), strict=True):
        query.calls = calls
    weighted = analyze(analysis.results)
    assert (weighted.rivals[0].saved_ms, weighted.rivals[0].verdict) == (-820, Verdict.SLOWER)
    report = render_report(weighted)
    assert "Execution takes 180 ms less, and planning 1 s more." in report
    assert "only planned, 1 query: 0 new plans, and 100 ms more planning" in report


def test_planning_cost_is_told_from_a_worse_plan():
    def other_plan(*times, **more):
        measurement = timed(*times, **more)
        measurement.plan = Plan((Node(0, "Sort", "", 1, 1, 1),), False, 0, 0)
        return measurement

    before = timed(10, 10, 10)
    ours = [other_plan(10, 10, 10, planning_ms=5), other_plan(30, 30, 30, planning_ms=5)]
    analysis = analysis_of(*({"postgres": before, "quotsel": each} for each in ours))
    causes = [each.first.cause for each in by_statement(analysis.rivals[0].regressions)]
    assert causes == [Cause.WORSE_PLAN, Cause.PLANNING]


def test_the_quantile_is_students():
    for freedom in np.geomspace(1, 1000, 200):
        assert student_quantile(freedom) == pytest.approx(stdtrit(freedom, 0.975), rel=0.01)
