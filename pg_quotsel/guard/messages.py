"""What the hook records, and what it is told. planner_hook/guard/messages.h has the fields."""

from struct import Struct

from pg_quotsel.kernels.record import Record

QUOTSEL, POSTGRES = range(2)
SAME_PLAN, RIVAL_FINISHED, RIVAL_CUT_OFF = range(3)
RIVAL_FAILED, NOT_READ_ONLY, SERIALIZABLE, NO_SOURCE = range(3, 7)
TRIAL_SHARE = 0.048
RECENT_CALLS, REASON_BYTES, MEMORY_BYTES = 16, 192, 384

_RECENT = Struct(f"={RECENT_CALLS}d")
_TEXTS = Struct(f"={REASON_BYTES}s{MEMORY_BYTES}s")


class Calls(Record):
    """QsCalls, up to its ring of times."""

    quotsel_calls: int
    quotsel_cancelled: int
    quotsel_ms: float
    postgres_calls: int
    postgres_cancelled: int
    postgres_ms: float
    cheap_calls: int
    cheap_cancelled: int
    cheap_ms: float
    trials: int
    trial_ms: float
    slow_ms: float
    waited_ms: float
    overruns: int
    overrun_ms: float
    recent_planner: int
    recent_count: int

    @property
    def count(self) -> int:
        return self.quotsel_calls + self.postgres_calls

    @property
    def clock(self) -> float:
        """The statement's own time, by which its trials are scheduled."""
        return self.quotsel_ms + self.postgres_ms

    @property
    def credit(self) -> float:
        """What its trials have yet to spend of their share. It is negative after borrowing."""
        return TRIAL_SHARE * self.clock - self.trial_ms


class Comparison(Record):
    """QsComparison."""

    planner: int
    outcome: int
    tables_changed: int
    cancelled: int
    planning_ms: float
    run_ms: float
    cpu_ms: float
    rival_planning_ms: float
    rival_ms: float
    replay_ms: float
    replay_finished: int
    cost_ms: float
    price_ms: float

    @property
    def call_ms(self) -> float:
        return max(self.planning_ms + self.run_ms, 1e-6)


class Orders(Record):
    """QsVerdict, up to its reason."""

    planner: int
    try_at_ms: float
    try_at_call: int
    try_changed_at_ms: float
    try_from_ms: float
    try_from_cpu_ms: float
    review_at_ms: float
    slow_from_ms: float
    usual_ms: float
    price_ms: float
    advance_ms: float
    cutoff: float
    least_cutoff: float
    try_first: int
    needs_custom: int
    ratio: float
    is_loss: int


class Verdict:
    """QsVerdict. `memory` is all zeros before the first review."""

    def __init__(self, orders: Orders, reason: str, memory: bytes) -> None:
        self.orders, self.reason, self.memory = orders, reason, memory

    def __bytes__(self) -> bytes:
        return bytes(self.orders) + _TEXTS.pack(self.reason.encode(), self.memory)


def read_request(request: bytes) -> tuple[Calls, list[float], Verdict, list[Comparison]]:
    """Return the calls, the recent ones' times, the last verdict, and the new trials."""
    [calls], offset = Calls.read(request), Calls.form.size
    recent = list(_RECENT.unpack_from(request, offset)[: calls.recent_count])
    offset += _RECENT.size
    [orders] = Orders.read(request, offset)
    offset += Orders.form.size
    reason, memory = _TEXTS.unpack_from(request, offset)
    offset += _TEXTS.size
    comparisons = Comparison.read(request, offset, (len(request) - offset) // Comparison.form.size)
    return calls, recent, Verdict(orders, reason.partition(b"\0")[0].decode(), memory), comparisons
