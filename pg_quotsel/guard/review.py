"""The guard's one entry: from what the hook has recorded of a statement to its next verdict."""

from pg_quotsel.guard import by_calls, by_trials
from pg_quotsel.guard.messages import Calls, Comparison, Verdict, read_request
from pg_quotsel.guard.schedule import schedule
from pg_quotsel.guard.statement import Statement


def answer(request: bytes) -> bytes:
    """The hook's call."""
    return bytes(review(*read_request(request)))


def review(calls: Calls, recent: list[float], last: Verdict, trials: list[Comparison]) -> Verdict:
    """Return the next verdict. `recent` has the times of the latest calls, and `trials` are new."""
    statement = Statement(calls, recent, last)
    by_calls.follow_timings(statement)
    for trial in trials:
        if trial.planner == statement.orders.planner:
            by_trials.weigh(statement, trial)
    if statement.orders.planner == last.orders.planner:
        by_calls.judge(statement)
    schedule(statement)
    return statement.verdict()
