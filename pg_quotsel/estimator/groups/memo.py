"""Remembering the last few results of something that takes a pass over a sample."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Hashable
    from typing import TypeVar

    Value = TypeVar("Value")


def remembered(
    memo: dict[Hashable, Value], most: int, key: Hashable, make: Callable[[], Value]
) -> Value:
    """Return what is kept under a key, making it if need be. The oldest gives way."""
    if key not in memo:
        if len(memo) >= most:
            del memo[next(iter(memo))]
        memo[key] = make()
    return memo[key]
