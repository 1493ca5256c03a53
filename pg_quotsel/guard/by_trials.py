"""Judging a statement by its trials.

Usual calls and slow ones have evidence of their own. The rival takes over if

    slow_share * (its saving on slow calls) + (1 - slow_share) * (its saving on usual calls)

exceeds a margin, with each saving at its lower confidence bound.
"""

from math import inf

from pg_quotsel.guard import messages, reasons, tuning
from pg_quotsel.guard.evidence import judged_ms, planning_saving, running_saving
from pg_quotsel.guard.messages import Comparison
from pg_quotsel.guard.statement import FIRST, PLANNING, RUNNING, SLOW_CALLS, Statement


def weigh(statement: Statement, trial: Comparison) -> None:
    """Add a trial to the evidence, and act on that."""
    stint, past = statement.stint, statement.past
    is_slow = trial.run_ms >= statement.orders.slow_from_ms
    _note_costs(statement, trial, is_slow)
    if stint.cause == FIRST:
        statement.reason = reasons.of_trial(trial)
    running = running_saving(trial, past.rival_worst_ms)
    is_unfinished = running is None and trial.outcome == messages.RIVAL_CUT_OFF
    if is_unfinished:
        stint.unfinished, stint.unfinished_ms = trial.rival_ms / trial.call_ms + 1e-6, trial.call_ms
    elif trial.outcome != messages.SAME_PLAN or stint.doubt <= 1:
        stint.unfinished = stint.unfinished_ms = 0
    if running is None:
        stint.doubt = tuning.DOUBT
        stint.confirmed += not is_unfinished
        return
    has_raced = trial.outcome != messages.SAME_PLAN
    stint.races += has_raced
    stint.cut_off |= trial.outcome == messages.RIVAL_CUT_OFF
    stint.doubt = 0 if has_raced else max(stint.doubt - 1, 0)

    call_ms = judged_ms(trial, running)
    saving = min((running + planning_saving(trial)) / call_ms, 1)
    is_win = min(running / call_ms, saving) >= tuning.CLEAR_WIN
    stint.wins += is_win
    evidence = statement.slow if is_slow else statement.usual
    memory = tuning.SLOW_MEMORY if is_slow else max(tuning.MEMORY, stint.patience)
    # A cancelled call shows more than any other can, and should not have to happen again.
    for _ in range(2 if trial.cancelled and is_win else 1):
        evidence.add(saving, is_win, memory)

    statement.is_promising = is_win and not _rival_did_worse(statement)
    if statement.is_promising:
        stint.confirmed = past.idle_changes = stint.raised_from_ms = stint.raised_from_cpu_ms = 0
        needed = tuning.WINS_THAT_OVERRULE << max(past.changes - 1, 0)
        if evidence.wins >= (needed // 2 if past.unsettled else needed):
            evidence.keep_only_wins()
            stint.patience = stint.patience if is_slow else 0
    else:
        stint.confirmed += 1
        past.changes -= past.changes > 0 and stint.confirmed % tuning.FORGIVEN_AFTER == 0
    _judge(statement, trial, _slow_share(statement, trial, is_slow))


def _note_costs(statement: Statement, trial: Comparison, is_slow: bool) -> None:
    orders, stint, past = statement.orders, statement.stint, statement.past
    past.last_outcome, past.last_cost_ms = trial.outcome, trial.cost_ms
    past.watched = max(past.watched - 1, 0)
    # A connection's first trial is dear, and must not price out the others.
    orders.price_ms = min(trial.price_ms, 2 * orders.price_ms)
    if trial.tables_changed:
        past.unsettled, past.idle_changes = tuning.UNSETTLED, past.idle_changes + 1
    else:
        past.unsettled, past.idle_changes = max(past.unsettled - 1, 0), past.idle_changes / 2
    if is_slow:
        worth_ms = trial.cost_ms / tuning.SLOW_TRIAL_SHARE
        # If our plan was cut off before it had begun, the next disaster must still be tried.
        if trial.outcome == messages.RIVAL_CUT_OFF and not statement.is_ours:
            worth_ms = min(worth_ms, trial.rival_ms / tuning.CUTOFFS[0])
        stint.raised_from_ms = min(1.5 * trial.run_ms, worth_ms)
        stint.raised_from_cpu_ms = max(min(1.5 * trial.cpu_ms, worth_ms), stint.raised_from_cpu_ms)
    else:
        stint.raised_from_ms *= 0.9
        stint.raised_from_cpu_ms *= 0.9


def _rival_did_worse(statement: Statement) -> bool:
    """Real calls that still apply outweigh trials that have misled, or may miss rare calls."""
    past, calls = statement.past, statement.stint_calls
    is_doubtful = past.changes >= 2 or statement.stint.patience > 0
    is_recent = not past.unsettled and calls < tuning.REAL_CALLS_LAST * (past.rival_calls + 50)
    own_mean_ms = statement.stint_ms / max(calls, 1)
    return is_doubtful and is_recent and past.rival_mean_ms > (1 + tuning.NOISE) * own_mean_ms


def _slow_share(statement: Statement, trial: Comparison, is_slow: bool) -> float:
    """Return the slow calls' share of the time.

    After a gain it is also taken since the last slow trial. So disasters that begin late in a long
    stint count in full from the second on.
    """
    stint, calls = statement.stint, statement.calls
    share = (calls.slow_ms - stint.began_at_slow_ms) / statement.stint_ms
    if is_slow:
        slow_ms = max(calls.slow_ms - stint.slow_tried_at_slow_ms, trial.call_ms)
        # On a busy machine the other calls take far longer than our planning would add to them.
        usual_ms = min(
            calls.clock - stint.slow_tried_at_ms - slow_ms,
            1.5 * statement.orders.usual_ms * (calls.count - stint.slow_tried_at_call),
        )
        if statement.slow.mean > 0:
            share = max(share, slow_ms / (slow_ms + max(usual_ms, 0)))
        stint.slow_tried_at_call = calls.count
        stint.slow_tried_at_ms, stint.slow_tried_at_slow_ms = calls.clock, calls.slow_ms
    return min(share, 0.999)


def _usual_saving(statement: Statement) -> float:
    stint, usual, rival_ms = statement.stint, statement.usual, statement.past.rival_usual_ms
    # Equal plans leave no room for a wrong verdict.
    errors = tuning.CONFIDENCE[statement.orders.planner] if stint.races else 0
    saving = usual.least(errors) if usual.count else -inf
    if saving <= 0:
        # Its real calls tell better than trials, whose planning finds the caches cold.
        return min(max(saving, 1 - rival_ms / statement.orders.usual_ms if rival_ms else -inf), 0)
    has_enough = (stint.races >= 2 or usual.count >= tuning.LEAST_COMPARISONS) and not stint.doubt
    is_ready = usual.wins >= 2 or (has_enough and statement.stint_calls >= tuning.LEAST_CALLS)
    return saving if is_ready and usual.count >= stint.patience else 0


def _slow_saving(statement: Statement) -> float:
    slow = statement.slow
    # PostgreSQL's plan may never end for other values, so that way it takes two wins.
    if slow.wins < 1 + statement.is_ours:
        return min(slow.mean, 0)
    return slow.least(tuning.CONFIDENCE[statement.orders.planner])


def _judge(statement: Statement, trial: Comparison, share: float) -> None:
    orders, stint = statement.orders, statement.stint
    usual, slow = statement.usual, statement.slow
    mean = share * slow.mean + (1 - share) * usual.mean if usual.count else slow.mean
    if statement.is_ours:
        is_guess = stint.cut_off or stint.patience or stint.doubt or (share > 0.5 > slow.count)
        orders.ratio = 0 if is_guess else max(1 - mean, 1e-9)

    on_slow, on_usual = share * _slow_saving(statement), (1 - share) * _usual_saving(statement)
    margin = tuning.MARGINS[orders.planner] * (1 + statement.past.changes / 2)
    if on_slow + on_usual <= margin or _rival_did_worse(statement):
        return
    if on_slow > on_usual:
        cause, rare_ms = SLOW_CALLS, max(trial.call_ms, orders.slow_from_ms)
    else:
        cause, rare_ms = (RUNNING if stint.wins else PLANNING), 0
    if statement.is_promising:
        statement.hand_over(cause, reasons.of_trial(trial), rare_ms)
    else:
        statement.hand_over(
            cause, reasons.of_saving(mean, trial.planner, cause == PLANNING), rare_ms
        )
    if cause == RUNNING:
        # Until its own calls are reviewed, the trials say what is usual for the new planner.
        statement.set_usual(orders.usual_ms * max(1 - usual.mean, 0.01))
    orders.needs_custom = statement.is_ours and trial.planning_ms == 0 < trial.rival_planning_ms
