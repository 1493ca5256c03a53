"""Deciding whether a repair goes to the GPU, without importing NumPy or Numba to find out."""

from __future__ import annotations

import ctypes
import functools
import operator
import os

from pg_quotsel.errors import DeviceUnavailable, InvalidInput
from pg_quotsel.kernels.codes import MAX_PREDICATES
from pg_quotsel.native.library import missing_numba
from pg_quotsel.solvers.methods import INTERIOR_POINT, Method

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterable

    from pg_quotsel.solvers.arguments import Facts

# The entries of all the matrices from which "auto" takes a GPU. Starting CUDA and compiling the
# kernels takes seconds, in which the CPU gets through about this much.
_WORTHWHILE_ENTRIES = 1 << 30


def predicates_in(conjuncts: Iterable[int]) -> int:
    """Return how many predicates the conjuncts mention."""
    return functools.reduce(operator.or_, conjuncts, 0).bit_count()


@functools.cache
def missing_gpu() -> str | None:
    """Say why this process has no GPU, or return None if it has one."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return "the NVIDIA driver's libcuda.so.1 is not installed"
    count = ctypes.c_int(0)
    if error := driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return f"the NVIDIA driver answers with error {error}"
    return None if count.value else "the NVIDIA driver sees no GPU"


def takes_gpu(device: str, method: Method, algorithm: str, problems: Collection[Facts]) -> bool:
    """Tell whether to try the GPU. Refuse a device that is unknown or cannot do the work."""
    if device not in ("auto", "cpu", "cuda"):
        raise InvalidInput(f"unknown device {device!r}", hint="use one of auto, cpu, cuda")
    if device == "cuda":
        if algorithm == INTERIOR_POINT:
            raise DeviceUnavailable(f"device cuda has the algorithm pdhgmp, not {algorithm}")
        if method.norm is None:
            raise DeviceUnavailable(f"device cuda has the methods q1 and qinf, not {method.name}")
        if lack := missing_numba():
            raise DeviceUnavailable("device cuda is not available", detail=lack)
        if os.environ.get("NUMBA_ENABLE_CUDASIM") != "1" and missing_gpu():
            raise DeviceUnavailable("device cuda is not available", detail=str(missing_gpu()))
        return True
    if device == "cpu" or method.norm is None or algorithm == INTERIOR_POINT:
        return False
    entries = 0
    for facts in problems:
        # One small problem is settled without a look at its conjuncts.
        if len(problems) == 1 and len(facts.conjuncts) << MAX_PREDICATES < _WORTHWHILE_ENTRIES:
            break
        entries += len(facts.conjuncts) << predicates_in(facts.conjuncts)
        if entries >= _WORTHWHILE_ENTRIES:
            return not (missing_numba() or missing_gpu())
    return False
