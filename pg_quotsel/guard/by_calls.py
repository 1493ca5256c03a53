"""Judging a statement by the calls that happen anyway: their times, and their cancels."""

from pg_quotsel.guard import messages, reasons, tuning
from pg_quotsel.guard.statement import CANCELS, FIRST, PLANNING, REAL_CALLS, RUNNING, Statement


def follow_timings(statement: Statement) -> None:
    """Note what is usual, and look at the verdict again if that has changed."""
    if not statement.times:
        return
    orders, stint = statement.orders, statement.stint
    orders.usual_ms = max(statement.quartile(2), 1e-6)
    orders.slow_from_ms = tuning.SLOW_FACTOR * orders.usual_ms + tuning.SLOW_MS
    if len(statement.times) < messages.RECENT_CALLS // 2:
        return
    low, high, factor = statement.quartile(1), statement.quartile(3), tuning.TIMINGS_CHANGE
    if stint.high_ms and (low > factor * stint.high_ms or factor * high < stint.low_ms):
        statement.past.unsettled = tuning.UNSETTLED
        stint.raised_from_ms = stint.high_ms = stint.confirmed = 0
    if not stint.high_ms:
        stint.low_ms, stint.high_ms = low, high


def judge(statement: Statement) -> None:
    calls, past, planner = statement.calls, statement.past, statement.orders.planner
    overruns = calls.overruns if statement.times else 0
    cannot_try = past.last_outcome >= messages.RIVAL_FAILED
    cancels = calls.quotsel_cancelled + calls.postgres_cancelled
    if cancels > past.seen_cancels:
        past.watched = tuning.WATCHED_TRIALS[overruns > 0]
        statement.is_promising |= not cannot_try and calls.credit >= 0
    past.seen_cancels = cancels

    # If our plan lost only by its planning, it cannot do much worse than a cancel.
    is_safe = statement.stint.cause == PLANNING and not statement.is_ours
    is_disaster = overruns > 0 and calls.overrun_ms >= statement.orders.slow_from_ms
    is_hopeless = cannot_try and overruns >= tuning.OVERRUNS << past.changes
    if (is_safe and is_disaster) or is_hopeless:
        statement.hand_over(CANCELS, reasons.of_cancels(planner, overruns), calls.overrun_ms)
    elif rival_ms := _better_time(statement, cannot_try):
        reason = reasons.of_real_calls(planner, statement.orders.usual_ms, rival_ms)
        statement.hand_over(REAL_CALLS, reason)


def _better_time(statement: Statement, cannot_try: bool) -> float:
    """Return the time of the rival's real calls if it was clearly less, or else 0."""
    calls, past, cause = statement.calls, statement.past, statement.stint.cause
    least, most = tuning.PROBATION_CALLS
    if len(statement.times) < least:
        return 0
    limit = (statement.quartile(1) - tuning.PROBATION_MS) / tuning.PROBATION_FACTOR
    if cause in (PLANNING, RUNNING) and statement.stint_calls <= most:
        return past.rival_usual_ms if past.rival_high_ms < limit else 0
    # PostgreSQL has planned some calls by someone's choice.
    if cannot_try and cause == FIRST and calls.postgres_calls >= least:
        mean_ms = calls.postgres_ms / calls.postgres_calls
        return mean_ms if mean_ms < limit and not calls.postgres_cancelled else 0
    return 0
