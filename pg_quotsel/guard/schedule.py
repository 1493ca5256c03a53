"""When a statement is next tried, and for how long. The hook keeps trials within their bounds."""

from math import ceil, inf

from pg_quotsel.guard import messages, tuning
from pg_quotsel.guard.messages import TRIAL_SHARE
from pg_quotsel.guard.statement import PLANNING, RUNNING, Statement


def schedule(statement: Statement) -> None:
    """Fill in the orders for trials."""
    orders, calls, past = statement.orders, statement.calls, statement.past
    orders.try_first = past.watched > 0
    orders.try_from_ms = max(orders.slow_from_ms, statement.stint.raised_from_ms)
    orders.try_from_cpu_ms = max(orders.slow_from_ms, statement.stint.raised_from_cpu_ms)
    orders.cutoff = _next_cutoff(statement)
    # Where plans have differed, a trial that must stop much sooner than that would say nothing.
    will_race = messages.SAME_PLAN < past.last_outcome < messages.RIVAL_FAILED or orders.try_first
    will_race |= statement.stint.unfinished > 0
    further = 2.5 * statement.stint.unfinished or 1
    orders.least_cutoff = min(0.9 * orders.cutoff, max(further, tuning.CUTOFFS[1]), 1) * will_race
    saving = max(statement.usual.wins_mean, statement.slow.wins_mean) * statement.is_promising
    if statement.is_promising:
        orders.least_cutoff = 0 if orders.try_first else min(1.3 * (1 - saving), 1)
    run_ms = max(
        orders.cutoff * orders.usual_ms, orders.least_cutoff * statement.stint.unfinished_ms
    )
    wanted = 1.2 * orders.price_ms + run_ms * will_race

    is_losing = not statement.is_promising and _seems_to_lose(statement)
    orders.advance_ms = orders.try_at_call = 0
    if statement.is_promising or is_losing:
        repaid_ms = tuning.LOAN_CALLS * saving * orders.usual_ms
        if -calls.credit < tuning.LOAN_TRIALS * wanted + tuning.LOAN_MS + repaid_ms:
            orders.advance_ms = max(wanted - calls.credit, orders.price_ms)
    elif orders.cutoff == tuning.CUTOFFS[2] and not (statement.stint.races or past.changes):
        orders.advance_ms = TRIAL_SHARE * tuning.CALLS_IN_ADVANCE * orders.usual_ms
    if is_losing:
        # With no clear win, nothing is decided before so many calls. Spread the trials over those.
        trials_left = max(tuning.LEAST_COMPARISONS - statement.usual.count, 1)
        calls_left = tuning.LEAST_CALLS - statement.stint_calls
        orders.try_at_call = calls.count + ceil(calls_left / trials_left)

    affordable_in = max(wanted - calls.credit - orders.advance_ms, 0) / TRIAL_SHARE
    orders.try_at_ms = calls.clock + max(affordable_in, 0 if is_losing else _pause_ms(statement))
    # A busy table changes all the time, and must not keep the trials at their full share.
    pause = past.last_cost_ms * past.idle_changes / TRIAL_SHARE
    probe_in = max(wanted * tuning.CUTOFFS[1] - calls.credit, 0) / TRIAL_SHARE
    orders.try_changed_at_ms = calls.clock + max(min(probe_in, affordable_in), pause)
    # A new planner's first calls are looked at even if no trial is due.
    least, most = tuning.PROBATION_CALLS
    is_new = statement.stint.cause in (PLANNING, RUNNING) and statement.stint_calls < most
    calls_ahead = max(least + 1, 2 * statement.stint_calls)
    orders.review_at_ms = calls.clock + calls_ahead * orders.usual_ms if is_new else inf


def _next_cutoff(statement: Statement) -> float:
    longer = [cutoff for cutoff in tuning.CUTOFFS[1:] if cutoff > 1.5 * statement.stint.unfinished]
    is_probing = statement.stint.unfinished and not statement.is_promising
    return longer[0] if longer and is_probing else tuning.CUTOFFS[-1]


def _seems_to_lose(statement: Statement) -> bool:
    """Have our plans yet to show a gain, so that a few more trials may hand the statement over?"""
    usual, stint = statement.usual, statement.stint
    if (
        not statement.is_ours
        or stint.patience
        or statement.past.last_outcome >= messages.RIVAL_FAILED
    ):
        return False
    is_early = 0 < usual.count < tuning.LEAST_COMPARISONS and not stint.doubt
    return (is_early and usual.mean >= 0) or (
        usual.count < tuning.MEMORY and usual.mean >= tuning.CLEAR_WIN
    )


def _pause_ms(statement: Statement) -> float:
    """Each comparison that confirms a clear verdict halves the trials' share."""
    usual, stint = statement.usual, statement.stint
    is_open = 0 < usual.count < tuning.MEMORY and stint.races > 0 and not stint.patience
    is_close = is_open and usual.least(-1) > tuning.MARGINS[statement.orders.planner]
    if is_close or statement.orders.try_first or not stint.confirmed:
        return 0
    if stint.cause == PLANNING and not (statement.is_ours or stint.races):
        return float(statement.past.last_cost_ms or statement.orders.price_ms) / tuning.IDLE_SHARE
    share = max(TRIAL_SHARE / 2 ** min(stint.confirmed, 10), tuning.LEAST_SHARE)
    return float(statement.past.last_cost_ms / share)
