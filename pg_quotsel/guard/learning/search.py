"""Choosing which lesson to try next. The search adds one option at a time to the best so far."""

from pg_quotsel.guard import messages as guard_messages
from pg_quotsel.guard.learning import keeping, messages, tuning
from pg_quotsel.guard.learning.messages import Candidate
from pg_quotsel.guard.learning.options import COUNTS, OPTIONS, may_end_a_disaster, promises
from pg_quotsel.guard.learning.student import Student, cannot_be_tried, is_undecided
from pg_quotsel.guard.messages import Comparison

_ALL = (1 << len(OPTIONS)) - 1


def weigh(student: Student, trial: Comparison) -> None:
    course, watch = student.course, student.watch
    if trial.is_plain_read and trial.values == watch.values:
        # A call that the machine has slowed must not make the rival look good.
        trial.cpu_ms = trial.run_ms = min(trial.cpu_ms, watch.run_ms)
    if keeping.has_won(trial):
        # It is to serve all the values that the present lesson does.
        course.wins += 1
        if course.wins >= (student.value_count if course.is_kept else 1):
            keeping.keep(student, trial)
            course.tried = 0 if OPTIONS[course.option] == COUNTS else 1 << course.option
            course.unfinished = course.round = 0
            course.watch_until = student.watch.number + tuning.WATCHES
            _note_beaten(student, trial.own_shape)
        return
    course.wins = 0
    if is_undecided(trial) and not course.unfinished >> course.option & 1:
        # It gets one more trial. Any more could starve the other options.
        course.unfinished |= 1 << course.option
        return
    course.tried |= _ALL if cannot_be_tried(trial) else 1 << course.option
    if trial.outcome == guard_messages.RIVAL_CUT_OFF:
        course.unfinished |= 1 << course.option
    if trial.outcome != guard_messages.SAME_PLAN:
        _note_beaten(student, trial.shape)


def _note_beaten(student: Student, shape: int) -> None:
    student.course.beaten = [shape, *student.course.beaten[:-1]]


def _next_option(student: Student) -> int | None:
    (switches, counts), tried = student.base, student.course.tried
    watch = student.watch
    promise, running = promises(watch), watch.run_ms / max(watch.planning_ms + watch.run_ms, 1e-6)
    left = [
        number
        for number, option in enumerate(OPTIONS)
        if promise[option] * running >= tuning.LEAST_SHARE
        and not tried >> number & 1
        and (student.course.round or may_end_a_disaster(option, student.watch))
        and (option & ~switches if option else student.watch.number > counts)
    ]
    # Against a disaster true counts come first, since they need no policy.
    if not student.course.round and OPTIONS.index(COUNTS) in left:
        return OPTIONS.index(COUNTS)
    return max(left, key=lambda number: promise[OPTIONS[number]], default=None)


def next_candidate(student: Student) -> Candidate | None:
    """Return the next trial, or else order a rest, after which some calls are watched again."""
    course = student.course
    while (option := _next_option(student)) is None:
        course.beaten = [0] * messages.BEATEN_PLANS
        if course.round + 1 == len(tuning.CUTOFFS):
            course.round = course.tried = course.unfinished = 0
            course.rest_until_ms, course.needs_watch = tuning.REST * student.calls.spent, True
            return None
        course.round, course.tried = course.round + 1, course.tried & ~course.unfinished
        course.unfinished = 0
    course.wins *= option == course.option
    course.option = option
    switches, counts = student.base
    if OPTIONS[option] == COUNTS:
        switches, counts = switches | messages.ESTIMATES, student.watch.number
    cutoff = tuning.CUTOFFS[-1 if course.wins else course.round]
    return Candidate(switches | OPTIONS[option], counts, 0, cutoff, 0, True)
