"""The guard's decisions, on made-up timings and with no server."""

import random
import statistics

import pytest

from benchmarks.simulated_hook import Call, Statement
from benchmarks.verdicts import DRIFT_AT, SCENARIOS, simulate
from pg_quotsel.guard import messages
from pg_quotsel.guard.evidence import Evidence, running_saving
from pg_quotsel.guard.messages import POSTGRES, QUOTSEL, Comparison

SEEDS = range(8)
RARE = "1 call in 25 is a disaster for PostgreSQL"
# Only a trial can find this change, and those have become rare by then.
UNSEEN = "Drift: ours turns fast, and no timing shows it"


def runs(name):
    return [simulate(SCENARIOS[name], seed) for seed in SEEDS]


def blank(record, **fields):
    [found] = record.read(bytes(record(**fields)))
    return found


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name != UNSEEN])
def test_the_better_planner_ends_up_with_it_and_trials_keep_their_bounds(name):
    for run in runs(name):
        # It takes one disaster, whenever that comes, to show what those cost.
        assert not run.is_wrong or (name == RARE and run.outcomes[-1].planner == QUOTSEL)
        assert len(run.changes) <= 3
        assert run.trial_share <= 0.05
        for each in run.outcomes:
            assert each.trial_ms <= 1.5 * each.call_ms + 5


@pytest.mark.parametrize(
    ("name", "most"),
    [("Ours is 78 times slower", 3), ("5 times slower", 20), ("1.6 times slower", 20)],
)
def test_a_loser_falls_back_soon_and_for_good(name, most):
    for run in runs(name):
        [change] = run.changes
        assert change <= most


@pytest.mark.parametrize(
    "name",
    [
        "1,000 times faster",
        "Twice as fast, heavy tails",
        "Faster, with lock waits and a cold cache",
    ],
)
def test_a_winner_never_gives_a_call_to_postgresql(name):
    assert [run.changes for run in runs(name)] == [[]] * len(SEEDS)


@pytest.mark.parametrize("quiet_calls", [0, 3000])
@pytest.mark.parametrize("disaster_ms", [20, 1000])
def test_of_forty_rare_disasters_at_most_two_are_slow(quiet_calls, disaster_ms):
    for seed in SEEDS:
        statement, usual = Statement(random.Random(seed)), Call(0.1, 0.1)
        for _ in range(quiet_calls):
            statement.run(usual)
        planners = [
            statement.run(Call(disaster_ms, 0.3) if number % 25 == 24 else usual).planner
            for number in range(1000)
        ]
        assert planners[24::25].count(POSTGRES) <= 2
        assert planners[:20] == [POSTGRES if quiet_calls else QUOTSEL] * 20


def test_a_disaster_that_is_too_rare_to_pay_for_the_planning_is_left_alone():
    statement = Statement(random.Random(0))
    calls = [Call(10, 0.3) if number % 1000 == 999 else Call(0.1, 0.1) for number in range(5000)]
    assert {statement.run(call).planner for call in calls[:100]} == {QUOTSEL, POSTGRES}
    assert {statement.run(call).planner for call in calls[100:]} == {POSTGRES}


def test_a_change_that_no_timing_shows_is_found_at_once_if_the_tables_show_it():
    for seed in SEEDS:
        rng = random.Random(seed)
        statement = Statement(rng)
        planners = []
        for number in range(DRIFT_AT + 40):
            statement.tables_changed |= number == DRIFT_AT
            planners.append(statement.run(SCENARIOS[UNSEEN](rng, number)).planner)
        assert (planners[DRIFT_AT - 1], planners[-1]) == (POSTGRES, QUOTSEL)


def test_a_saving_is_known_only_if_the_other_plan_ran_to_its_end():
    for postgres_ms, ratio in ((10, pytest.approx(1 / 3, rel=0.3)), (10_000, 0)):
        statement = Statement(random.Random(0))
        for _ in range(100):
            statement.run(Call(postgres_ms, 30))
        assert statement.calls.trials > 1
        assert statement.verdict.ratio == ratio


def test_evidence_is_the_mean_and_variance_of_what_it_was_given():
    rng, evidence = random.Random(0), blank(Evidence)
    savings = [rng.uniform(-3, 1) for _ in range(10)]
    for saving in savings:
        evidence.add(saving, is_win=saving > 0, memory=10)
    assert evidence.mean == pytest.approx(statistics.fmean(savings))
    clipped = [max(saving, -1) for saving in savings]
    assert evidence.clipped_variance == pytest.approx(statistics.pvariance(clipped))


def test_a_call_that_waited_for_a_lock_is_no_loss():
    waited = {"run_ms": 500, "cpu_ms": 10, "rival_ms": 12, "outcome": messages.RIVAL_FINISHED}
    assert running_saving(blank(Comparison, **waited), 0) is None
    assert running_saving(blank(Comparison, **waited, replay_ms=10, replay_finished=1), 0) == -2


def test_a_verdict_fits_the_hooks_struct():
    for name in SCENARIOS:
        statement = Statement(rng := random.Random(0))
        for number in range(100):
            statement.run(SCENARIOS[name](rng, number))
            assert 0 < len(statement.verdict.memory) <= messages.MEMORY_BYTES
            assert len(statement.verdict.reason.rstrip(b"\0")) < messages.REASON_BYTES
