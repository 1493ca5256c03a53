"""All that the guard knows of one statement.

The ledger's file has the bytes of `Stint`, `Evidence` and `Past`. A field may be added at the end
of the last, where it starts as zero. Any other change needs a new version of that file.
"""

from math import inf

from pg_quotsel.guard import messages, tuning
from pg_quotsel.guard.evidence import Evidence
from pg_quotsel.guard.messages import POSTGRES, QUOTSEL, Calls, Verdict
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
    began_at_waited_ms: float
    slow_tried_at_call: int
    slow_tried_at_ms: float
    slow_tried_at_slow_ms: float
    # The middle half of the calls' times, as of the last change of timings.
    low_ms: float
    high_ms: float
    patience: float  # the comparisons of usual calls before which the verdict stands
    doubt: int  # those before which planning alone is no cause for a change
    confirmed: int  # comparisons since anything suggested a change
    races: int  # comparisons of two different plans
    wins: int  # those that the rival's plan won clearly
    cut_off: int  # is the mean saving partly a guess?
    # If the last rival to run was cut off too soon: at what share of the call, and the call.
    unfinished: float
    unfinished_ms: float
    # A slow call that is below both is not worth a trial.
    raised_from_ms: float
    raised_from_cpu_ms: float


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
    unsettled: int  # comparisons for which a change of the tables or the timings is still recent
    idle_changes: float  # of its tables, lately, after which a trial found nothing
    last_outcome: int
    last_cost_ms: float


_STINT_BYTES = Stint.form.size + 2 * Evidence.form.size


class Statement:
    """`times` has those of the present planner's latest calls, sorted."""

    def __init__(self, calls: Calls, last: Verdict) -> None:
        self.calls, self.reason = calls, last.reason.partition(b"\0")[0].decode()
        self.orders = Verdict(**vars(last))
        recent = calls.recent_ms[: calls.nrecent]
        self.times = sorted(recent) if calls.recent_planner == self.orders.planner else []
        self._read_stint(last.memory)
        [self.past] = Past.read(last.memory, _STINT_BYTES)
        self.is_promising = False  # may the rival be about to win?

    def _read_stint(self, memory: bytes) -> None:
        [self.stint] = Stint.read(memory)
        self.usual, self.slow = Evidence.read(memory, Stint.form.size, 2)

    def verdict(self) -> Verdict:
        self.orders.reason = self.reason.encode()
        self.orders.memory = b"".join(map(bytes, (self.stint, self.usual, self.slow, self.past)))
        return self.orders

    @property
    def is_ours(self) -> bool:
        return self.orders.planner == QUOTSEL

    @property
    def stint_calls(self) -> int:
        return self.calls.count - self.stint.began_at_call

    @property
    def stint_ms(self) -> float:
        return max(self.calls.clock - self.stint.began_at_ms, 1e-6)

    def quartile(self, number: int) -> float:
        return self.times[(len(self.times) - 1) * number // 4]

    def set_usual(self, milliseconds: float) -> None:
        """Note a usual call's time, and so which calls are slow."""
        self.orders.usual_ms = milliseconds
        self.orders.slow_from_ms = tuning.SLOW_FACTOR * milliseconds + tuning.SLOW_MS

    def hand_over(self, cause: int, reason: str, rare_ms: float = 0) -> None:
        """Give the statement to the rival. `rare_ms` is the slow call that is the cause, if any."""
        orders, past, calls = self.orders, self.past, self.calls
        past.changes = min(past.changes + 1, tuning.MOST_CHANGES)
        past.rival_calls, past.rival_worst_ms = self.stint_calls, rare_ms
        past.rival_usual_ms = orders.usual_ms
        past.rival_high_ms = self.times[-1 - len(self.times) // 4] if self.times else inf
        past.rival_mean_ms = self.stint_ms / max(self.stint_calls, 1)
        past.unsettled = past.watched = 0
        past.last_outcome = messages.SAME_PLAN if cause == PLANNING else messages.RIVAL_CUT_OFF

        orders.is_loss = self.is_ours and cause != PLANNING
        orders.needs_custom = False
        orders.ratio = orders.ratio if self.is_ours else 0
        orders.planner = POSTGRES if self.is_ours else QUOTSEL
        self.reason, self.is_promising = reason, False
        self._read_stint(bytes(_STINT_BYTES))
        stint = self.stint
        stint.cause = cause
        stint.began_at_call = stint.slow_tried_at_call = calls.count
        stint.began_at_ms = stint.slow_tried_at_ms = calls.clock
        stint.began_at_slow_ms = stint.slow_tried_at_slow_ms = calls.slow_ms
        stint.began_at_waited_ms = calls.waited_ms
        # The trials that decided this were the verdict's first confirmations.
        stint.confirmed = tuning.CONFIRMED_AT_FIRST
        rarity = max(rare_ms / orders.usual_ms - 1, 0) if orders.usual_ms else 0
        stint.patience = min(tuning.PATIENCE * rarity, tuning.MOST_PATIENCE)
