"""A request's memory, its clock, and what is remembered between requests."""

from pg_quotsel.estimator.records import MEMO_SLOTS, Memory, Work
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.interrupts import call_address
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    exhausted,
    free,
    integers_at,
    malloc,
    open_arena,
    take_integers,
)
from pg_quotsel.kernels.primitives.records import record_at

_CLOCK_MONOTONIC = 1
# A connection keeps 2 MB, which holds what the joins of a few tables need.
_MEMO_WORDS = 256 * 1024
_MULTIPLIER = 0x2545F4914F6CDD1D


@kernel
def failed(work: Work) -> bool:
    """Tell whether a solver has refused or memory has run out. Ask before using new memory."""
    return work.status < 0 or exhausted(work.arena)


@kernel
def milliseconds(work: Work) -> float:
    time = open_arena()  # Any two words would do.
    call_address(work.clock_gettime, (_CLOCK_MONOTONIC, time))
    return float(1e3 * time[0] + 1e-6 * time[1])


@kernel
def has_time(work: Work) -> bool:
    return milliseconds(work) < work.deadline and not failed(work)


@kernel
def mix(key: int, value: int) -> int:
    key = (key * _MULTIPLIER ^ value) * _MULTIPLIER
    return key ^ key >> 29


@kernel
def recall(work: Work, key: int, words: int) -> tuple[Pointer, bool]:
    """Return the words that are kept under a key, and whether they are new and must be filled."""
    empty = -1
    for slot in range(MEMO_SLOTS):
        memory = record_at(Memory, work.memo, slot)
        if memory.address == 0:
            empty = slot
        elif memory.key == key and memory.words == words:
            memory.last_request = work.requests
            return integers_at(memory.address), False
    address = malloc(8 * words) if empty >= 0 and 2 * words <= _MEMO_WORDS else 0
    if address == 0:
        return integers_at(address_of(take_integers(work.arena, words))), True
    memory = record_at(Memory, work.memo, empty)
    memory.key, memory.address, memory.words = key, address, words
    memory.last_request = work.requests
    return integers_at(address), True


@kernel
def trim_memo(work: Work) -> None:
    """Forget the oldest until the rest fit. After a failure, any may be half filled."""
    while True:
        words, slots, oldest = 0, 0, -1
        for slot in range(MEMO_SLOTS):
            memory = record_at(Memory, work.memo, slot)
            if memory.address != 0:
                words, slots = words + memory.words, slots + 1
                if oldest < 0 or (
                    memory.last_request < record_at(Memory, work.memo, oldest).last_request
                ):
                    oldest = slot
        if slots == 0 or (words <= _MEMO_WORDS and 2 * slots <= MEMO_SLOTS and not failed(work)):
            return
        memory = record_at(Memory, work.memo, oldest)
        free(memory.address)
        memory.address = 0
