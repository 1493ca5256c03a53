"""Checks of the arguments that many functions share. The planning path imports this module."""

from __future__ import annotations

import sys

from pg_quotsel.errors import InvalidInput

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping
    from typing import Any, TypeVar

    Choice = TypeVar("Choice")

DEFAULT_TOLERANCE = 1e-6
# The iteration limit that leaves the choice to the solver.
DEFAULT_LIMIT = -1
WHOLE_NUMBER = "an integer from 0 to 2^63 - 1"


def whole_number(value: Any, name: str) -> int:
    """Return the value as an int, if it is an integer that is not negative."""
    if not hasattr(value, "__index__") or not 0 <= value < 1 << 63:
        raise InvalidInput(f"{name} {value!r} is not {WHOLE_NUMBER}")
    return int(value)


def stopping_rule(tolerance: Any, max_iterations: int | None) -> tuple[float, int]:
    """Return the tolerance and the iteration limit as a solver takes them."""
    if not hasattr(tolerance, "__float__") or not 0.0 < float(tolerance) < 1.0:
        raise InvalidInput(f"tolerance {tolerance!r} is not between 0 and 1")
    if max_iterations is None:
        return float(tolerance), DEFAULT_LIMIT
    return float(tolerance), min(whole_number(max_iterations, "max_iterations"), 1 << 62)


def one_of(choices: Mapping[str, Choice], name: str, kind: str) -> Choice:
    """Return the choice of that name."""
    try:
        return choices[name]
    except (KeyError, TypeError):
        hint = f"use one of {', '.join(choices)}"
        raise InvalidInput(f"unknown {kind} {name!r}", hint=hint) from None


def refuse_masked(values: object, name: str) -> None:
    """Refuse a masked array, or a list of them, that hides a value which a conversion would use."""
    masked_arrays = sys.modules.get("numpy.ma")
    parts = values if isinstance(values, (list, tuple)) else (values,)
    if masked_arrays and any(map(masked_arrays.is_masked, parts)):
        raise InvalidInput(f"{name} must have no masked values: drop or fill them first")
