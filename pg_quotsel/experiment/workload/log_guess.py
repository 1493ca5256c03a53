"""Guessing log_line_prefix from the prefixes of a log's statements.

A prefix is cut into tokens, each of which suggests an escape. That is a draft, in which any number
is %Q and any word is %a. The values that it finds in all the lines then decide which number is the
process, and whether a name is the database.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from pg_quotsel.experiment.workload.log_template import TIMESTAMP, Template, skeleton
from pg_quotsel.experiment.workload.server import Server

# Debian's and Supabase's are not here: they end in `%u@%d `, which also fits a role and a host.
WELL_KNOWN = (
    # RDS and Aurora
    "%t:%r:%u@%d:[%p]:",
    # Azure
    "%t-%c-",
    # Cloud SQL and AlloyDB
    "%m [%p]: [%l-1] db=%d,user=%u ",
    # pgBadger
    "%t [%p]: [%l-1] user=%u,db=%d,app=%a,client=%h ",
    "%t [%p]: user=%u,db=%d,app=%a,client=%h ",
    # Aiven and DigitalOcean
    "pid=%p,user=%u,db=%d,app=%a,client=%h ",
    "pid=%p,user=%u,db=%d,app=%a,client=%h,txid=%x,qid=%Q ",
    "%m [%p] %q[user=%u,db=%d,app=%a] ",
    # Crunchy Bridge
    "%m [%p][%b][%v][%x] %q[user=%u,db=%d,app=%a] ",
    # Heroku
    ' sql_error_code = %e time_ms = "%m" pid="%p" proc_start_time="%s" session_id="%c" vtid="%v" '
    'tid="%x" log_line="%l" %qdatabase="%d" connection_source="%r" user="%u" '
    'application_name="%a" ',
)

_NAME = r"[^\W\d][\w$.-]{0,62}"
_HOST = (
    r"(?:\[local\]|localhost\b|\d{1,3}(?:\.\d{1,3}){3}|(?<![\w:])::1\b"
    r"|(?=[\d:]{0,39}(?:[a-f]|::))[2f][\da-f]{3}(?::[\da-f]{0,4}){3,7}\b"
    rf"|{_NAME}(?=\(\d+\)))(?:\(\d+\))?"
)
_EQUALS = r""" ?= ?["']?"""
# What comes before a value, the value and its escape. The first that matches wins.
_TOKENS = [
    (re.compile(f"({key})({value})"), escape)
    for key, value, escape in (
        ("", TIMESTAMP, "m"),
        (rf"(?i:pid|proc|process|process_id)(?:{_EQUALS}|: ?) *", r"\d+", "p"),
        (rf"(?i:user|usr|user_?name|usename){_EQUALS} *", r"[\w$.@+\\-]+", "u"),
        (rf"(?i:db|db_?name|datname|database(?:_name)?){_EQUALS} *", r"[\w$.-]+", "d"),
        (rf"(?i:client|host|remote){_EQUALS}", rf"{_HOST}|{_NAME}", "r"),
        (
            r"""(?i:app|app_?name|application(?:_name)?)=["']?""",
            # Up to the next key, or else as far as there are words.
            r"""(?:(?!\[\d+\])[^=])*?(?=(?:["',;] ?|["'][,;])\w+=)"""
            r"|(?:\[unknown\]|[^\W\d][\w.-]*+| (?=[A-Za-z]+\b(?!@)))*",
            "a",
        ),
        (rf"[^\W\d]\w*{_EQUALS}", "", ""),
        ("", r"\d{10}\.\d{3}(?!\w)", "n"),
        ("", r"[\da-f]{8}\.[\da-f]{1,6}(?!\w)", "c"),
        ("", rf"(?:\d+(?=[^\W\d]))?{_NAME}(?:@{_NAME})?(?=@[\w\[:])", "u"),
        ("", _HOST, "r"),
        ("(?<=@)", r"[\w$.-]+", "d"),
        ("", r"\d{1,3}/\d+", "v"),
        ("", r"00000(?!\d)", "e"),
        ("", r"\d+", "Q"),
        ("", r"\[unknown\]|[^\W\d][\w$]*(?:[.-][^\W\d][\w$]*)*", "word"),
        ("(?s:.)", "", ""),
    )
]
_PADDED = re.compile(r"  |[\[(=\t] | [\]),:|\t]")
_DRAFTS_TRIED, _TOKENS_AT_AN_END = 8, 40
# The postmaster and its first children have the lowest numbers, even in a container.
_LOWEST_PID, _HIGHEST_PID = 7, 9_999_999
# Outside a container, Linux gives no lower number once it has booted.
_USUAL_PID = 300
# A statement's DETAIL and its duration have line numbers too.
_LONGEST_STEP = 4


class _Token(NamedTuple):
    """With no `escape`, it is the template's own text. A `word` may be that, or a client's."""

    escape: str
    text: str


@dataclass(frozen=True)
class Guess:
    """`exact` takes each word for the template's own, and `loose` for a name that can vary.

    `doubt` says what was taken, if something else would fit too.
    """

    exact: Template
    loose: Template
    doubt: str = ""


def guess(prefixes: Sequence[str], server: Server) -> Guess:
    """Return a template for as many of the prefixes as one can fit."""
    for text in WELL_KNOWN:
        known = Template(text, server, is_guess=True)
        if all(map(known.fits, prefixes)):
            return Guess(known, known)
    tokens, draft = _best_draft(prefixes, server)
    prefixes = list(filter(draft.fits, prefixes))
    doubts = (
        _choose_process(tokens, draft, prefixes),
        _choose_database(tokens, draft, prefixes, server),
    )
    exact = "".join(_text(token, "word") for token in tokens)
    loose = _loose(tokens)
    doubt = " and ".join(filter(None, doubts))
    return Guess(
        Template(exact, server, is_guess=True, is_elastic=any(map(_PADDED.search, prefixes))),
        Template(loose, server, is_elastic=True),
        doubt and f"{loose!r}, with {doubt}",
    )


def is_credible(template: Template, prefixes: Sequence[str], server: Server) -> bool:
    """The server's own prefix may fit another server's log, with %p for %x or %d for %h."""
    sessions = [template.session(prefix) for prefix in prefixes if template.fits(prefix)]
    databases = {session.database for session in sessions}
    return not any(session.connection == "0" for session in sessions) and not (
        databases and all(re.fullmatch(_HOST, d) and d not in server.databases for d in databases)
    )


def _best_draft(prefixes: Sequence[str], server: Server) -> tuple[list[_Token], Template]:
    """Of those that fit most, the shortest has taken the least of an application's name apart."""
    shapes = Counter(map(skeleton, prefixes))
    examples = {skeleton(prefix): prefix for prefix in prefixes}
    databases = sorted(set(server.databases) - set(server.roles.values()), key=len, reverse=True)
    cut = [_tokens(examples[shape], databases) for shape, _ in shapes.most_common()]
    drafts = {_loose(tokens): tokens for tokens in cut}
    shortest = sorted(drafts, key=lambda text: len(drafts[text]))[:_DRAFTS_TRIED]
    best = max(
        (Template(text, server, is_elastic=True) for text in (*shortest, _loose(cut[0]))),
        key=lambda draft: sum(count for shape, count in shapes.items() if draft.explains(shape)),
    )
    return drafts[best.text], best


def _tokens(prefix: str, databases: Sequence[str]) -> list[_Token]:
    """A word that is one of `databases` is a `name`, which may be %d."""
    databases = [name for name in databases if name in prefix]
    tokens: list[_Token] = []
    at = 0
    while at < len(prefix):
        match, escape = next((m, e) for pattern, e in _TOKENS if (m := pattern.match(prefix, at)))
        key, value = match.groups()
        at += len(key)
        if escape in ("word", "d", "u") and not (escape == "u" and key):
            named = (name for name in databases if re.match(rf"{re.escape(name)}\b", prefix[at:]))
            # The server knows where a name ends, as in shop-4242.
            if (name := next(named, "")) and not re.match(r"[.-]\D", prefix[at + len(name) :]):
                value, escape = name, "d" if escape == "d" else "name"
        tokens += [_Token("", key)] if key else []
        tokens += [_Token(escape, value)] if escape else []
        at += len(value)
    # So many come only from a client's name, and each would take time to match.
    if middle := tokens[_TOKENS_AT_AN_END:-_TOKENS_AT_AN_END]:
        joined = _Token("word", "".join(token.text for token in middle))
        tokens[_TOKENS_AT_AN_END:-_TOKENS_AT_AN_END] = [joined]
    return tokens


def _text(token: _Token, *literal: str) -> str:
    if token.escape in ("", *literal):
        return token.text.replace("%", "%%")
    return "%" + {"word": "a", "name": "d"}.get(token.escape, token.escape)


def _loose(tokens: Sequence[_Token]) -> str:
    """Words with only punctuation or spare numbers between them are one name."""
    return re.sub(r"%a(?:(?:[^%=\t]|%[lx])*%a)+", "%a", "".join(map(_text, tokens)))


def _columns(draft: Template, escape: str, prefixes: Sequence[str]) -> list[tuple[set[str], ...]]:
    return list(zip(*(draft.columns(escape, prefix) for prefix in prefixes), strict=True))


def _choose_process(tokens: list[_Token], draft: Template, prefixes: Sequence[str]) -> str:
    """Give each number its escape, and return any doubt."""
    places = [at for at, token in enumerate(tokens) if token.escape == "Q"]
    plain = [p for p in prefixes if all(len(values) == 1 for values in draft.columns("Q", p))]
    numbers = {
        at: [int(min(values)) for values in column]
        for at, column in zip(places, _columns(draft, "Q", plain or prefixes), strict=False)
    }
    possible = {at: n for at, n in numbers.items() if min(n) > 0 and max(n) <= _HIGHEST_PID}
    for at in places:
        tokens[at] = tokens[at]._replace(escape="l" if at in possible else "x")
    if any(token.escape in ("p", "c") for token in tokens):
        return ""
    possible = {at: n for at, n in possible.items() if not _counts_from_one(n)}
    if not possible:
        # A number may be hidden, as in 17/4242 or shop-4242.
        hidden = (t for t in tokens if t.escape in ("l", "v", "word", "u", "d"))
        has_number = any(re.search(r"\d\d", token.text) for token in hidden)
        return "no number for the connection" if has_number else ""
    possible = {at: n for at, n in possible.items() if min(n) >= _LOWEST_PID} or possible
    bracketed = {at for at in possible if re.search(r"\[ *$", "".join(t.text for t in tokens[:at]))}
    chosen, is_sure = _likeliest_pid(possible, bracketed, list(numbers.values()))
    tokens[chosen] = tokens[chosen]._replace(escape="p")
    return "" if is_sure else f"{numbers[chosen][0]} for a process's number"


def _likeliest_pid(
    possible: dict[int, list[int]], bracketed: Collection[int], columns: Sequence[list[int]]
) -> tuple[int, bool]:
    """Return one of the `possible` columns, and whether it is beyond doubt."""
    steps = {at: max(_steps(lines, pids) for lines in columns) for at, pids in possible.items()}
    large = [at for at, pids in possible.items() if min(pids) >= _USUAL_PID]
    best, *others = sorted(steps, key=lambda at: -steps[at])
    if others and steps[best] > 1.5 * steps[others[0]] + 1:
        return best, True
    best = max(
        possible,
        key=lambda at: (
            at in large,
            steps[at],
            at in bracketed,
            -len(set(possible[at])),
            min(possible[at]),
        ),
    )
    pids = possible[best]
    if others:
        return best, large == list(bracketed) == [best]
    # A number that seldom recurs may be a line's.
    return best, best in bracketed or len(set(pids)) <= (len(pids) + 1) / 2


def _steps(lines: Sequence[int], pids: Sequence[int]) -> int:
    """Count the steps of %l within each process. There are none if it ever fails to rise."""
    processes = defaultdict(list)
    for pid, line in zip(pids, lines, strict=True):
        processes[pid].append(line)
    steps = [b - a for each in processes.values() for a, b in pairwise(each)]
    return sum(step <= _LONGEST_STEP for step in steps) if min(steps, default=0) > 0 else 0


def _counts_from_one(numbers: Sequence[int]) -> bool:
    distinct = sorted(set(numbers))
    return len(distinct) > 2 and distinct[0] < _LOWEST_PID


def _choose_database(
    tokens: list[_Token], draft: Template, prefixes: Sequence[str], server: Server
) -> str:
    """Leave at most one name as %d, and return any doubt.

    A wrong database would leave statements out, and none only has them all tried.
    """
    places = [at for at, token in enumerate(tokens) if token.escape in ("d", "name")]
    columns = dict(zip(places, _columns(draft, "d", prefixes), strict=False))
    known = {at: [bool(v & {*server.databases}) for v in column] for at, column in columns.items()}
    after_role = [at for at in columns if at and tokens[at - 1].text == "@"]
    keyed = [at for at in columns if tokens[at].escape == "d" and at not in after_role]
    certain = keyed or [at for at in after_role if any(known[at])]
    named = [at for at in columns if all(known[at])]
    chosen, doubt = certain[:1], ""
    if not certain and len(named) == 1:
        chosen, doubt = named, f"{tokens[named[0]].text!r} for a database"
    elif not certain and (after_role or named):
        at = (after_role or named)[0]
        names = {min(values, key=len) for values in columns[at]}
        # It may be a host, or %d may be another word.
        has_rival = len(places) > 1 or any(token.escape == "word" for token in tokens[at:])
        if has_rival or names & {*server.roles.values()} or any(map(_may_be_host, names)):
            doubt = f"{tokens[at].text!r} for no database, so that all statements are tried"
        else:
            chosen, doubt = [at], f"{tokens[at].text!r} for a database" * bool(server.databases)
    for at in places:
        escape = "d" if at in chosen else "r" if at in after_role else "word"
        tokens[at] = tokens[at]._replace(escape=escape)
    return doubt


def _may_be_host(name: str) -> bool:
    return bool(re.search(r"[.:(\[]|-\d|^localhost$", name))
