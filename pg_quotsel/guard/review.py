"""The guard's one entry: from what the hook has recorded of a statement to its next orders."""

from pg_quotsel.guard import by_calls, by_trials
from pg_quotsel.guard.learning.course import advance
from pg_quotsel.guard.learning.messages import Course, Watch
from pg_quotsel.guard.messages import PLANNERS, Calls, Comparison, Verdict
from pg_quotsel.guard.schedule import schedule
from pg_quotsel.guard.statement import Statement


def answer(request: bytes) -> bytes:
    """The hook's call."""
    start = 0
    [calls], start = Calls.read(request, start), start + Calls.form.size
    [verdict], start = Verdict.read(request, start), start + Verdict.form.size
    [watch], start = Watch.read(request, start), start + Watch.form.size
    [course], start = Course.read(request, start), start + Course.form.size
    trials = Comparison.read(request, start, (len(request) - start) // Comparison.form.size)
    verdict, course = review_all(calls, verdict, watch, course, trials)
    return bytes(verdict) + bytes(course)


def review_all(
    calls: Calls, verdict: Verdict, watch: Watch, course: Course, trials: list[Comparison]
) -> tuple[Verdict, Course]:
    """A review that only the learner has asked for leaves the verdict's schedule alone."""
    of_planners = [trial for trial in trials if trial.purpose == PLANNERS]
    statement = Statement(calls, verdict)
    has_new_cancels = calls.cancels > statement.past.seen_cancels
    if of_planners or calls.clock >= verdict.review_at_ms or has_new_cancels:
        _review(statement, of_planners)
    course = advance(statement, watch, course, [t for t in trials if t.purpose != PLANNERS])
    return statement.verdict(), course


def review(calls: Calls, last: Verdict, trials: list[Comparison]) -> Verdict:
    """Return the next verdict, given the trials since the last."""
    return _review(Statement(calls, last), trials)


def _review(statement: Statement, trials: list[Comparison]) -> Verdict:
    planner = statement.orders.planner
    by_calls.follow_timings(statement)
    for trial in trials:
        if trial.planner == statement.orders.planner:
            by_trials.weigh(statement, trial)
    if statement.orders.planner == planner:
        by_calls.judge(statement)
    schedule(statement)
    return statement.verdict()
