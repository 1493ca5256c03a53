"""The guard's one entry: from what the hook has recorded of a statement to its next verdict."""

from pg_quotsel.guard import by_calls, by_trials
from pg_quotsel.guard.messages import Calls, Comparison, Verdict
from pg_quotsel.guard.schedule import schedule
from pg_quotsel.guard.statement import Statement


def answer(request: bytes) -> bytes:
    """The hook's call."""
    [calls], [last] = Calls.read(request), Verdict.read(request, Calls.form.size)
    start = Calls.form.size + Verdict.form.size
    trials = Comparison.read(request, start, (len(request) - start) // Comparison.form.size)
    return bytes(review(calls, last, trials))


def review(calls: Calls, last: Verdict, trials: list[Comparison]) -> Verdict:
    """Return the next verdict, given the trials since the last."""
    statement = Statement(calls, last)
    by_calls.follow_timings(statement)
    for trial in trials:
        if trial.planner == statement.orders.planner:
            by_trials.weigh(statement, trial)
    if statement.orders.planner == last.planner:
        by_calls.judge(statement)
    schedule(statement)
    return statement.verdict()
