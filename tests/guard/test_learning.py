"""The learner's decisions, on made-up calls whose time depends on the switches and the values."""

import random
from itertools import cycle

import pytest

from pg_quotsel.guard import messages as guard
from pg_quotsel.guard.learning import keeping, messages, options
from pg_quotsel.guard.learning.messages import CACHED_PAGES, ESTIMATES, NO_NESTLOOP, Course, Watch
from pg_quotsel.guard.messages import LEARNT_CALLS, QUOTSEL, Calls, Comparison, Verdict
from pg_quotsel.guard.review import review_all

SEEDS = range(30)


def blank(kind):
    return kind.read(bytes(kind.form.size))[0]


class Statement:
    """It obeys a course as the hook does. `time_of` takes some switches and the values."""

    def __init__(self, seed, time_of):
        self.rng, self.time_of = random.Random(seed), time_of
        self.calls, self.verdict, self.watch, self.course = map(
            blank, (Calls, Verdict, Watch, Course)
        )
        self.course.review_at_ms = messages.HEAVY_MS
        self.lessons = []

    def uses_lesson(self, values):
        return self.course.is_kept and (self.course.is_general or values in self.course.values)

    def run(self, values, times=1):
        for _, one in zip(range(times), cycle(values)):
            self._call(one)

    def _noisy(self, switches, values):
        return self.time_of(switches, values) * self.rng.lognormvariate(0, 0.04)

    def _call(self, values):
        calls, course, is_learnt = self.calls, self.course, bool(self.uses_lesson(values))
        switches = course.switches if is_learnt else ESTIMATES
        run_ms = self._noisy(switches, values)
        totals = calls.totals[LEARNT_CALLS if is_learnt else QUOTSEL]
        ring = calls.learnt_ms if is_learnt else calls.recent_ms
        ring[totals.calls % len(ring)] = run_ms
        totals.calls, totals.ms = totals.calls + 1, totals.ms + run_ms
        calls.nrecent = calls.totals[QUOTSEL].calls
        is_due = calls.spent >= course.review_at_ms
        if course.watch_until > self.watch.number:
            seen = {"number": self.watch.number + 1, "values": values, "run_ms": run_ms, "error": 1}
            self.watch = Watch(**vars(self.watch) | seen | {"loops": 0.5, "full_scans": 0.5})
            is_due |= self.watch.number >= course.watch_until
        trial = self._try(is_learnt, values, switches, run_ms)
        if trial or is_due:
            orders = review_all(calls, self.verdict, self.watch, course, [trial] * bool(trial))
            self.verdict, self.course = (type(each).read(bytes(each))[0] for each in orders)
            if self.lessons[-1:] != [lesson := self.course.summary.rstrip(b"\0").decode()]:
                self.lessons.append(lesson)

    def _try(self, is_learnt, values, own, run_ms):
        calls, course, candidate = self.calls, self.course, self.course.candidates[is_learnt]
        is_slow = run_ms >= course.retest_from_ms
        can_retest = calls.credit + course.retest_advance_ms >= 1.05 * run_ms
        if is_learnt and (is_slow or (calls.spent >= course.retest_at_ms and can_retest)):
            purpose, rival, cutoff = guard.RETEST, ESTIMATES, 1.15 if can_retest else 0.1
        elif calls.spent >= candidate.at_ms and (
            0 < candidate.cutoff * run_ms <= calls.credit + candidate.advance_ms
        ):
            purpose, rival, cutoff = guard.CANDIDATE, candidate.switches, candidate.cutoff
        else:
            return None
        trial = blank(Comparison)
        trial.purpose, trial.was_learnt, trial.switches = purpose, is_learnt, rival
        trial.values, trial.is_plain_read = values, True
        trial.run_ms = trial.cpu_ms = run_ms
        if self.time_of(rival, values) != self.time_of(own, values):
            needed = self._noisy(rival, values)
            trial.rival_ms = min(needed, cutoff * run_ms)
            trial.outcome = (
                guard.RIVAL_FINISHED if needed == trial.rival_ms else guard.RIVAL_CUT_OFF
            )
        trial.cost_ms = trial.rival_ms + 0.1
        calls.trial_ms += trial.cost_ms
        return trial


def factors(**by_name):
    """Return the time of a call for which each named switch has a factor, whatever its values."""

    def time_of(switches, values):
        milliseconds = 100
        for name, factor in by_name.items():
            milliseconds *= factor if switches & getattr(messages, name) else 1
        return milliseconds

    return time_of


@pytest.mark.parametrize("seed", SEEDS)
def test_gains_are_added_up_within_the_trials_share(seed):
    statement = Statement(seed, factors(CACHED_PAGES=0.5, NO_NESTLOOP=0.6, NO_SEQSCAN=30))
    statement.run([1], 200)
    assert statement.course.switches == ESTIMATES | CACHED_PAGES | NO_NESTLOOP
    assert statement.calls.trial_ms <= 0.05 * statement.calls.spent


@pytest.mark.parametrize("seed", SEEDS)
def test_with_nothing_to_gain_nothing_is_kept_and_the_trials_fade(seed):
    statement = Statement(seed, factors(CACHED_PAGES=1.01, NO_NESTLOOP=50, NO_SEQSCAN=1.2))
    statement.run([1], 3000)
    assert statement.lessons == [""]
    assert 0 < statement.calls.trial_ms <= 0.005 * statement.calls.spent


def test_a_lesson_that_harms_some_values_never_becomes_general():
    """It is found only if its trial falls on a value that it helps."""

    def time_of(switches, values):
        return 100 if not switches & CACHED_PAGES else 30 if values % 2 else 900

    statements = [Statement(seed, time_of) for seed in SEEDS]
    for statement in statements:
        statement.run([1, 2, 3, 4], 600)
        assert not any("any values" in lesson for lesson in statement.lessons)
        assert not statement.uses_lesson(2) and not statement.uses_lesson(4)
    assert sum(bool(statement.course.is_kept) for statement in statements) > len(SEEDS) / 2


@pytest.mark.parametrize("seed", SEEDS)
def test_one_slowed_trial_does_not_hide_a_general_lessons_slow_calls(seed):
    def time_of(switches, values):
        return 100 if not switches & CACHED_PAGES else 1 if statement.course.is_kept else 30

    statement = Statement(seed, time_of)
    for values in range(1, 300):
        if not statement.course.is_general:
            statement.run([values])
    assert statement.course.is_general
    assert statement.course.retest_from_ms < 5


@pytest.mark.parametrize(("undecided", "is_found"), [(1, True), (2, False)])
def test_a_trial_that_decides_nothing_is_repeated_once(undecided, is_found):
    class Parallel(Statement):
        left = undecided

        def _try(self, *call):
            trial = super()._try(*call)
            if trial and trial.outcome == guard.RIVAL_FINISHED and self.left:
                # Workers did most of the call's work, and there was no time for a replay.
                trial.is_plain_read, trial.cpu_ms = False, trial.run_ms / 3
                self.left -= 1
            return trial

    statement = Parallel(0, factors(CACHED_PAGES=0.3))
    statement.run([1], 100)
    assert (statement.left, bool(statement.course.is_kept)) == (0, is_found)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("later", "calls"), [(40, 2), (1.6, 40), (1.01, 600)])
def test_a_lesson_that_stops_winning_is_dropped(seed, later, calls):
    statement = Statement(seed, factors(CACHED_PAGES=0.3))
    statement.run([1], 100)
    assert statement.course.is_kept
    statement.time_of = factors(CACHED_PAGES=later)
    statement.run([1], calls)
    assert not statement.course.is_kept


def test_the_words_for_a_lesson():
    loops = messages.NO_HASHJOIN | messages.NO_MERGEJOIN
    assert options.describe(loops, 0) == "PostgreSQL's estimates, only nested loops"
    assert options.describe(ESTIMATES | NO_NESTLOOP, 2) == (
        "the rows that its calls counted, no nested loops"
    )


@pytest.mark.parametrize(
    ("rival_ms", "replay_ms", "replay_finished", "has_won"),
    [(12, 18, False, True), (17, 19, True, False), (19, 18, True, False)],
)
def test_a_call_that_shared_its_core_is_judged_by_its_work(
    rival_ms, replay_ms, replay_finished, has_won
):
    call = {"outcome": guard.RIVAL_FINISHED, "run_ms": 60, "cpu_ms": 19}
    race = {"rival_ms": rival_ms, "replay_ms": replay_ms, "replay_finished": replay_finished}
    assert keeping.has_won(Comparison(**vars(blank(Comparison)) | call | race)) == has_won
