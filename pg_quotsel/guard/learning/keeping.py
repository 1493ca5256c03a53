"""Keeping a lesson, widening it to other values, and dropping it when it stops winning."""

from math import inf

from pg_quotsel.guard import messages as guard_messages
from pg_quotsel.guard.learning import messages, options, tuning
from pg_quotsel.guard.learning.messages import Candidate
from pg_quotsel.guard.learning.student import Student, cannot_be_tried, saving
from pg_quotsel.guard.messages import CHEAP_CALLS, TRIAL_SHARE, Comparison


def has_won(trial: Comparison) -> bool:
    """Counts are facts, so they may be used where no trial can be. Real calls then judge them."""
    is_only_counts = trial.counts > 0 and trial.switches == messages.ESTIMATES
    return saving(trial) >= tuning.WIN or (is_only_counts and cannot_be_tried(trial))


def _other_calls(student: Student) -> int:
    return student.calls.count + student.calls.totals[CHEAP_CALLS].calls


def _begin(student: Student, switches: int, counts: int) -> None:
    course = student.course
    course.switches, course.counts = switches, counts
    course.began_at_call, course.began_at_ms = student.learnt.calls, student.learnt.ms
    course.confirmed = course.doubts = course.wins = 0
    course.retest_from_ms = course.retest_advance_ms = 0
    course.seen_calls, course.others_then = student.learnt.calls, _other_calls(student)
    _put_off_retest(student)


def keep(student: Student, trial: Comparison) -> None:
    """Make a trial's rival the lesson. A first one is only for that call's values."""
    course = student.course
    course.earlier_switches, course.earlier_counts = student.base if course.is_kept else (0, 0)
    course.beaten_ms = min(trial.call_ms, student.usual_ms) if course.is_kept else trial.call_ms
    if not course.is_kept:
        course.values = [trial.values] + [0] * (messages.PROVEN_VALUES - 1)
        course.is_kept, course.before_ms = True, trial.call_ms
        course.is_general, course.harmless, course.misses, course.widen_at_ms = False, 1, 0, 0
    course.is_untried = cannot_be_tried(trial)
    course.is_on_probation = True
    course.won_ms = trial.call_ms if course.is_untried else trial.rival_planning_ms + trial.rival_ms
    _begin(student, trial.switches, trial.counts)


def drop(student: Student) -> None:
    """The search goes on with what it has not tried, after a pause that grows with each drop."""
    course = student.course
    course.is_kept = course.is_general = course.is_on_probation = course.wins = False
    course.drops += 1
    course.watch_until = student.watch.number + tuning.WATCHES
    pause = course.before_ms * (2 ** min(course.drops, 12) - 2) / TRIAL_SHARE
    course.rest_until_ms = student.calls.spent + pause


def _narrow_or_drop(student: Student, values: int) -> None:
    course = student.course
    if course.is_general and values not in course.values:
        course.is_general, course.harmless, course.misses = False, 0, course.misses + 3
        course.doubts = 0
    else:
        drop(student)


def widen(student: Student, trial: Comparison) -> None:
    """Weigh a trial of the lesson on other values."""
    course = student.course
    if has_won(trial) and trial.values not in course.values:
        course.values = [course.values[0], trial.values, course.values[1]]
        course.counts = trial.counts
    if has_won(trial) or trial.outcome == guard_messages.SAME_PLAN:
        course.harmless += 1
    else:
        course.harmless, course.misses = 0, course.misses + 1
    if course.harmless >= tuning.HARMLESS << min(course.misses, 8) and student.value_count > 1:
        times = student.statement.times
        course.is_general, course.is_on_probation = True, course.is_untried
        course.before_ms = course.beaten_ms = sum(times) / len(times) if times else trial.call_ms
        if has_won(trial) and not cannot_be_tried(trial):
            # This says which calls are slow, so it must not rest on one trial that was held up.
            course.won_ms = min(course.won_ms, trial.rival_planning_ms + trial.rival_ms)
        _begin(student, course.switches, course.counts)
    elif not student.lesson_calls and course.misses >= 2:
        # Its values do not come again, and it does nothing for others.
        drop(student)
    elif not has_won(trial):
        futile = min(2 * course.misses + course.harmless // 2, 6)
        course.widen_at_ms = student.calls.spent + trial.cost_ms * (2**futile - 1) / TRIAL_SHARE


def widening(student: Student) -> Candidate:
    """Return the trial for a call with other values. To confirm a win it may borrow."""
    course = student.course
    cutoff = min(2 * course.won_ms / course.beaten_ms + tuning.CUTOFFS[0], 1)
    is_lent = not course.misses and -student.calls.credit < 2 * course.before_ms
    advance_ms = max(cutoff * course.before_ms - student.calls.credit, 0) * is_lent
    counts = student.watch.number if course.counts else 0
    return Candidate(course.switches, counts, course.widen_at_ms, cutoff, advance_ms, False)


def _put_off_retest(student: Student) -> None:
    course, spent = student.course, student.calls.spent
    first, least = tuning.RETEST_SHARES
    course.retest_at_ms = spent + student.usual_ms / max(first / 2**course.confirmed, least)
    course.retest_changed_at_ms = spent + student.usual_ms * course.confirmed / TRIAL_SHARE


def weigh_retest(student: Student, trial: Comparison) -> None:
    """Weigh a trial of doing without the lesson."""
    course, saved = student.course, saving(trial)
    rival_ms = trial.rival_planning_ms + trial.rival_ms
    is_cut_short = trial.outcome == guard_messages.RIVAL_CUT_OFF and rival_ms < 0.9 * trial.call_ms
    shows_nothing = is_cut_short or trial.outcome >= guard_messages.RIVAL_FAILED
    relapse_ms = tuning.RELAPSE * course.before_ms if shows_nothing else inf
    if shows_nothing:
        has_lost = trial.call_ms > relapse_ms
        is_clear = trial.call_ms > tuning.SLOW_FACTOR * course.before_ms and not is_cut_short
    else:
        # A general lesson may be there for a few of its calls, and tie on the others.
        has_lost = saved > (tuning.WIN if course.is_general else -tuning.PROBATION_SAVING)
        is_clear = saved >= tuning.CLEAR_LOSS or trial.outcome == guard_messages.SAME_PLAN
    course.doubts = course.doubts + 1 if has_lost else course.doubts * shows_nothing
    course.retest_advance_ms = has_lost * max(1.3 * trial.call_ms - student.calls.credit, 0)
    if has_lost and (is_clear or course.doubts >= 2 + is_cut_short):
        _narrow_or_drop(student, trial.values)
    elif has_lost:
        course.retest_at_ms = student.calls.spent + trial.call_ms * course.is_general
    else:
        course.confirmed = min(course.confirmed + 1, 10)
        course.retest_from_ms = max(course.retest_from_ms, min(1.5 * trial.call_ms, relapse_ms))
        _put_off_retest(student)
        if course.counts:
            course.watch_until = student.watch.number + 1


def judge_calls(student: Student) -> None:
    """Judge the lesson by the calls that it has planned, and by those that it has not."""
    course = student.course
    if not course.is_kept:
        return
    if student.learnt.calls > course.seen_calls:
        course.seen_calls, course.others_then = student.learnt.calls, _other_calls(student)
    is_due = course.is_on_probation and student.lesson_calls >= tuning.PROBATION_CALLS
    is_no_faster = student.usual_ms > (1 - tuning.PROBATION_SAVING) * course.beaten_ms
    course.is_on_probation &= not is_due
    if student.calls.failures >= guard_messages.MOST_FAILURES:
        _narrow_or_drop(student, 0)
    elif _other_calls(student) - course.others_then >= tuning.UNUSED_CALLS:
        drop(student)
    elif is_due and is_no_faster and (course.is_untried or student.value_count == 1):
        if course.earlier_switches or course.earlier_counts:
            course.won_ms = course.beaten_ms
            _begin(student, course.earlier_switches, course.earlier_counts)
        else:
            drop(student)


def schedule(student: Student) -> None:
    """Fill in the orders for retests, and the words for the lesson."""
    course = student.course
    if not course.is_kept:
        course.summary = b""
        return
    usual_ms = student.usual_ms
    slow_ms = min(tuning.SLOW_FACTOR * usual_ms + 1, max(course.before_ms, 1.5 * usual_ms))
    if not course.confirmed:
        course.retest_from_ms = min(slow_ms, tuning.RELAPSE * course.before_ms)
    if course.is_on_probation:
        calls_left = max(tuning.PROBATION_CALLS - student.lesson_calls - 0.5, 0.5)
        pause_ms = usual_ms * max(calls_left, _other_calls(student) - course.others_then)
        course.review_at_ms = min(course.review_at_ms, student.calls.spent + pause_ms)
    count = student.value_count
    scope = "any values" if course.is_general else f"{count} set{'s' * (count > 1)} of values"
    words = f"for {scope}: {options.describe(course.switches, course.counts)}"
    course.summary = words.encode()[: messages.SUMMARY_BYTES - 1]
