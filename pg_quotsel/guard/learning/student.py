"""All that the learner knows of one statement."""

from pg_quotsel.guard import messages as guard_messages
from pg_quotsel.guard.evidence import judged_ms, running_saving
from pg_quotsel.guard.learning import messages
from pg_quotsel.guard.learning.messages import Course, Watch
from pg_quotsel.guard.messages import LEARNT_CALLS, Comparison
from pg_quotsel.guard.statement import Statement


class Student:
    """`times` has those of the latest calls that the present lesson has planned, sorted."""

    def __init__(self, statement: Statement, watch: Watch, course: Course) -> None:
        self.statement, self.calls = statement, statement.calls
        self.watch, self.course = watch, course
        self.learnt = self.calls.totals[LEARNT_CALLS]

    @property
    def lesson_calls(self) -> int:
        return self.learnt.calls - self.course.began_at_call

    @property
    def times(self) -> list[float]:
        ring, last = self.calls.learnt_ms, self.learnt.calls
        latest = range(last - min(self.lesson_calls, len(ring)), last)
        return sorted(ring[call % len(ring)] for call in latest)

    @property
    def usual_ms(self) -> float:
        """Of the lesson's calls, or until it has had one, of the trial that it won."""
        times = self.times
        return times[(len(times) - 1) // 2] if times else self.course.won_ms

    @property
    def value_count(self) -> int:
        return sum(value != 0 for value in self.course.values)

    @property
    def base(self) -> tuple[int, int]:
        """The switches and the counts that a candidate adds to."""
        if self.course.is_kept:
            return self.course.switches, self.course.counts
        has_lost = not self.statement.is_ours and self.statement.orders.is_loss
        return 0 if has_lost else messages.ESTIMATES, 0


def cannot_be_tried(trial: Comparison) -> bool:
    """Does the rival's plan differ, and may it not be run?"""
    return trial.outcome in (guard_messages.NOT_READ_ONLY, guard_messages.SERIALIZABLE)


def _running_saving(trial: Comparison) -> float | None:
    return trial.cpu_ms - trial.rival_ms if trial.is_plain_read else running_saving(trial, 0)


def is_undecided(trial: Comparison) -> bool:
    """Did the rival finish, with nothing to tell how long the call's own plan runs?"""
    return trial.outcome == guard_messages.RIVAL_FINISHED and _running_saving(trial) is None


def saving(trial: Comparison) -> float:
    """Return the share of the call's time that the rival would save, or -1 if it did not finish."""
    if trial.outcome == guard_messages.SAME_PLAN:
        return 0
    if trial.outcome != guard_messages.RIVAL_FINISHED:
        return -1
    running = _running_saving(trial) or 0
    return (running + trial.planning_ms - trial.rival_planning_ms) / judged_ms(trial, running)
