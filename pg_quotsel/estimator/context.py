"""What every part of one estimate shares: settings, a deadline, and the memo."""

from typing import NamedTuple

import numpy as np

from pg_quotsel.kernels.record import Record
from pg_quotsel.native.primitives import Bytes, milliseconds, size_of, view, wrapping_product
from pg_quotsel.solvers.problems.request import Solvers

_SLOTS = 256
_MULTIPLIER = 0x2545F4914F6CDD1D


class Context(NamedTuple):
    """`memo` keeps, from one request to the next, what depends on synopses alone."""

    solvers: Solvers
    max_predicates: int
    deadline: float
    memo: Bytes


class _Ring(Record):
    """The memo begins with this and its slots. Its data goes round, overwriting the oldest."""

    requests: int
    next_slot: int
    next_byte: int


class _Slot(Record):
    name: int
    start: int
    length: int  # 0 if it is free
    last_request: int


def has_time(context: Context) -> bool:
    return milliseconds() < context.deadline


def mix(name: int, value: int) -> int:
    """Return a hash of a hash and one more number."""
    name = wrapping_product(wrapping_product(name, _MULTIPLIER) ^ int(value), _MULTIPLIER)
    return name ^ name >> 29


def begin_request(memo: Bytes) -> None:
    view(memo, _Ring, 0, 1)[0].requests += 1


def recall(context: Context, name: int, length: int) -> tuple[Bytes, bool]:
    """Return the bytes that are kept under a name, and whether they are new zeros to be filled."""
    ring = view(context.memo, _Ring, 0, 1)[0]
    slots = view(context.memo, _Slot, size_of(_Ring), _SLOTS)
    data = context.memo[size_of(_Ring) + _SLOTS * size_of(_Slot) :]
    for slot in slots:
        if slot.name == name and slot.length == length:
            slot.last_request = ring.requests
            return data[slot.start : slot.start + length], False

    start = ring.next_byte if ring.next_byte + length <= len(data) else 0
    fits = 0 < 2 * length <= len(data)
    for i in range(_SLOTS if fits else 0):
        slot = slots[i]
        if i == ring.next_slot or start - slot.length < slot.start < start + length:
            # This request may still hold what it has recalled.
            if slot.length and slot.last_request == ring.requests:
                fits = False
            else:
                slot.length = 0
    if not fits:
        return np.zeros(length, np.uint8), True
    slot = slots[ring.next_slot]
    slot.name, slot.start, slot.length, slot.last_request = name, start, length, ring.requests
    ring.next_slot, ring.next_byte = (ring.next_slot + 1) % _SLOTS, (start + length + 63) & -64
    data[start : start + length] = 0
    return data[start : start + length], True
