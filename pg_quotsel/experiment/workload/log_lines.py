"""Where the prefix of a stderr log's line ends.

The server copies a client's user, database and application name into the prefix without quoting
them, and the first two even if the login fails. So a client can put `LOG:  statement:` or a line
break there. Each line is therefore matched against log_line_prefix in every possible way, and is
believed only if there is just one.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice, starmap, tee

from pg_quotsel.experiment.workload.log_collector import Collector
from pg_quotsel.experiment.workload.log_labels import (
    AFTER_LOGIN,
    LABEL,
    LABEL_IN_ANY_LANGUAGE,
    SEVERITIES,
    STATEMENT,
)
from pg_quotsel.experiment.workload.log_template import TIMESTAMP, Template

# No prefix is longer, with a client's three names at their longest.
_REACH = 600
_AFTER_COLON = 16
# A collector that is not known leaves its own text before the tab that marks a later line,
_INDENT = re.compile(r"\t|#011")
# or before syslog's number for a later piece of a long line.
_LATER_PIECE = re.compile(r"\]: \[\d+-(?!1\])\d+\] ")

# A line, and its labels, each with whether it can come only after a login.
_Scanned = tuple[str, list[tuple[re.Match[str], bool]]]


@dataclass
class Line:
    """With no `label`, it continues the line before. If `is_doubtful`, a client may have made it.

    `fits` says that the prefix is as the template has it. `pid` is the one that syslog gives.
    """

    number: int
    text: str
    label: str = ""
    prefix: str = ""
    fits: bool = False
    is_doubtful: bool = False
    pid: str = ""

    @property
    def is_statement(self) -> bool:
        return not self.is_doubtful and bool(STATEMENT.match(f"{self.label}: {self.text[:80]}"))

    @property
    def tabs(self) -> int:
        return len(_INDENT.findall(self.prefix))

    @property
    def has_second_label(self) -> bool:
        reach = _REACH - len(self.prefix)
        return bool(LABEL_IN_ANY_LANGUAGE.search(self.text, 0, _last_label_end(self.text, reach)))


@dataclass(frozen=True)
class Splitter:
    """Splits lines by a template, or else at their first label. A prefix has at most `tabs`."""

    template: Template | None = None
    collector: Collector | None = None
    tabs: int = _REACH

    def split(self, lines: Iterable[str]) -> Iterator[Line]:
        split = self._collected(self.collector, lines) if self.collector else self._split(lines)
        for line in split:
            if line.tabs > self.tabs or (_LATER_PIECE.search(line.prefix) and _is_entry(line)):
                line.is_doubtful = True
            yield line

    def _collected(self, collector: Collector, lines: Iterable[str]) -> Iterator[Line]:
        ahead, behind = tee(collector.strip(lines))
        number = 0
        for line in self._split(each.text for each in ahead):
            [collected] = islice(behind, line.number - number - 1, line.number - number)
            number, line.pid = line.number, collected.pid
            line.is_doubtful |= collected.is_later and _is_entry(line)
            yield line

    def _split(self, lines: Iterable[str]) -> Iterator[Line]:
        template, doubtful_until = self.template, 0
        if not template:
            yield from starmap(_at_first_label, enumerate(lines, start=1))
            return
        for number, window in enumerate(_looking_ahead(lines), start=1):
            if number <= doubtful_until:
                continue
            line, labels = window[0][0], []
            if not line.startswith("\t") or template.starts_with_name:
                labels = _possible_labels(template, window)
            if not labels:
                yield _at_first_label(number, line)
                continue
            (_, label), (end, _) = labels[0], labels[-1]
            if len(labels) > 1 or end > len(line) or not label[1]:
                starts = accumulate(len(text) + 1 for text, _ in window)
                doubtful_until = number + sum(start <= end for start in starts)
                yield Line(number, line, label[1] or "LOG", is_doubtful=True)
            else:
                yield Line(number, line[label.end() :], label[1], line[:end], fits=True)


def _last_label_end(text: str, reach: int) -> int:
    """A label ends just after a colon. Searching no further saves most of a statement's text."""
    return min(text.rfind(":", 0, reach) + _AFTER_COLON, reach)


def _is_entry(line: Line) -> bool:
    return bool(re.fullmatch(SEVERITIES, line.label))


def _possible_labels(
    template: Template, window: Sequence[_Scanned]
) -> list[tuple[int, re.Match[str]]]:
    """Return the positions and labels at which the prefix of the window's first line can end."""
    line, labels = window[0]
    candidates = [(label.start(), label, after_login) for label, after_login in labels]
    offset = 0
    for text, labels in islice(window, 1, None):
        if offset > template.between_breaks[False]:
            break
        for label, after_login in labels:
            start = len(line) + 1 + offset + label.start()
            if start < _REACH and offset <= template.between_breaks[after_login]:
                candidates.append((start, label, after_login))
        offset += len(text) + 1
    ends: dict[bool, int] = {}
    possible = []
    # The last comes first, since its match holds for all before it.
    for start, label, after_login in reversed(candidates):
        if after_login not in ends:
            ahead = line
            if start > len(line):
                ahead = "\n".join(text[:_REACH] for text, _ in window)
            ends[after_login] = template.ends(ahead[:start], after_login)
        if ends[after_login] >> start & 1:
            possible.append((start, label))
    return possible[::-1]


def _at_first_label(number: int, text: str) -> Line:
    """Take the first label for the prefix's end, unless a second one could be."""
    label = None if text.startswith("\t") else LABEL.search(text, 0, _REACH)
    # An editor may have taken the indent from a string that quotes a log.
    if not label or ("'" in text[: label.start()] and not re.match(TIMESTAMP, text)):
        return Line(number, text)
    line = Line(number, text[label.end() :], label[1], text[: label.start()])
    line.is_doubtful = line.has_second_label
    return line


def _looking_ahead(lines: Iterable[str]) -> Iterator[Sequence[_Scanned]]:
    """Yield each line with those after it, for as far as a prefix can reach."""
    window: deque[_Scanned] = deque()
    length = 0
    for line in lines:
        labels = LABEL_IN_ANY_LANGUAGE.finditer(line, 0, _last_label_end(line, _REACH))
        window.append((line, [(m, bool(AFTER_LOGIN.match(line, m.start()))) for m in labels]))
        length += len(line) + 1
        while length >= _REACH:
            yield window
            length -= len(window.popleft()[0]) + 1
    while window:
        yield window
        window.popleft()
