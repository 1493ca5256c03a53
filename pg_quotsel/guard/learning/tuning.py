"""The learner's constants, each with what it trades off. A saving is a share of a call's time."""

# A statement whose mean call is shorter is left alone, since a trial's planning is most of that.
LEAST_CALL_MS = 2
# So many calls are watched at a time. It takes three values for counts to speak for others.
WATCHES = 3

# An estimate that is off by this factor may have caused a disaster.
GROSS_ERROR = 10
# An option that promises to save less is not worth a trial.
LEAST_SHARE = 0.15

# The cut-off in each round of the search, in multiples of the call's time. The first ends a
# disaster early, and what it cuts off must be run again in the next.
CUTOFFS = (0.2, 0.82)
# After the last round, the search rests until the statement has taken this many times as long.
REST = 8

# A lesson must save this much in a trial. Less would keep some that won by noise.
WIN = 0.15
# A lesson for one set of values becomes general once it has done no harm to so many in a row. Each
# miss doubles that.
HARMLESS = 3

# So many real calls judge a new lesson, and must save this much.
PROBATION_CALLS = 5
PROBATION_SAVING = 0.05
# A call of the lesson's is tried without it if it takes this many times their usual time.
SLOW_FACTOR = 3
# The share of the time that routine retests take at first, and at least. Less notices later that
# a lesson has stopped winning.
RETEST_SHARES = (0.01, 0.002)
# Where a retest shows nothing, a call that takes this many times as long as before is a doubt.
RELAPSE = 1.5
# A lesson that none of so many calls has used is dropped, and the search goes on.
UNUSED_CALLS = 100
# If doing without saves this much, one retest is enough.
CLEAR_LOSS = 0.4
