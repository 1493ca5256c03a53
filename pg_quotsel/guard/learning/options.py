"""The changes that may be tried on a plan, and what in a watched call speaks for each."""

from math import log10

from pg_quotsel.guard.learning import messages, tuning
from pg_quotsel.guard.learning.messages import Watch

# In place of a switch: the counts of the watched calls.
COUNTS = 0
WORDS = {
    COUNTS: "the rows that its calls counted",
    messages.NO_NESTLOOP: "no nested loops",
    messages.NO_MERGEJOIN: "no merge joins",
    messages.NO_HASHJOIN | messages.NO_MERGEJOIN: "only nested loops",
    messages.CACHED_PAGES: "pages costed as cached",
    messages.NO_EARLY_STOP: "no bet on stopping early",
    messages.WIDE_JOINS: "all its joins ordered at once",
    messages.NO_JIT: "no JIT",
    messages.NO_WORKERS: "no parallel workers",
    messages.NO_SORT: "no sorts",
    messages.NO_SEQSCAN: "no sequential scans",
}
# Their order is stored, in the bits of a `Course`.
OPTIONS = tuple(WORDS)


def promises(watch: Watch) -> dict[int, float]:
    """Return, for each option, about the share of the call's run that it could save."""
    return {
        COUNTS: log10(max(watch.error, 1)) / 2,
        messages.NO_NESTLOOP: 0.6 * watch.loops,
        messages.NO_MERGEJOIN: watch.merges,
        messages.NO_HASHJOIN | messages.NO_MERGEJOIN: 0.6 * watch.full_scans,
        messages.CACHED_PAGES: 1.5 * watch.full_scans,
        messages.NO_SEQSCAN: watch.full_scans,
        messages.NO_EARLY_STOP: 1.5 * watch.limited,
        messages.WIDE_JOINS: watch.is_split,
        messages.NO_JIT: 3 * watch.compiling,
        messages.NO_WORKERS: 0.2 * watch.has_workers,
        messages.NO_SORT: watch.sorts,
    }


def may_end_a_disaster(option: int, watch: Watch) -> bool:
    """Could it save nearly all the time? Others make a sound plan somewhat better."""
    if option in (COUNTS, messages.NO_NESTLOOP):
        return watch.error >= tuning.GROSS_ERROR
    return option in (messages.NO_EARLY_STOP, messages.WIDE_JOINS)


def describe(switches: int, counts: int) -> str:
    """Say what a lesson changes. It holds nothing of a statement's values."""
    chosen = [option for option in OPTIONS if (option & switches == option if option else counts)]
    parts = [WORDS[a] for a in chosen if not any(a and a != b and a & b == a for b in chosen)]
    return ", ".join(parts if switches & messages.ESTIMATES else ["PostgreSQL's estimates", *parts])
