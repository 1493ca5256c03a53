"""What a watched call showed, and what is to be tried. lessons/messages.h is made from this.

"At" is on the clock of all a statement's calls. The ledger's file stores these records as they are.
"""

from pg_quotsel.kernels.record import Annotated, Record

# A statement is first looked at once its calls have taken this long.
HEAVY_MS = 50
PROVEN_VALUES = 3
BEATEN_PLANS = 12
SUMMARY_BYTES = 160

Switch = int
ESTIMATES: Switch = 1  # ours, and not PostgreSQL's
NO_NESTLOOP: Switch = 2
NO_MERGEJOIN: Switch = 4
NO_HASHJOIN: Switch = 8
CACHED_PAGES: Switch = 16
NO_EARLY_STOP: Switch = 32
WIDE_JOINS: Switch = 64
NO_JIT: Switch = 128
NO_WORKERS: Switch = 256
NO_SORT: Switch = 512
NO_SEQSCAN: Switch = 1024


class Lesson(Record):
    """A way to plan. With no counts, and no switch but ESTIMATES, it is one of the two planners."""

    switches: int
    counts: int  # those of so many watches are used


class Watch(Record):
    """The last watched call. A share is of the work of all its nodes, in rows handled."""

    number: int
    seen_at: int  # a timestamp
    values: int  # a hash of its constants and parameters
    error: float  # the largest factor by which a count showed an estimate to be off
    loops: float  # the share on the inner sides of nested loops
    merges: float  # in merge joins and their sorts
    full_scans: float  # in sequential scans of tables that have an index
    sorts: float  # in sorts for a grouping
    limited: float  # below a LIMIT that was to stop it early
    compiling: float  # of its run, the share in JIT
    planning_ms: float
    run_ms: float
    has_workers: int
    is_split: int  # was a join list planned in parts, being past a collapse limit?


class Candidate(Record):
    """A lesson to try against a call's own plan."""

    switches: int
    counts: int
    at_ms: float
    cutoff: float  # in multiples of the call's time, which must be affordable; 0 for no trial
    advance_ms: float  # what the trial may borrow
    is_new: int  # so that a plan which has been beaten need not be run


class Course(Record):
    """The lesson that is kept, and how far the search for a better one has come."""

    is_kept: int
    watch_until: int  # calls are watched until so many have been
    review_at_ms: float
    # For a call that the lesson has not planned, and for one that it has.
    candidates: Annotated[list[Candidate], 2]
    beaten: Annotated[list[int], BEATEN_PLANS]  # the shapes of plans that have lost in this round
    switches: int
    counts: int
    is_general: int  # or else it is only for these values
    values: Annotated[list[int], PROVEN_VALUES]
    # A call of the lesson's is retested, which is to try it without the lesson:
    retest_at_ms: float  # when its turn comes,
    retest_changed_at_ms: float  # or sooner if its tables have changed,
    retest_from_ms: float  # or if it takes this long
    retest_advance_ms: float
    before_ms: float  # a call's time without any lesson
    began_at_call: int  # the totals of the learnt calls as this lesson began
    began_at_ms: float
    summary: Annotated[bytes, SUMMARY_BYTES]

    # The hook reads none of the rest. First comes the search.
    round: int
    tried: int  # a bit for each of `options.OPTIONS`, like the next
    unfinished: int
    option: int  # the number of the one that is being tried
    wins: int  # of that one, in a row
    rest_until_ms: float
    needs_watch: int
    drops: int
    # The lesson that this one replaced, a call's time then, and this one's time in its trial.
    earlier_switches: int
    earlier_counts: int
    beaten_ms: float
    won_ms: float
    is_on_probation: int
    is_untried: int  # since its statement cannot be tried
    seen_calls: int  # the learnt ones, and the others as of the last of those
    others_then: int
    # Its trials on other values: those in a row that it won or tied, and all that it did not.
    harmless: int
    misses: int
    widen_at_ms: float
    # Its retests: those that it has won, and the latest in a row that it has not.
    confirmed: int
    doubts: int
