"""What the guard remembers of a statement between reviews.

The ledger's file has these bytes. A field may be added at the end, where it starts as zero. Any
other change needs a new version of that file.
"""

from pg_quotsel.guard.evidence import Evidence
from pg_quotsel.kernels.record import Record

# Why the present planner has the statement.
FIRST, PLANNING, RUNNING, SLOW_CALLS, CANCELS, REAL_CALLS = range(6)


class Stint(Record):
    """The time since the statement last changed planner."""

    cause: int
    # The ledger's figures as it began, and as the last slow call was tried.
    began_at_call: int
    began_at_ms: float
    began_at_slow_ms: float
    slow_tried_at_ms: float
    slow_tried_at_slow_ms: float
    # The middle half of the calls' times, as of the last change of timings.
    low_ms: float
    high_ms: float
    patience: float  # the comparisons of usual calls before which the verdict stands
    doubt: int  # those before which planning alone is no cause for a change
    confirmed: int  # comparisons since anything suggested a change
    cut_off: int  # is the mean saving partly a guess?
    raised_from_ms: float  # a slow call that is shorter than this is not worth a trial
    unfinished: int  # was the last rival cut off too soon to tell?
    replay_share: float  # see `running_saving`
    replays: int  # of which that is the mean
    guesses: int  # the comparisons that have relied on it
    unconfirmed: float  # a rival's time over its call's CPU time, while that is not known


class Past(Record):
    """What outlasts a stint."""

    changes: int  # of planner, lately
    # The real calls of the rival's last stint.
    rival_calls: int
    rival_usual_ms: float
    rival_high_ms: float
    rival_mean_ms: float
    rival_worst_ms: float
    seen_cancels: int
    watched: int  # trials that are still to come before their calls
    since_change: int  # comparisons since the tables or the timings changed, from 1; else 0
    idle_changes: float  # of its tables, lately, after which a trial found nothing
    last_outcome: int
    last_cost_ms: float


class Memory:
    def __init__(self, data: bytes) -> None:
        [self.stint], offset = Stint.read(data), Stint.form.size
        self.usual, self.slow = Evidence.read(data, offset, 2)
        [self.past] = Past.read(data, offset + 2 * Evidence.form.size)

    def __bytes__(self) -> bytes:
        return b"".join(map(bytes, (self.stint, self.usual, self.slow, self.past)))

    def clear_stint(self) -> None:
        blank = Memory(bytes(len(bytes(self))))
        self.stint, self.usual, self.slow = blank.stint, blank.usual, blank.slow
