"""Which instructions this CPU has, found without running any of them."""

import os

_V2 = ("cx16", "lahf_lm", "popcnt", "pni", "sse4_1", "sse4_2", "ssse3")
_V3 = (*_V2, "abm", "avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "movbe", "xsave")
_V4 = (*_V3, "avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl")
# The x86-64 levels, best first, under Linux's names for their features. A level fits more machines
# than one model of CPU does.
_LEVELS = (("x86-64-v4", _V4), ("x86-64-v3", _V3), ("x86-64-v2", _V2))


def architecture() -> str:
    """Return the machine's architecture, such as x86_64."""
    return os.uname().machine


def features() -> set[str]:
    """Return the x86 features that the CPU has and the operating system has enabled."""
    try:
        with open("/proc/cpuinfo", "rb") as lines:
            for line in lines:
                if line.startswith(b"flags"):
                    return set(line.decode().partition(":")[2].split())
    except OSError:
        pass
    return set()


def best_target() -> tuple[str, tuple[str, ...]]:
    """Return the LLVM CPU to compile for, and the features that its code will need."""
    if architecture() != "x86_64":
        return "generic", ()
    present = features()
    return next((level for level in _LEVELS if present.issuperset(level[1])), ("x86-64", ()))
