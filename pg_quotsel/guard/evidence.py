"""What one trial says of the rival, and what several say together."""

from math import sqrt

from pg_quotsel.guard import tuning
from pg_quotsel.guard.messages import QUOTSEL, RIVAL_FINISHED, SAME_PLAN, Comparison
from pg_quotsel.kernels.record import Record


class Evidence(Record):
    """The savings that the rival would have made on one kind of call, the older ones fading.

    A call is picked for a trial in proportion to its time. So the mean of the savings, each as a
    share of its call, estimates the share of the total time that would be saved.
    """

    count: int
    mean: float
    # Of the savings clipped to [-1, 1]. One huge loss must not seem like noise for ever.
    clipped_mean: float
    clipped_variance: float
    wins: int  # the latest in a row
    wins_mean: float

    def add(self, saving: float, is_win: bool, memory: float) -> None:
        self.count += 1
        weight = 1 / min(self.count, memory)
        self.mean += weight * (saving - self.mean)
        step = max(saving, -1) - self.clipped_mean
        self.clipped_mean += weight * step
        self.clipped_variance = (1 - weight) * (self.clipped_variance + weight * step**2)
        self.wins = self.wins + 1 if is_win else 0
        self.wins_mean += (saving - self.wins_mean) / max(self.wins, 1)

    def keep_only_wins(self) -> None:
        self.count, self.clipped_variance = self.wins, 0
        self.mean = self.clipped_mean = self.wins_mean

    def least(self, errors: float) -> float:
        """Return the mean less so many standard errors. The variance has a prior of two samples."""
        count = min(self.count, 2 * tuning.MEMORY)
        variance = (count * self.clipped_variance + 2 * tuning.NOISE**2) / (count + 1)
        return self.mean - errors * sqrt(variance / count)


def planning_saving(trial: Comparison) -> float:
    """Return the milliseconds that the rival would save in planning. Ours is never the quicker."""
    saving = trial.planning_ms - trial.rival_planning_ms
    return max(saving, 0) if trial.planner == QUOTSEL else min(saving, 0)


def judged_ms(trial: Comparison, running: float) -> float:
    """Return the time of the call, of which a saving in running is taken as a share."""
    if running <= 0:
        return trial.call_ms
    # A wait for a core, a lock or parallel workers must not make a large loss look small.
    return min(trial.call_ms, trial.planning_ms + max(trial.cpu_ms, trial.rival_ms + running))


def running_saving(trial: Comparison, rival_worst_ms: float) -> float | None:
    """Return the milliseconds that the rival's plan would save, or None if the trial cannot say.

    `rival_worst_ms` is the slow call that last cost the rival the statement, if one did.
    """
    if trial.outcome == SAME_PLAN:
        return 0
    has_lost = trial.rival_planning_ms + trial.rival_ms >= trial.call_ms
    if trial.outcome != RIVAL_FINISHED:
        needed = max(tuning.CUT_OFF_FACTOR * trial.rival_ms, rival_worst_ms)
        return min(trial.run_ms - needed, 0) if has_lost else None
    if trial.replay_finished:
        saving = trial.replay_ms - trial.rival_ms
        return saving if abs(saving) > tuning.WARM_UP_MS else 0
    if has_lost:
        return max(trial.run_ms, trial.replay_ms) - trial.rival_ms

    # From here on it takes the call to say how long its plan runs. Its CPU time leaves out a wait
    # for a lock. But if a replay takes longer than that, it is the plan itself that waits.
    own_ms = trial.cpu_ms if trial.cpu_ms >= trial.replay_ms else trial.run_ms
    if trial.replay_ms > (1 + tuning.NOISE) * trial.rival_ms:
        return own_ms - trial.rival_ms
    # There was no time for a replay to confirm it, and the call's time includes its output. That
    # is evidence enough to give a statement up, whose next calls are watched, but not to take one.
    if trial.cpu_ms < trial.run_ms / 2:
        return None
    return own_ms - trial.rival_ms if trial.planner == QUOTSEL else min(own_ms - trial.rival_ms, 0)
