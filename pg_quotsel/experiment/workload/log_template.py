"""A value of log_line_prefix, and the connection, database and role in a prefix that it gave.

Names are not quoted, so `%a %u` can split `my app ann` in two ways, and all ways are wanted. One
regular expression would find only the first, and backtrack for minutes under `%a %u %d %b %i`.
So the pieces are matched one after another, each from all the positions at which the one before
can end.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

from pg_quotsel.experiment.workload.log_pieces import Literal, Pattern, Piece, Run, positions
from pg_quotsel.experiment.workload.server import Server

# The server writes a zone as UTC, +03 or +0530. The other forms are a collector's or an editor's.
TIMESTAMP = (
    r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,9})?"
    r"(?: [A-Z]{2,5}| [+-]\d\d(?:\d\d)?|[+-]\d\d:\d\d|Z)?"
)
# str.translate is slow for a character that its table lacks.
_ZEROS = {code: code for code in range(128)} | str.maketrans("123456789", "0" * 9)


def skeleton(text: str) -> str:
    """Prefixes that differ only in their digits are split alike, so a log has few to match."""
    return text.translate(_ZEROS)


# The escapes whose values are read. A guess has %Q for any number.
_READ = frozenset("cdprQu")
_PADDING = Run(" ", 0, 255)
_ANY_NAME = Run(".", 1, 63)
# What each escape gives, apart from %u, %d and %q.
_ESCAPES: dict[str, Piece] = {
    **dict.fromkeys("mts", Pattern(TIMESTAMP, 35)),
    **dict.fromkeys("pl", Run(r"\d", 1, 19)),
    # Both are mostly 0, so a guess cannot tell them apart.
    **dict.fromkeys("xQ", Pattern(r"-?\d{1,19}", 20)),
    **dict.fromkeys("hL", Run(r"[\w.:%\[\]-]", 0, 255)),
    **dict.fromkeys("bi", Run(r"[\w ()/-]", 0, 96)),
    # 63 bytes, of which the server may write each as \xNN.
    "a": Run(r"[^\0-\x1f]", 0, 252),
    "r": Run(r"[\w.:%\[\]()-]", 0, 255),
    "n": Pattern(r"\d{1,10}\.\d{3}", 14),
    "c": Pattern(r"[0-9a-f]{8}\.[0-9a-f]{1,8}", 17),
    "v": Pattern(r"(?:\d{1,10}/\d{1,10})?", 21),
    "e": Run("[0-9A-Z]", 5, 5),
    "P": Run(r"\d", 0, 10),
}


class Session(NamedTuple):
    """Whose a line is. A field is empty unless the prefix gives it in just one way."""

    connection: str = ""
    database: str = ""
    role: str = ""


class _Match:
    """All the ways in which the pieces match the start of a text.

    `ends` has where a prefix can end, and `session_ends` where one that goes past %q can.
    """

    def __init__(self, pieces: Sequence[tuple[str, Piece]], text: str) -> None:
        self._pieces, self._text = pieces, text
        self._starts = []
        reached, stopped = 1, 0
        for escape, piece in pieces:
            if not reached:
                break
            # A process with no client stops here.
            if escape == "q":
                stopped |= reached
            self._starts.append(reached)
            reached = piece.advance(text, reached)
        self.ends, self.session_ends = reached | stopped, reached

    @cached_property
    def spans(self) -> dict[str, list[list[tuple[int, int]]]]:
        """For each use of an escape, the starts and their ends that lead to the text's end."""
        found: dict[str, list[list[tuple[int, int]]]] = {}
        wanted = whole = 1 << len(self._text)
        for (escape, piece), starts in reversed([*zip(self._pieces, self._starts, strict=False)]):
            if escape == "q":
                wanted |= whole
            # If there is any way to the end, it leads through a piece's only start.
            if self.session_ends & whole and starts.bit_count() == 1 and escape not in _READ:
                wanted = starts
                continue
            spans = [
                (start, ends)
                for start in positions(starts & (1 << wanted.bit_length()) - 1)
                if (ends := piece.advance(self._text, 1 << start) & wanted)
            ]
            wanted = sum(1 << start for start, _ in spans)
            if escape in _READ:
                found.setdefault(escape, []).insert(0, spans)
        return found

    @cached_property
    def _only_spans(self) -> dict[str, slice]:
        return {
            escape: slice(start, ends.bit_length() - 1)
            for escape, (spans, *others) in self.spans.items()
            for start, ends in spans
            if not others and len(spans) == ends.bit_count() == 1
        }

    def columns(self, escape: str, prefix: str) -> list[set[str]]:
        return [
            {prefix[start:end] for start, ends in spans for end in positions(ends)}
            for spans in self.spans.get(escape, ())
        ]

    def values(self, escape: str, prefix: str) -> set[str]:
        """An escape that is used twice has one value."""
        if only := self._only_spans.get(escape):
            return {prefix[only]}
        return set.intersection(*self.columns(escape, prefix)) if escape in self.spans else set()


class Template:
    """If it `is_elastic`, any escape may be padded, and a space stands for any number of them.

    `between_breaks` is the furthest that a prefix's first and last line breaks can be apart, or -1
    if it can have none. The index says whether the client has logged in.
    """

    def __init__(
        self, text: str, server: Server, is_guess: bool = False, is_elastic: bool = False
    ) -> None:
        self.text, self.is_guess = text, is_guess
        self._roles, self._databases = set(server.roles.values()), set(server.databases)
        # Any name can be tried, but only one that exists gets past the login.
        odd = [name for name in self._roles | self._databases if re.search(r"[\0- ]", name)]
        name = Run(r"[^\0- ]", 1, 63, *map(skeleton, odd))
        self._after_login = list(_parse(text, is_elastic, name))
        self._any_names = list(_parse(text, is_elastic, _ANY_NAME))
        names = [at for at, (escape, _) in enumerate(self._any_names) if escape in ("u", "d")]
        self._has_names = bool(names)
        between = self._any_names[min(names, default=0) : max(names, default=-1) + 1]
        furthest = sum(piece.most for _, piece in between) or -1
        self.between_breaks = furthest, furthest if any("\n" in each for each in odd) else -1
        self.starts_with_name = bool(re.match(r"(%q)?%-?\d*[ud]", text))
        self._names_around = lru_cache(
            lambda role: [
                name for name in self._roles | self._databases if role in name and role != name
            ]
        )
        self._match = lru_cache(maxsize=4096)(self._match_anew)

    def ends(self, text: str, after_login: bool) -> int:
        """Return the positions at which a prefix that begins the text can end."""
        return self._match(skeleton(text), after_login).ends

    def fits(self, prefix: str) -> bool:
        """Tell whether a client that has logged in can have this prefix."""
        return bool(self._match(skeleton(prefix), True).session_ends >> len(prefix))

    def explains(self, prefix: str) -> bool:
        """Tell whether it fits, and leaves no doubt about any %p or %c."""
        match = self._match(skeleton(prefix), True)
        is_named = "p" in match.spans or "c" in match.spans
        return self.fits(prefix) and (not is_named or bool(_connection(match, prefix)))

    def columns(self, escape: str, prefix: str) -> list[set[str]]:
        """Return the possible values of each use of an escape, for a prefix that fits."""
        return self._match(skeleton(prefix), True).columns(escape, prefix)

    def session(self, prefix: str) -> Session:
        shape = skeleton(prefix)
        match = self._match(shape, True)
        any_names = self._match(shape, False) if self._has_names else match
        if not match.ends >> len(prefix):
            match = any_names
        # A database that has since been dropped may have had a role's name within its own.
        roles = any_names.values("u", prefix) & self._roles
        if not roles and self._roles:
            roles = match.values("u", prefix)  # for the message that there is no such role
        role = _only(roles)
        if role and self.is_guess and self._is_within_a_name(role, prefix, any_names):
            role = ""
        databases = match.values("d", prefix)
        if len(databases) > 1:
            # The role ann@corp.com is likelier than the database corp.com@shop.
            databases = databases & self._databases or {d for d in databases if "@" not in d}
        database = _only(databases - {"[unknown]"})
        connection = _connection(match, prefix)
        if not connection and (role or database):
            connection = _connection(self._match(shape, True, role, database), prefix)
        return Session(connection, database, role)

    def _is_within_a_name(self, role: str, prefix: str, match: _Match) -> bool:
        """A guess may have taken the `my ` of the role `my boss` for the template's own text."""
        names = self._names_around(role)
        return bool(names) and any(
            name in prefix[max(start + len(role) - len(name), 0) : start + len(name)]
            for name in names
            for start, _ in match.spans["u"][0]
            if prefix.startswith(role, start)
        )

    def _match_anew(
        self, text: str, after_login: bool, role: str = "", database: str = ""
    ) -> _Match:
        pieces = self._after_login if after_login else self._any_names
        if role or database:
            names = {"u": role, "d": database}
            pieces = [(e, Literal(skeleton(names[e])) if names.get(e) else p) for e, p in pieces]
        return _Match(pieces, text)


def _parse(text: str, is_elastic: bool, name: Piece) -> Iterator[tuple[str, Piece]]:
    """Yield the pieces, each with its escape's letter if it has one."""
    escapes = {**_ESCAPES, "u": name, "d": name}
    parts = r"%%|%(-?\d*)(.?)|" + (r" +|[^% ]+" if is_elastic else r"[^%]+")
    for part in re.finditer(parts, text, re.DOTALL):
        width, escape = part.groups()
        if is_elastic and part[0].startswith(" "):
            yield "", Run(" ", 1, 255)
        elif escape is None:
            yield "", Literal(skeleton(part[0].replace("%%", "%")))
        else:
            if is_elastic or width.isdigit():
                yield "", _PADDING
            # The server ignores an escape that it does not know.
            yield escape, escapes.get(escape, Literal(""))
            if is_elastic or width.startswith("-"):
                yield "", _PADDING


def _connection(match: _Match, prefix: str) -> str:
    """A session's id is never reused. A client's address tells connections apart by its port."""
    for escape in "cpr":
        if escape in match.spans:
            value = _only(match.values(escape, prefix))
            if value and (escape != "r" or value.endswith(")")):
                return value
    return ""


def _only(values: set[str]) -> str:
    return next(iter(values)) if len(values) == 1 else ""
