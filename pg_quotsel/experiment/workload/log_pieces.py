"""The pieces of a log_line_prefix, each matched from many positions at once.

A set of positions is the bits of an int.
"""

import re
from collections.abc import Iterator
from typing import Protocol


class Piece(Protocol):
    """It has at `most` that many characters."""

    most: int

    def advance(self, text: str, starts: int) -> int:
        """Return where the piece can end, if it begins at any of `starts`."""


class Literal:
    def __init__(self, literal: str) -> None:
        self._literal, self.most = literal, len(literal)

    def advance(self, text: str, starts: int) -> int:
        literal, found = self._literal, 0
        if starts.bit_count() == 1:
            return starts << len(literal) if text.startswith(literal, _lowest(starts)) else 0
        at, stop = _lowest(starts) - 1, starts.bit_length() + len(literal)
        while (at := text.find(literal, at + 1, stop)) >= 0:
            found |= 1 << at
        return (found & starts) << len(literal)


class Run:
    """From `least` to `most` characters of one class, or else one of the `others`."""

    def __init__(self, characters: str, least: int, most: int, *others: str) -> None:
        self._search = re.compile(f"{characters}{{{max(least, 1)},{most}}}", re.DOTALL).search
        self._least, self.most, self._others = least, most, list(map(Literal, others))

    def advance(self, text: str, starts: int) -> int:
        ends = 0 if self._least else starts
        for other in self._others:
            ends |= other.advance(text, starts)
        while starts and (run := self._search(text, _lowest(starts))):
            start, end = run.span()
            if starts >> start & 1:
                ends |= (2 << end) - (1 << start + self._least)
                # Unless its length ended the run, a later start within it reaches no further.
                start = end if end - start < self.most else start + 1
            starts = starts >> start << start
        return ends


class Pattern:
    """A short text of at `most` that many characters, whose first match is its longest."""

    def __init__(self, pattern: str, most: int) -> None:
        self._pattern, self.most = re.compile(pattern), most

    def advance(self, text: str, starts: int) -> int:
        ends = 0
        for start in positions(starts):
            end = start + self.most
            while end >= start and (match := self._pattern.match(text, start, end)):
                ends |= 1 << match.end()
                end = match.end() - 1
        return ends


def positions(bits: int) -> Iterator[int]:
    while bits:
        yield _lowest(bits)
        bits &= bits - 1


def _lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1
