"""What the hook records, and what it is told. planner_hook/guard/messages.h is made from this.

A review's request is `Calls`, the last `Verdict`, the learner's `Watch` and `Course`, and the new
`Comparison`s. Its reply is a `Verdict` and a `Course`. Times are milliseconds. The ledger's file
stores these records as they are.
"""

from pg_quotsel.kernels.record import Annotated, Record

RECENT_CALLS = 16
RECENT_LEARNT_CALLS = 8
MAX_COMPARISONS = 4
MEMORY_BYTES = 384
REASON_BYTES = 192
# Of a statement's time, the share that its trials may take.
TRIAL_SHARE = 0.048

Planner = int
QUOTSEL: Planner = 0
POSTGRES: Planner = 1

Outcome = int
SAME_PLAN: Outcome = 0
RIVAL_FINISHED: Outcome = 1
RIVAL_CUT_OFF: Outcome = 2
# The rest say why the other plan was not timed.
RIVAL_FAILED: Outcome = 3
NOT_READ_ONLY: Outcome = 4
SERIALIZABLE: Outcome = 5
NO_SOURCE: Outcome = 6

Purpose = int
PLANNERS: Purpose = 0  # to compare the two
CANDIDATE: Purpose = 1  # to try a lesson
RETEST: Purpose = 2  # to try doing without it

# After those by planner come the totals of the calls that were too cheap to estimate, and of those
# that a lesson planned. The verdict goes by neither.
CHEAP_CALLS = 2
LEARNT_CALLS = 3
# With so many `failures` a lesson is no longer used, even before its review.
MOST_FAILURES = 2


class Totals(Record):
    """Some of a statement's calls."""

    calls: int
    cancelled: int
    ms: float


class Calls(Record):
    """All that is recorded of a statement's calls."""

    totals: Annotated[list[Totals], 4]
    trials: int
    trial_ms: float  # with the reviews'
    slow_ms: float  # of the calls that ran for the verdict's `slow_from_ms` or more
    waited_ms: float  # of the runs' time, that off the CPU
    overruns: int  # the latest calls in a row that were cancelled at work, not in a wait
    overrun_ms: float  # the last such call's time
    recent_planner: int
    nrecent: int  # the calls since that one took over
    recent_ms: Annotated[list[float], RECENT_CALLS]  # a ring of their times
    learnt_ms: Annotated[list[float], RECENT_LEARNT_CALLS]  # likewise of the learnt calls
    failures: int  # of the present lesson: 1 for each cancel in a row, and 2 for an error

    @property
    def count(self) -> int:
        return self.totals[QUOTSEL].calls + self.totals[POSTGRES].calls

    @property
    def cancels(self) -> int:
        return self.totals[QUOTSEL].cancelled + self.totals[POSTGRES].cancelled

    @property
    def clock(self) -> float:
        """The statement's own time, by which its trials are scheduled."""
        return self.totals[QUOTSEL].ms + self.totals[POSTGRES].ms

    @property
    def spent(self) -> float:
        """Likewise with the learnt calls, for the learner."""
        return self.clock + self.totals[LEARNT_CALLS].ms

    @property
    def credit(self) -> float:
        """What its trials have yet to spend of their share. It is negative after borrowing."""
        return TRIAL_SHARE * self.spent - self.trial_ms


class Comparison(Record):
    """One trial. The rival is the planner that did not plan the call, or another lesson."""

    planner: int  # the call's
    outcome: int
    tables_changed: int  # since the last trial
    cancelled: int
    planning_ms: float  # the call's, like the next two
    run_ms: float
    cpu_ms: float  # of its run
    rival_planning_ms: float
    rival_ms: float
    replay_ms: float  # of the call's own plan, run as the rival's was; 0 if it was not
    replay_finished: int
    cost_ms: float  # of the whole trial
    price_ms: float  # of all but its runs
    purpose: int
    # The rest are for the learner.
    was_learnt: int  # did a lesson plan the call?
    switches: int  # the rival's lesson
    counts: int
    values: int  # the hash of the call's
    shape: int  # of the rival's plan, and of the call's
    own_shape: int
    is_plain_read: int  # was the call's time all its plan's, so that it needs no replay?

    @property
    def call_ms(self) -> float:
        return max(self.planning_ms + self.run_ms, 1e-6)


class Verdict(Record):
    """Who plans a statement, and when it is tried. "At" is on the statement's own clock."""

    planner: int
    try_at_ms: float
    try_at_call: int  # but not before this one
    try_changed_at_ms: float  # the same, if its tables have changed
    try_from_ms: float  # a call that runs this long is tried in any case
    try_from_cpu_ms: float  # and so is one that takes this much CPU time
    review_at_ms: float
    slow_from_ms: float
    usual_ms: float  # 0 if it is not known
    price_ms: float  # no trial begins with less to spend
    advance_ms: float  # what trials may borrow beyond their share
    cutoff: float  # the most for the rival's run, in multiples of the call's time
    least_cutoff: float  # likewise the least, or the trial waits for another call
    try_first: int  # before the call, which may be cancelled
    needs_custom: int  # did we win it with a custom plan, against a generic one?
    ratio: float  # PostgreSQL's time over ours; 0 if it has not been measured
    is_loss: int  # did our plan lose, and not just our planning?
    reason: Annotated[bytes, REASON_BYTES]
    memory: Annotated[bytes, MEMORY_BYTES]  # Python's own, and all zeros before the first review
