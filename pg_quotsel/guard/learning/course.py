"""The learner's one entry: from a statement's watched calls and trials to its next course."""

from math import inf

from pg_quotsel.guard import messages as guard_messages
from pg_quotsel.guard import tuning as guard_tuning
from pg_quotsel.guard.learning import keeping, search, tuning
from pg_quotsel.guard.learning.messages import Candidate, Course, Watch
from pg_quotsel.guard.learning.student import Student
from pg_quotsel.guard.messages import Comparison
from pg_quotsel.guard.statement import FIRST, Statement

_NONE = Candidate(0, 0, inf, 0, 0, False)


def advance(statement: Statement, watch: Watch, course: Course, trials: list[Comparison]) -> Course:
    """Return the next course, given the learner's trials since the last."""
    student = Student(statement, watch, course)
    for trial in trials:
        _weigh(student, trial)
    keeping.judge_calls(student)

    course.review_at_ms, course.candidates = inf, [_NONE, _NONE]
    if course.is_kept and not course.is_general:
        course.candidates[False] = keeping.widening(student)
    course.candidates[bool(course.is_kept)] = _search(student) or _NONE
    keeping.schedule(student)
    if course.candidates[False].cutoff and _is_a_tie(statement):
        statement.orders.advance_ms = 0
    return course


def _weigh(student: Student, trial: Comparison) -> None:
    course = student.course
    ordered = course.candidates[trial.was_learnt]
    if trial.purpose == guard_messages.RETEST:
        if course.is_kept:
            keeping.weigh_retest(student, trial)
    elif ordered.cutoff and (trial.switches, trial.counts) == (ordered.switches, ordered.counts):
        course.candidates[trial.was_learnt] = _NONE
        if course.is_kept and not trial.was_learnt:
            keeping.widen(student, trial)
        elif course.is_kept == trial.was_learnt:
            search.weigh(student, trial)


def _is_being_judged(statement: Statement) -> bool:
    """The guard has the first claim on the trials' time, until it has compared the two planners."""
    if statement.is_ours and statement.usual.mean >= guard_tuning.CLEAR_WIN:
        return statement.stint_calls < 2 * guard_tuning.LEAST_CALLS
    is_unknown = statement.stint.cause == FIRST and not statement.usual.count
    may_be_tried = statement.past.last_outcome < guard_messages.RIVAL_FAILED
    return is_unknown and may_be_tried and statement.calls.count < guard_tuning.LEAST_CALLS


def _is_a_tie(statement: Statement) -> bool:
    """Are the planners' plans so close that the guard need not borrow time to tell them apart?"""
    races, usual = statement.stint.races, statement.usual
    most = guard_tuning.CLEAR_WIN * min(races / 2, 1)
    if statement.orders.try_first:
        return statement.past.last_outcome == guard_messages.SAME_PLAN
    return races > 0 and usual.mean < most and not (usual.wins or statement.slow.wins)


def _search(student: Student) -> Candidate | None:
    """Order what comes next: a rest, some watched calls, or a trial."""
    course, calls = student.course, student.calls
    mean_ms = calls.spent / max(calls.count + student.learnt.calls, 1)
    if (student.usual_ms if course.is_kept else mean_ms) < tuning.LEAST_CALL_MS:
        course.rest_until_ms = max(course.rest_until_ms, 2 * calls.spent)
    if course.watch_until <= student.watch.number:
        course.watch_until = 0
    is_unproven = course.is_kept and (course.is_on_probation or course.is_untried)
    if calls.spent >= course.rest_until_ms and not course.watch_until:
        if course.needs_watch or not student.watch.number:
            course.watch_until, course.needs_watch = student.watch.number + tuning.WATCHES, False
        elif _is_being_judged(student.statement) and not course.is_kept:
            course.review_at_ms = calls.spent + 4 * mean_ms
        elif not is_unproven and (candidate := search.next_candidate(student)):
            return candidate
    if calls.spent < course.rest_until_ms:
        course.review_at_ms = course.rest_until_ms
    return None
