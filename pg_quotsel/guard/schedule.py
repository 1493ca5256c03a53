"""When a statement is next tried, and for how long. The hook keeps trials within their bounds."""

from math import ceil, inf

from pg_quotsel.guard import memory as causes
from pg_quotsel.guard import messages, tuning
from pg_quotsel.guard.memory import Memory
from pg_quotsel.guard.messages import TRIAL_SHARE, Calls, Orders


def schedule(orders: Orders, memory: Memory, calls: Calls, *, is_promising: bool) -> None:
    """Fill in the orders for trials. `is_promising` says that the rival may be about to win."""
    stint, past = memory.stint, memory.past
    orders.try_first = past.watched > 0
    # Where two long plans are close, no call has time to run both. Then some trials measure only
    # how much of a call's time is its plan's.
    is_close = _is_undecided(orders, memory)
    orders.own_only = stint.unconfirmed > 0 or (is_close and stint.guesses > stint.replays)
    orders.try_from_ms = max(orders.slow_from_ms, stint.raised_from_ms)
    orders.cutoff = _next_cutoff(orders, memory, is_promising)
    # Where plans have differed, a trial that must stop much sooner than that would say nothing.
    will_race = messages.SAME_PLAN < past.last_outcome < messages.RIVAL_FAILED or orders.try_first
    orders.least_cutoff = min(0.8 * orders.cutoff, 0.95) if will_race else 0
    wanted = 1.2 * orders.price_ms + (orders.cutoff * orders.usual_ms if will_race else 0)

    orders.advance_ms = 0
    is_taxed = not is_promising and orders.planner == messages.QUOTSEL and _is_taxed(memory)
    if (is_promising or is_taxed) and -calls.credit < tuning.LOAN_TRIALS * wanted + tuning.LOAN_MS:
        orders.advance_ms = max(wanted - calls.credit, orders.price_ms)
    elif orders.cutoff == tuning.CUTOFFS[2] and calls.count < tuning.LEAST_CALLS:
        orders.advance_ms = TRIAL_SHARE * tuning.CALLS_IN_ADVANCE * orders.usual_ms

    affordable_in = max(wanted - calls.credit - orders.advance_ms, 0) / TRIAL_SHARE
    # Each comparison that confirms the verdict halves the trials' share.
    halvings = 0 if is_promising or is_close else stint.confirmed
    share = max(TRIAL_SHARE / 2 ** min(halvings, 10), tuning.LEAST_SHARE)
    pause = past.last_cost_ms / share if halvings and not orders.try_first else 0
    orders.try_at_call = 0
    if is_taxed:
        # Planning alone decides nothing before so many calls, so the trials are spread over those.
        calls_left = tuning.LEAST_CALLS - (calls.count - stint.began_at_call)
        trials_left = max(tuning.LEAST_COMPARISONS - memory.usual.count, 1)
        orders.try_at_call, pause = calls.count + ceil(calls_left / trials_left), 0
    orders.try_at_ms = calls.clock + max(affordable_in, pause)
    # A busy table changes all the time, and must not keep the trials at their full share.
    pause = past.last_cost_ms * past.idle_changes / TRIAL_SHARE
    orders.try_changed_at_ms = calls.clock + max(affordable_in, pause)
    orders.review_at_ms = _next_review_ms(orders, memory, calls)


def _is_taxed(memory: Memory) -> bool:
    """Might a few trials, which cost little, show that planning is all that we add?"""
    usual, stint = memory.usual, memory.stint
    is_same = memory.past.last_outcome == messages.SAME_PLAN
    is_early = is_same and 0 < usual.count < tuning.LEAST_COMPARISONS and usual.mean >= 0
    is_blocked = stint.patience or stint.doubt or usual.count >= tuning.MEMORY
    return (is_early or usual.mean >= tuning.CLEAR_TAX) and not is_blocked


def _is_undecided(orders: Orders, memory: Memory) -> bool:
    """Could a few more trials change the planner, with no clear win among them?"""
    usual, stint = memory.usual, memory.stint
    if stint.patience or not 0 < usual.count < tuning.MEMORY:
        return False
    return usual.mean + usual.error() / 2 > tuning.MARGINS[orders.planner]


def _next_cutoff(orders: Orders, memory: Memory, is_promising: bool) -> float:
    is_unfinished = memory.past.last_outcome == messages.RIVAL_CUT_OFF and memory.stint.unfinished
    longer = [cutoff for cutoff in tuning.CUTOFFS if cutoff > orders.cutoff]
    return longer[0] if longer and is_unfinished and not is_promising else tuning.CUTOFFS[-1]


def _next_review_ms(orders: Orders, memory: Memory, calls: Calls) -> float:
    """A new planner's first calls are looked at even if no trial is due."""
    stint, least = memory.stint, tuning.PROBATION_CALLS[0]
    left = least - (calls.count - stint.began_at_call)
    if stint.cause == causes.FIRST or left <= 0:
        return inf
    return calls.clock + left * orders.usual_ms
