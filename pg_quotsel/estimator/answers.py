"""Answering the hook's requests: the way into the compiled estimators, and out for a repair."""

from __future__ import annotations

import ctypes
import mmap
from array import array

from pg_quotsel.errors import QuotselError, TooLarge
from pg_quotsel.estimator import messages, records
from pg_quotsel.estimator.repairs import NO_REPAIR, Repairs
from pg_quotsel.kernels import codes
from pg_quotsel.native import library
from pg_quotsel.solvers.arguments import address, zeros
from pg_quotsel.solvers.methods import ALGORITHMS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_METHODS = {NO_REPAIR: records.NO_REPAIR, "q1": records.Q1}
_ALGORITHMS = list(ALGORITHMS)
_COMPILED_APART = (
    "fit_entropy",
    "estimate_scan",
    "estimate_join",
    "estimate_groups",
    "add_unknown_facts",
)
_Repair = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6)


def _address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Estimator:
    """It answers one request at a time, and remembers what depends on synopses alone."""

    def __init__(self) -> None:
        work_words = len(records.Work.kinds)
        memo_words = records.MEMO_SLOTS * len(records.Memory.kinds)
        self._memory = zeros(work_words + codes.ARENA_WORDS + memo_words)
        self._address = address(self._memory)
        self._work = work = records.Work.at(self._address)[0]
        work.arena = self._address + 8 * work_words
        work.memo, work.watch = work.arena + 8 * codes.ARENA_WORDS, library.WATCH
        self._reserve = mmap.mmap(-1, records.RESERVE_BYTES, mmap.MAP_PRIVATE)
        work.reserve = ctypes.addressof(ctypes.c_char.from_buffer(self._reserve))
        self._callback: Any = None
        work.clock_gettime = _address_of(ctypes.CDLL(None).clock_gettime)
        for name in _COMPILED_APART:
            setattr(work, name, _address_of(library.kernel(name)))
        self._answer, self._end = library.kernel("answer_request"), library.kernel("end_request")
        self._repairs = Repairs(NO_REPAIR)
        self._error: BaseException | None = None

    def _repair(self, conjuncts: int, given: int, weights: int, count: int, out: int) -> int:
        """An exception cannot unwind a kernel, so it is kept until that has returned."""
        try:
            repaired = self._repairs.run(
                array("q", ctypes.string_at(conjuncts, 8 * count)),
                array("d", ctypes.string_at(given, 8 * count)),
                array("d", ctypes.string_at(weights, 8 * count)),
            )
            ctypes.memmove(out, array("d", repaired).tobytes(), 8 * count)
        except BaseException as error:
            self._error = error
            return codes.INTERRUPTED
        return 0

    def _refusal(self, status: int) -> BaseException:
        error, self._error = self._error, None
        if status == codes.INTERRUPTED:
            return error or library.cancellation()
        if status == codes.OUT_OF_MEMORY:
            return TooLarge("there is not enough memory for the estimate")
        return QuotselError(f"the facts of the estimate were refused with status {status}")

    def _details(self) -> bytes:
        facts = records.Fact.at(self._work.facts, self._work.fact_count)
        names = messages.SOURCE_NAMES
        rows = [(f.conjunct, names[f.source], f.given, f.repaired, f.weight) for f in facts]
        return messages.details(rows)

    def answer(self, method: str, data: bytes) -> bytes | None:
        """Return the reply to a request, or None if there is nothing to add."""
        _, keys, parts, _, _, _, _, algorithm, _, wants_details, *_ = (
            messages.RequestMessage.form.unpack_from(data)
        )
        if self._callback is None:
            # Not in the postmaster: under SELinux or systemd's MemoryDenyWriteExecute, libffi keeps
            # callbacks in a shared mapping, and backends would overwrite each other's.
            self._callback = _Repair(self._repair)
            self._work.repair = _address_of(self._callback)
        self._repairs = repairs = Repairs(method, _ALGORITHMS[algorithm])
        self._work.method = _METHODS.get(method, records.OTHER_METHOD)
        try:
            size = self._answer(self._address, data)
            if size < 0:
                raise self._refusal(size)
            reply = ctypes.string_at(self._work.reply, size)
            details = self._details() if wants_details and (parts or not keys) else b""
        finally:
            self._end(self._address)

        if keys and not parts and not any(reply[:8]):
            return None
        name = repairs.describe() if repairs.ran or not (keys or parts) else ""
        return reply + name.encode().ljust(messages.ALGORITHM_BYTES, b"\0") + details


_estimators: list[Estimator] = []


def estimator() -> Estimator:
    """Return this process's own."""
    if not _estimators:
        _estimators.append(Estimator())
    return _estimators[0]
