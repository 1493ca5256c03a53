"""Which instructions this CPU has, found without running any of them."""

import ctypes
import os

# Under Linux's names. Each has its place in glibc's record of CPUID: the leaf, register and bit.
_V2 = {"pni": (0, 2, 0), "ssse3": (0, 2, 9), "cx16": (0, 2, 13), "sse4_1": (0, 2, 19)}
_V2 |= {"sse4_2": (0, 2, 20), "popcnt": (0, 2, 23), "lahf_lm": (2, 2, 0)}
_V3 = _V2 | {"fma": (0, 2, 12), "movbe": (0, 2, 22), "xsave": (0, 2, 26), "avx": (0, 2, 28)}
_V3 |= {"f16c": (0, 2, 29), "bmi1": (1, 1, 3), "avx2": (1, 1, 5), "bmi2": (1, 1, 8)}
_V3 |= {"abm": (2, 2, 5)}
_V4 = _V3 | {"avx512f": (1, 1, 16), "avx512dq": (1, 1, 17), "avx512cd": (1, 1, 28)}
_V4 |= {"avx512bw": (1, 1, 30), "avx512vl": (1, 1, 31)}

# An LLVM CPU, and the features that its code needs.
Target = tuple[str, tuple[str, ...]]


def architecture() -> str:
    """Return the machine's architecture, such as x86_64."""
    return os.uname().machine


def features() -> set[str]:
    """Return the x86 features that Linux lists and glibc uses, as far as each can tell.

    Only glibc sees an emulator's CPU, and those that GLIBC_TUNABLES switches off.
    """
    known = [each for each in (_listed_by_linux(), _used_by_glibc()) if each is not None]
    return set.intersection(*known) if known else set()


def _listed_by_linux() -> set[str] | None:
    try:
        with open("/proc/cpuinfo", "rb") as lines:
            flags = next((line for line in lines if line.startswith(b"flags")), b"")
    except OSError:
        return None
    return set(flags.decode().partition(":")[2].split())


def _used_by_glibc() -> set[str] | None:
    """From 2.33 on it gives each leaf's four registers, and then the same for what is usable."""
    leaf = getattr(ctypes.CDLL(None), "__x86_get_cpuid_feature_leaf", None)
    if leaf is None:
        return None
    leaf.restype = ctypes.POINTER(ctypes.c_uint32)
    return {name for name, (n, register, bit) in _V4.items() if leaf(n)[4 + register] >> bit & 1}


def targets() -> list[Target]:
    """Return the levels of this architecture, best first. The last runs on any of its CPUs."""
    if architecture() != "x86_64":
        return [("generic", ())]
    levels = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64-v2": _V2, "x86-64": {}}
    return [(name, tuple(needed)) for name, needed in levels.items()]


def best_target() -> Target:
    present = features()
    return next(target for target in targets() if present.issuperset(target[1]))
