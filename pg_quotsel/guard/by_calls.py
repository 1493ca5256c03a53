"""Judging a statement by the calls that happen anyway: their times, and their cancels."""

from pg_quotsel.guard import messages, reasons, tuning
from pg_quotsel.guard.messages import POSTGRES
from pg_quotsel.guard.statement import CANCELS, FIRST, PLANNING, REAL_CALLS, RUNNING, Statement


def follow_timings(statement: Statement) -> None:
    """Note what is usual, and look at the verdict again if that has changed."""
    if not statement.times:
        return
    stint = statement.stint
    statement.set_usual(max(statement.quartile(2), 1e-6))
    if len(statement.times) < messages.RECENT_CALLS // 2:
        return
    low, high, factor = statement.quartile(1), statement.quartile(3), tuning.TIMINGS_CHANGE
    if stint.high_ms and (low > factor * stint.high_ms or factor * high < stint.low_ms):
        statement.past.unsettled = tuning.UNSETTLED
        stint.raised_from_ms = stint.raised_from_cpu_ms = stint.high_ms = stint.confirmed = 0
    if not stint.high_ms:
        stint.low_ms, stint.high_ms = low, high


def judge(statement: Statement) -> None:
    calls, past, planner = statement.calls, statement.past, statement.orders.planner
    overruns = calls.overruns if statement.times else 0
    cannot_try = past.last_outcome >= messages.RIVAL_FAILED
    if calls.cancels > past.seen_cancels:
        past.watched = tuning.WATCHED_TRIALS[overruns > 0]
        statement.is_promising |= not cannot_try and calls.credit >= 0
    past.seen_cancels = calls.cancels

    # If our plan lost only by its planning, it cannot do much worse than a cancel.
    is_safe = statement.stint.cause == PLANNING and not statement.is_ours
    is_disaster = overruns > 0 and calls.overrun_ms >= statement.orders.slow_from_ms
    is_hopeless = cannot_try and overruns >= tuning.OVERRUNS << past.changes
    if (is_safe and is_disaster) or is_hopeless:
        statement.hand_over(CANCELS, reasons.of_cancels(planner, overruns), calls.overrun_ms)
    elif times := _lost_by_real_calls(statement, cannot_try):
        statement.hand_over(REAL_CALLS, reasons.of_real_calls(planner, *times))


def _lost_by_real_calls(statement: Statement, cannot_try: bool) -> tuple[float, float] | None:
    """Return a time of this planner's real calls and of the rival's, if it is clearly slower."""
    calls, stint, past, times = statement.calls, statement.stint, statement.past, statement.times
    least, most = tuning.PROBATION_CALLS
    if len(times) < least:
        return None
    # Waits are mostly for a lock or a core, which no plan is to blame for.
    working = 1 - (calls.waited_ms - stint.began_at_waited_ms) / statement.stint_ms

    def is_clearly_above(own_ms: float, rival_ms: float) -> bool:
        return working * own_ms > tuning.PROBATION_FACTOR * rival_ms + tuning.PROBATION_MS

    if stint.cause in (PLANNING, RUNNING) and statement.stint_calls <= most:
        if is_clearly_above(statement.quartile(1), past.rival_high_ms):
            return statement.orders.usual_ms, past.rival_usual_ms
        # The trials may have missed another kind of value, of which there have now been several.
        mean_ms, slow_ms = sum(times) / len(times), tuning.SLOW_FACTOR * past.rival_high_ms
        if is_clearly_above(times[-3], slow_ms) and working * mean_ms > 2 * past.rival_mean_ms:
            return mean_ms, past.rival_mean_ms
    elif cannot_try and stint.cause == FIRST and calls.totals[POSTGRES].calls >= least:
        # PostgreSQL has planned some calls by someone's choice.
        theirs = calls.totals[POSTGRES]
        mean_ms = theirs.ms / theirs.calls
        if is_clearly_above(statement.quartile(1), mean_ms) and not theirs.cancelled:
            return statement.orders.usual_ms, mean_ms
    return None
