"""Numbers that the kernels and their callers agree on. The planning path imports this module."""

MAX_PREDICATES = 20
MAX_FACTS = 1 << 16
# Newton's methods factor a dense matrix with a row for each distinct conjunct.
MAX_NEWTON_CONJUNCTS = 2048
# A positive selectivity below this is read as this, so that squares of quotients stay finite.
SMALLEST_SELECTIVITY = 1e-30

# An iteration limit for PDHGMp: see `limit_beside_newton`, which may be 0.
UNTIL_NEWTON_IS_QUICKER = -2

# How a solve ended.
CONVERGED, ITERATION_LIMIT, STALLED, INFEASIBLE = range(4)
STATUS_NAMES = ("converged", "iteration_limit", "stalled", "infeasible")

# Why there is no result. The report's DETAIL holds the offending index or count.
INTERRUPTED = -1
OUT_OF_MEMORY = -2
BAD_CONJUNCT = -3
BAD_SELECTIVITY = -4
BAD_WEIGHT = -5
BAD_PRIOR = -6
EMPTY_PRIOR = -7
TOO_MANY_PREDICATES = -8
TOO_MANY_CONJUNCTS = -9

# The slots of a solver's report.
GAP, ITERATIONS, OBJECTIVE, RESIDUAL, DETAIL, REPORT_LENGTH = range(6)

# The slots of the record through which a kernel notices interrupts.
FLAG_ADDRESS, HANDLER_ADDRESS, CANCELLED, WATCH_LENGTH = range(4)

# What a repair minimises: a norm of the quotients, or a sum of other losses.
Q1, QINF, LOSS = range(3)

# The size of an arena: see `primitives.memory`.
ARENA_WORDS = 4
