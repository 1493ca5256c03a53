"""When a statement is next tried, and for how long. The hook keeps trials within their bounds."""

from math import inf

from pg_quotsel.guard import memory as causes
from pg_quotsel.guard import messages, tuning
from pg_quotsel.guard.memory import Memory
from pg_quotsel.guard.messages import TRIAL_SHARE, Calls, Orders


def schedule(orders: Orders, memory: Memory, calls: Calls, *, is_promising: bool) -> None:
    """Fill in the orders for trials. `is_promising` says that the rival may be about to win."""
    stint, past = memory.stint, memory.past
    orders.try_first, orders.own_only = past.watched > 0, stint.unconfirmed > 0
    orders.try_from_ms = max(orders.slow_from_ms, stint.raised_from_ms)
    orders.cutoff = _next_cutoff(orders, memory, is_promising)
    wanted = _wanted_ms(orders, memory)

    orders.advance_ms = 0
    if calls.credit >= 0:
        stint.loans = 0
    if is_promising and stint.loans < tuning.MOST_LOANS:
        stint.loans += 1
        orders.advance_ms = max(wanted - calls.credit, 0)
    elif orders.cutoff == tuning.CUTOFFS[2] and calls.count < tuning.LEAST_CALLS:
        orders.advance_ms = TRIAL_SHARE * tuning.CALLS_IN_ADVANCE * orders.usual_ms

    affordable_in = max(wanted - calls.credit - orders.advance_ms, 0) / TRIAL_SHARE
    # Each comparison past those that a verdict takes halves the trials' share.
    halvings = max(stint.confirmed - (tuning.LEAST_COMPARISONS if _may_tire(memory) else 0), 0)
    share = max(TRIAL_SHARE / 2 ** min(halvings, 10), tuning.LEAST_SHARE)
    pause = past.last_cost_ms / share if halvings and not orders.try_first else 0
    orders.try_at_ms = calls.clock + max(affordable_in, pause)
    # A busy table changes all the time, and must not keep the trials at their full share.
    pause = past.last_cost_ms * past.idle_changes / TRIAL_SHARE
    orders.try_changed_at_ms = calls.clock + max(affordable_in, pause)
    orders.review_at_ms = _next_review_ms(orders, memory, calls)


def _may_tire(memory: Memory) -> bool:
    """Could the next few trials still change the planner, with no clear win among them?"""
    return not memory.usual.count or memory.usual.mean > 0


def _next_cutoff(orders: Orders, memory: Memory, is_promising: bool) -> float:
    is_unfinished = (
        memory.past.last_outcome == messages.RIVAL_CUT_OFF and memory.stint.unfinished_ms
    )
    longer = [cutoff for cutoff in tuning.CUTOFFS if cutoff > orders.cutoff]
    return longer[0] if longer and is_unfinished and not is_promising else tuning.CUTOFFS[-1]


def _wanted_ms(orders: Orders, memory: Memory) -> float:
    """Return what the next trial needs, if it is to say more than the last."""
    stint, outcome = memory.stint, memory.past.last_outcome
    has_raced = messages.SAME_PLAN < outcome < messages.RIVAL_FAILED or orders.try_first
    call_ms = max(orders.usual_ms if has_raced else 0, stint.unfinished_ms if stint.doubt else 0)
    return 1.2 * orders.price_ms + orders.cutoff * call_ms


def _next_review_ms(orders: Orders, memory: Memory, calls: Calls) -> float:
    """A new planner's first calls are looked at even if no trial is due."""
    stint, least = memory.stint, tuning.PROBATION_CALLS[0]
    left = least - (calls.count - stint.began_at_call)
    if stint.cause == causes.FIRST or left <= 0:
        return inf
    return calls.clock + left * orders.usual_ms
