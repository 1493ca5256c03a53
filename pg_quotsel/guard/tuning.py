"""The guard's constants, each with what it trades off. `python -m benchmarks.verdicts` tests them.

A saving is a share of a call's time.
"""

from pg_quotsel.guard.messages import POSTGRES, QUOTSEL

# The saving for which we lose a statement, and for which PostgreSQL does. The gap between them
# keeps a tie from flapping, and leaves it where it pays no planning.
MARGINS = {QUOTSEL: 0.01, POSTGRES: 0.1}

# Two runs of one plan differ by about this much. Less decides sooner, and more often wrongly.
NOISE = 0.1
# And by this much in any case, since the first warms the CPU's caches for the second.
WARM_UP_MS = 0.06
# The standard errors by which a mean saving must clear each margin. The burden of proof is ours:
# to give a statement up wrongly loses a small gain, and to keep it wrongly makes it slower.
CONFIDENCE = {QUOTSEL: 0.5, POSTGRES: 2}
# The comparisons over which that mean is taken. More follow drift more slowly.
MEMORY = 12
SLOW_MEMORY = 2

# A rival's run that saves this much has won. So many wins in a row make older evidence void.
CLEAR_WIN = 0.12
WINS_THAT_OVERRULE = 4

# With equal plans only planning is at stake, and other values may yet get other plans. So it takes
# this many comparisons, and this many calls, by which a prepared statement has gone generic.
LEAST_COMPARISONS = 4
LEAST_CALLS = 20
# And this many more, after a plan that could not be timed to its end.
DOUBT = 8

# A rival that was cut off is taken to need this many times as long, unless it is known to be worse.
CUT_OFF_FACTOR = 1.5

# A call is slow if it runs this many times the usual time, and this much more. Slow calls have
# evidence of their own, or a rare disaster would be lost among the usual ones.
SLOW_FACTOR = 3
SLOW_MS = 1
# After a slow call's trial found nothing, only a slower one is tried, or one of whose time a trial
# is this share.
SLOW_TRIAL_SHARE = 0.01

# A disaster that took n times the usual time may be as rare as one call in n. So after one, the
# verdict stands for this many times n comparisons, up to a limit. More only prolongs the planning.
PATIENCE = 4
MOST_PATIENCE = 300

# A rival's cut-offs, in multiples of the call's time. Each is tried if the last was too short. The
# first finds a loss of 16 times at the second call, the next one of 5 times by the sixth, and the
# third any loss by the sixteenth.
CUTOFFS = (0.06, 0.18, 1.1, 1.3)
# For the third, trials get the share of so many calls in advance.
CALLS_IN_ADVANCE = 13
# To confirm a win, trials may borrow while their debt is under the time of so many, and this much
# more, and what the win would save in so many calls. No other follows until that is paid back.
LOAN_TRIALS = 1.5
LOAN_MS = 2
LOAN_CALLS = 4
# Once a verdict keeps being confirmed, trials fall to this share of the time. Less finds a change
# that shows in neither the timings nor the tables later.
LEAST_SHARE = 0.005
# Where plans have been the same, a gain would show as a slow call, so this share is enough.
IDLE_SHARE = 0.001
# A new verdict begins as if it had been confirmed so many times.
CONFIRMED_AT_FIRST = 2

# After a cancel, so many trials come before their calls, in case those are cancelled too. The first
# figure is for a call that was only waiting.
WATCHED_TRIALS = (2, 50)
# A statement that cannot be tried changes planner after so many cancels in a row.
OVERRUNS = 3

# Timings have changed if the middle halves of then and now are this factor apart.
TIMINGS_CHANGE = 2
# For so many comparisons after that, or after its tables change, older evidence counts for less.
UNSETTLED = 4
# A new planner is turned back if the middle half of its first calls is this factor above the old's.
PROBATION_FACTOR = 1.3
PROBATION_MS = 0.1
PROBATION_CALLS = (5, 40)
# A change of planner makes the next one harder, until it has stood for so many comparisons.
FORGIVEN_AFTER = 30
MOST_CHANGES = 8
# What the real calls of a stint showed still applies after this many times as many calls.
REAL_CALLS_LAST = 20
