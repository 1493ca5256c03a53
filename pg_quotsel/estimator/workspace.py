"""What `answers` and `entry` tell each other. The planning path imports this module."""

from pg_quotsel.kernels.record import Record

# This much holds what the joins of a few tables need. Only pages that have been used take memory.
MEMO_BYTES = 2 * 1024 * 1024
RESERVE_BYTES = 1280 * 1024


class Workspace(Record):
    """The addresses of a process's memory for the estimator."""

    solvers: int
    tuning: int
    memo: int
    arena: int
    reserve: int  # from which compiled code takes its arrays before it goes to the heap
    reply: int
    reply_room: int


class Detail(Record):
    """A fact, as quotsel.facts() shows it."""

    conjunct: int
    source: int
    given: float
    repaired: float
    weight: float


class Written(Record):
    """The start of the reply's buffer. If the rest is too small for these, it was not written."""

    reply_size: int
    detail_count: int
