"""Answering the hook's requests, by the compiled estimator or by the same code as plain Python."""

from __future__ import annotations

import _thread
import ctypes
import mmap
import os

from pg_quotsel.errors import Interrupted, TooLarge
from pg_quotsel.estimator import protocol
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.estimator.workspace import MEMO_BYTES, RESERVE_BYTES, Detail, Workspace, Written
from pg_quotsel.kernels import codes
from pg_quotsel.native import library
from pg_quotsel.solvers.methods import ALGORITHMS, INTERIOR_POINT, METHODS, NONE_NEEDED, PDHGMP
from pg_quotsel.solvers.problems.request import NO_REPAIR, Solvers
from pg_quotsel.synopsis.format import address_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from pg_quotsel.synopsis.format import Synopsis

# By `protocol.Source`.
SOURCE_NAMES = (
    *("pg_statistic", "expression statistics", "pg_statistic", "default guess", "mcv"),
    *("dependencies", "ndistinct", "fetched rows", "count of a part", "learnt", "declared"),
    *("histogram", "sample", "recent rows", "newer statistics", "distinct values"),
    *("sampled pages", "subquery", "index lookup", "index probes"),
    *("estimate", "watched call", "call with other values"),
)
# By `Solvers.used`, and last for a scan that needed neither.
_ALGORITHM_NAMES = [
    name.encode().ljust(protocol.ALGORITHM_BYTES, b"\0")
    for name in ("", PDHGMP, INTERIOR_POINT, f"{INTERIOR_POINT}, {PDHGMP}", NONE_NEEDED)
]
_FIRST_REPLY_ROOM = 64 * 1024
# Compiled code has one arena, so it answers one request at a time.
_turn = _thread.allocate_lock()


def _new_memory(size: int) -> Any:
    """Return zeros that take no room until they are used, and that a forked process copies."""
    return (ctypes.c_char * size).from_buffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE))


def _details(data: Any, start: int, count: int) -> bytes:
    import json  # Slow to import, and planning alone never gets here.

    facts = Detail.read(data, start, count)
    facts.sort(key=lambda fact: (fact.conjunct.bit_count(), fact.conjunct))
    rows = [(f.conjunct, SOURCE_NAMES[f.source], f.given, f.repaired, f.weight) for f in facts]
    return json.dumps(rows).encode()


class Estimator:
    """It remembers, from one request to the next, what depends on synopses alone."""

    def __init__(self, compiled: bool) -> None:
        self.is_compiled = compiled
        self._entry_point = library.kernel("answer_request") if compiled else None
        self._addresses = {
            name: ctypes.cast(library.kernel(name), ctypes.c_void_p).value
            for name in (
                "fit_entropy",
                "repair_by_pdhgmp",
                "repair_by_interior_point",
                "minimise_loss",
            )
        }
        self._settings: dict[tuple[str, int], bytes] = {}
        self._solvers = ctypes.create_string_buffer(Solvers.form.size)
        self._solvers_words = memoryview(self._solvers).cast("B").cast("q")
        self._arena = (ctypes.c_int64 * codes.ARENA_WORDS)()
        self._renew()

    def _renew(self) -> None:
        self._reserve, self._reply = _new_memory(RESERVE_BYTES), _new_memory(_FIRST_REPLY_ROOM)
        self.reset()

    def rehearse(self) -> None:
        """Do what only first answers do, for forked processes to inherit.

        Python specialises a function's code in its first calls, and libraries find their symbols.
        """
        scan = protocol.ScanMessage(predicate_count=2, fact_count=2, tuples=1.0, survivors=-1.0)
        predicate = protocol.PredicateMessage(attnum=protocol.NOT_TESTED, kind=protocol.SHAPE_OTHER)
        facts = [protocol.FactMessage(conjunct=conjunct, selectivity=0.5) for conjunct in (1, 2)]
        table = b"".join(map(bytes, [scan, predicate, predicate, *facts]))
        for algorithm in range(len(ALGORITHMS)):
            header = protocol.RequestMessage(
                table_count=1, max_predicates=2, algorithm=algorithm, milliseconds=1000.0
            )
            for method in METHODS:
                self.answer(method, bytes(header) + table)
        # A page that has been used would be copied, which takes longer than to get a new one.
        self._renew()

    def reset(self) -> None:
        """Forget the memo, and take up any change to `tuning`."""
        self._memo, self._tuning = _new_memory(MEMO_BYTES), bytes(tuning)
        self._describe_workspace()

    def _describe_workspace(self) -> None:
        memory = self._memo, self._arena, self._reserve, self._reply
        addresses = ctypes.addressof(self._solvers), address_of(self._tuning)
        self._workspace = bytes(
            Workspace(*addresses, *map(ctypes.addressof, memory), len(self._reply))
        )
        self._workspace_address = address_of(self._workspace)

    def _choose(self, method: str, algorithm: int) -> bytes:
        solvers = Solvers(**self._addresses, watch=library.WATCH, norm=NO_REPAIR)
        if chosen := METHODS.get(method):
            solvers.norm = codes.LOSS if chosen.norm is None else chosen.norm
            solvers.family, solvers.alpha = chosen.family or 0, chosen.alpha
        solvers.may_use_pdhgmp = algorithm != protocol.ALGORITHM_INTERIOR_POINT
        solvers.may_use_interior_point = algorithm != protocol.ALGORITHM_PDHGMP
        return self._settings.setdefault((method, algorithm), bytes(solvers))

    def _enter(self, data: bytes) -> None:
        if self._entry_point is None:
            from pg_quotsel.estimator.entry import enter  # This imports NumPy.

            enter(self._workspace_address, address_of(data), len(data))
        elif status := self._entry_point(self._workspace_address, data, len(data)):
            self._entry_point(self._workspace_address, None, 0)
            raise library.exception_of(status)

    def _run(self, data: bytes) -> tuple[int, int]:
        """Return the fields of `Written`, once the reply has been."""
        try:
            self._enter(data)
        except BaseException as error:
            self.reset()  # Something may have been left half filled.
            if isinstance(error, Interrupted):
                raise library.cancellation() from None
            if isinstance(error, MemoryError):
                raise TooLarge("there is not enough memory for the estimate") from None
            raise
        size, details = Written.form.unpack_from(self._reply)
        needed = Written.form.size + size + details * Detail.form.size
        if needed <= len(self._reply):
            return size, details
        self._reply = _new_memory(2 * needed)
        self._describe_workspace()
        return self._run(data)

    def answer(self, method: str, data: bytes) -> bytes | None:
        """Return the reply to a request, or None if there is nothing to add."""
        _, keys, parts, _, _, _, algorithm, _, wants_details, *_ = (
            protocol.RequestMessage.form.unpack_from(data)
        )
        with _turn:
            settings = self._settings.get((method, algorithm)) or self._choose(method, algorithm)
            self._solvers.raw = settings
            size, fact_count = self._run(data)
            end = Written.form.size + size
            reply: bytes = self._reply[Written.form.size : end]
            used = self._solvers_words[-1]
            is_join = keys and not parts
            details = (
                _details(self._reply, end, fact_count) if wants_details and not is_join else b""
            )

        if is_join and not any(reply[:8]):
            return None
        is_consistent = not (used or keys or parts) and method in METHODS
        return reply + _ALGORITHM_NAMES[-1 if is_consistent else used] + details


_estimators: dict[bool, Estimator] = {}


def estimator(compiled: bool = True) -> Estimator:
    """Return this process's own. With NUMBA_DISABLE_JIT=1, it is plain Python in any case."""
    compiled = compiled and os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"
    if compiled not in _estimators:
        _estimators[compiled] = Estimator(compiled)
    return _estimators[compiled]


def describe_synopsis(synopsis: Synopsis) -> bytes:
    """Say where the parts of a synopsis are on which the hook runs operators."""
    sizes = len(synopsis.rows), synopsis.kept_rows, synopsis.uniform_rows, synopsis.tids
    parts = [protocol.SynopsisMessage.form.pack(*sizes)]
    for row in synopsis.rows:
        about = row.attnum, row.type, row.typmod, row.collation, row.hash_family, row.value_count
        where = row.value_bytes, row.values, row.codes
        has_nulls = row.filled_rows < synopsis.scanned_rows
        parts.append(protocol.ColumnMessage.form.pack(*about, has_nulls, *where))
    return b"".join(parts)
