"""Where the prefix of a stderr log's line ends, and which role it names.

The server copies a client's user, database and application name into the prefix without quoting
them, and the first two even if the login fails. So a client can put `LOG:  statement:` or a line
break there. Each line is therefore matched against log_line_prefix in every possible way, and is
believed only if there is just one.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from pg_quotsel.experiment.workload.server import Server

SEVERITIES = "LOG|ERROR|FATAL|PANIC|WARNING|NOTICE|INFO|DEBUG[1-5]?"
PARTS = "DETAIL|STATEMENT|HINT|CONTEXT|QUERY|LOCATION|BACKTRACE"
TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?(?: ?[+-][\d:]+|Z| [A-Z]{2,5}\b)?")
# A SQLSTATE comes before the text with log_error_verbosity = verbose.
_SQLSTATE = r"(?:\d[0-9A-Z]{4}: )?"
LABEL = re.compile(rf"({SEVERITIES}|{PARTS}):[^\S\n]+{_SQLSTATE}")
STATEMENT = re.compile(rf"LOG:\s+{_SQLSTATE}(?:duration:|statement:|execute )")
# A translated label, such as FATALE, has capitals or letters beyond ASCII. Turkish adds (FATAL).
# The lookahead only makes the search quicker.
_CAPITAL = r"[^\0-@\[-\x7f]"
_LABEL_IN_ANY_LANGUAGE = re.compile(
    rf"(?={_CAPITAL})(?:{LABEL.pattern}|{_CAPITAL}{{2,}}(?: \(\w+\))?:  )"
)
# The prefix of these never has the names of a login that failed.
_OF_NO_FAILED_LOGIN = re.compile(
    rf"{STATEMENT.pattern}|DETAIL:\s+(?:[Pp]arameters|prepare):|ERROR|STATEMENT|CONTEXT"
    rf"|LOG:\s+{_SQLSTATE}(?:connection received|disconnection|checkpoint|automatic|temporary file)"
)
# Docker and syslog put a prefix of their own before the tab that marks a message's later line.
_INDENT = re.compile(r"\t|#011")
# For syslog the server also splits a long line, with no tab. It numbers the pieces from 1.
_LATER_PIECE = re.compile(r"\]: \[\d+-(?!1\])\d+\] ")

# No prefix is longer, with a client's three names at their longest.
_REACH = 600
_ANY_NAME = r"(?s:.{1,63})"
_PLAIN_NAME = r"[^\0- ]{1,63}"
_HOST = r"[\w.:%\[\]-]*"
# What each escape of log_line_prefix gives, apart from %u, %d and %q.
_ESCAPES = {
    **dict.fromkeys("mts", TIME.pattern),
    **dict.fromkeys("plx", r"\d+"),
    **dict.fromkeys("hL", _HOST),
    **dict.fromkeys("bi", r"[\w ()/-]*"),
    # 63 bytes, of which the server may write each as \xNN.
    "a": r"[ -~]{0,252}",
    "r": rf"{_HOST}(?:\(\d+\))?",
    "n": r"\d+\.\d+",
    "c": r"[0-9a-f]+\.[0-9a-f]+",
    "v": r"(?:\d+/\d+)?",
    "e": r"[0-9A-Z]{5}",
    "P": r"\d*",
    "Q": r"-?\d+",
    "%": "%",
}
# The escapes that a prefix's text suggests. The first that matches wins.
_GUESSES = {
    TIME.pattern: "%m",
    r"(?<=\buser=)[^\s,]+|(?<=\busr=)[^\s,]+": "%u",
    r"(?<=\bdb=)[^\s,]+|(?<=\bdatabase=)[^\s,]+": "%d",
    r"(?<=\bapp=)[^,]*[^\s,]": "%a",
    r"(?<=\bclient=)[^\s,]+|(?<=\bhost=)[^\s,]+|\[local\]|[\w.][\w.:-]*\(\d+\)": "%r",
    r"\w[\w$.@-]*@[\w$.-]+": "%u@%d",
    r"\b\d{10}\.\d{3}\b": "%n",
    r"\b[0-9a-f]{8}\.[0-9a-f]+\b": "%c",
    r"\d+/\d+": "%v",
    r"\b00000\b": "%e",
    r"\d+": "%p",
    "%": "%%",
}
_GUESS = re.compile("|".join(f"({pattern})" for pattern in _GUESSES))
_GUESSES_TRIED = 5
_FITS_NOTHING = "\0"


@dataclass
class Line:
    """With no `label`, it continues the line before. If `is_doubtful`, a client may have made it.

    `role` is empty unless it is certain. `fits` says that the prefix is as the template has it.
    """

    number: int
    text: str
    label: str = ""
    prefix: str = ""
    role: str = ""
    fits: bool = False
    is_doubtful: bool = False


class Prefix:
    """A value of log_line_prefix, as a reader of lines. An entry's prefix has at most `tabs`."""

    def __init__(self, template: str, server: Server, tabs: int = _REACH) -> None:
        self._template, self._tabs = template, tabs
        self._roles = tuple(server.roles.values())
        # Any name can be tried, but only one that exists gets past the login.
        odd = (n for n in (*self._roles, *server.databases) if not re.fullmatch(_PLAIN_NAME, n))
        name = f"(?:{'|'.join([_PLAIN_NAME, *map(re.escape, odd)])})"
        self._after_login = _pattern(template, name, name)
        self._any = _pattern(template, _ANY_NAME, _ANY_NAME)
        self._starts_with_name = bool(re.match(r"(%q)?%-?\d*[ud]", template))

    def read(self, lines: Iterable[str]) -> Iterator[Line]:
        for line in self._split(lines):
            if _count_tabs(line) > self._tabs or (
                _LATER_PIECE.search(line.prefix) and re.fullmatch(SEVERITIES, line.label)
            ):
                line.is_doubtful = True
            yield line

    def _split(self, lines: Iterable[str]) -> Iterator[Line]:
        doubtful_until = 0
        for number, (line, ahead) in enumerate(_looking_ahead(lines), start=1):
            if number <= doubtful_until:
                continue
            labels: list[re.Match[str]] = []
            if not line.startswith("\t") or self._starts_with_name:
                labels = list(filter(self._may_end_at, _LABEL_IN_ANY_LANGUAGE.finditer(ahead)))
            if not labels:
                yield _without_template(number, line)
                continue
            prefix = ahead[: labels[-1].start()]
            doubtful_until = number + prefix.count("\n")
            if len(labels) > 1 or doubtful_until > number or not labels[0][1]:
                yield Line(number, line, labels[0][1] or "LOG", is_doubtful=True)
            else:
                text = line[labels[0].end() :]
                yield Line(number, text, labels[0][1], prefix, self._role(prefix), fits=True)

    def _may_end_at(self, label: re.Match[str]) -> bool:
        text, end = label.string, label.start()
        pattern = self._after_login if _OF_NO_FAILED_LOGIN.match(text, end) else self._any
        return bool(pattern.fullmatch(text, 0, end))

    def _role(self, prefix: str) -> str:
        """Under `%a %u`, the prefix `my app ann` may be of the role `ann` or of `app ann`."""
        match = self._any.fullmatch(prefix)
        if not (self._roles and match and match.lastindex):
            return ""
        possible = [
            role
            for role in self._roles
            if role in prefix
            and _pattern(self._template, re.escape(role), _ANY_NAME).fullmatch(prefix)
        ]
        if not possible:
            return match[1]  # for the message that this server has no such role
        return possible[0] if len(possible) == 1 else ""


def find_prefix(head: Sequence[str], server: Server) -> Prefix:
    """Return the server's own prefix if the log's statements have it, and otherwise a guess.

    It must fit them all, or one client's application name could pass for a user's name.
    """
    labelled = (line for line in Prefix(_FITS_NOTHING, server).read(head) if line.label)
    tabs = min(map(_count_tabs, labelled), default=0)
    unknown = Prefix(_FITS_NOTHING, server, tabs)
    templates = [] if server.log_line_prefix is None else [server.log_line_prefix]
    guesses = dict.fromkeys(_guess(line.prefix) for line in _statements(unknown, head))
    for template in (*templates, *sorted(guesses, key=lambda t: "%u" not in t)[:_GUESSES_TRIED]):
        prefix = Prefix(template, server, tabs)
        lines = _statements(prefix, head)
        # A prefix with no word holds nothing of a client's, and may be from before %u was added.
        if all(line.fits or not re.search(r"[^\W\d]", TIME.sub("", line.prefix)) for line in lines):
            return prefix
    return unknown


def _statements(prefix: Prefix, lines: Sequence[str]) -> Iterator[Line]:
    for line in prefix.read(lines):
        if not line.is_doubtful and STATEMENT.match(f"{line.label}: {line.text}"):
            yield line


def _count_tabs(line: Line) -> int:
    return len(_INDENT.findall(line.prefix))


def _guess(prefix: str) -> str:
    escapes = list(_GUESSES.values())
    return _GUESS.sub(lambda match: escapes[(match.lastindex or 0) - 1], prefix)


@lru_cache(maxsize=4096)
def _pattern(template: str, user: str, database: str) -> re.Pattern[str]:
    """Return what matches the template's prefixes. Its only groups are those of %u."""
    escapes = {**_ESCAPES, "u": f"({user})", "d": database}
    pattern, closing = "", ""
    for padding, escape, literal in re.findall(r"%(-?\d*)(.?)|([^%]+)", template):
        if escape == "q":
            # A process with no client stops here.
            pattern, closing = f"{pattern}(?:", f"{closing})?"
        else:
            spaces = " *" if padding else ""
            pattern += f"{spaces}{escapes.get(escape, '')}{spaces}{re.escape(literal)}"
    return re.compile(pattern + closing)


def _without_template(number: int, line: str) -> Line:
    """Take the first label for the prefix's end, unless a second one could be."""
    label = None if line.startswith("\t") else LABEL.search(line, 0, _REACH)
    # An editor may have taken the indent from a string that quotes a log.
    if not label or ("'" in line[: label.start()] and not TIME.match(line)):
        return Line(number, line)
    is_doubtful = bool(_LABEL_IN_ANY_LANGUAGE.search(line, label.end(), _REACH))
    return Line(
        number, line[label.end() :], label[1], line[: label.start()], "", False, is_doubtful
    )


def _looking_ahead(lines: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield each line, and the text from its start for as far as a prefix can reach."""
    waiting: deque[str] = deque()
    text = ""

    def first() -> tuple[str, str]:
        nonlocal text
        line, ahead = waiting.popleft(), text[:_REACH]
        text = text[len(line) + 1 :]
        return line, ahead

    for line in lines:
        waiting.append(line)
        text += line + "\n"
        while len(text) >= _REACH:
            yield first()
    while waiting:
        yield first()
