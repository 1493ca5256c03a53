"""Reading scripts as psql would: statements, variables, \\i and \\if."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from psycopg import sql

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.query import Query
from pg_quotsel.experiment.workload.textfile import UNDECODED, UnknownEncoding, read_text
from pg_quotsel.experiment.workload.tokens import BACKSLASH, COLON, COMMENTS, SEMICOLON, Token, scan

# These change only what psql prints.
_HARMLESS = re.compile(
    r"d\w*\+?|[alxtzpHCfTo]\+?|(q?echo|warn|timing|pset|out|print|list|conninfo|errverbose|s[fv])\+?"
    r"|(un)?restrict"
)
_SENDING = ("g", "gx", "crosstabview")
_INCLUDING = {"i": False, "include": False, "ir": True, "include_relative": True}
_COMMAND = re.compile(r"\\([^\s\\]*)((?:'(?:[^'\\\n]|\\.)*'|\"[^\"\n]*\"|[^\\\n])*)(?:\\\\)?")
_ARGUMENT = re.compile(r"(?:'(?:[^'\\]|\\.)*'|\"[^\"]*\"|\S)+")
_VARIABLE = re.compile(r":(?:(\w+)|'(\w+)'|\"(\w+)\"|\{\?(\w+)\})")
_PART = re.compile(rf"{_VARIABLE.pattern}|'((?:[^'\\]|\\.|'')*)'")
_ESCAPES = {"''": "'", "\\n": "\n", "\\t": "\t", "\\r": "\r", "\\b": "\b", "\\f": "\f"}
_BOOLEANS = {
    word[:length]: word in ("true", "yes", "on", "1")
    for word in ("true", "yes", "on", "1", "false", "no", "off", "0")
    for length in range(1 + (word[0] == "o"), len(word) + 1)
}
_COPY_IN = re.compile(r"copy\b.*\bfrom\s+stdin\b", re.IGNORECASE | re.DOTALL)
_COMMAND_TOKEN, _VARIABLE_TOKEN = "psql command", "psql variable"


@dataclass
class _Branch:
    """`settled` means that no later branch of this \\if is taken."""

    line: int
    active: bool
    settled: bool
    had_else: bool = False


@dataclass
class _Buffer:
    """The statement so far."""

    line: int = 0
    text: str = ""
    last: str = ""
    depth: int = 0  # within a function's BEGIN ATOMIC ... END, semicolons end nothing

    def add(self, name: str, gap: str, spelling: str, line: int) -> None:
        if name == "ATOMIC" and self.last == "BEGIN_P":
            self.depth += 1
        elif self.depth:
            self.depth += {"CASE": 1, "END_P": -1}.get(name, 0)
        self.text += gap + spelling if self.text else spelling
        self.line, self.last = self.line or line, name


@dataclass
class Scripts:
    """Reads scripts one after another, with the same variables, as one psql does."""

    encoding: str | None = None
    _variables: dict[str, str] = field(default_factory=dict)
    _open: list[Path] = field(default_factory=list)

    def read(self, path: Path) -> Iterator[Query]:
        """Yield each statement. One with a syntax error is yielded too."""
        self._open.append(path.resolve())
        for query in self._statements(_decode(path, self.encoding), path):
            if _COPY_IN.match(query.text):
                raise InvalidInput(f"{query.place}: COPY is not run: load the data beforehand")
            if not _BOOLEANS.get(self._variables.get("AUTOCOMMIT", "on").lower(), True):
                yield replace(query, text="BEGIN")
            yield query
        self._open.pop()

    def _statements(self, text: str, path: Path) -> Iterator[Query]:
        buffer, sent = _Buffer(), None
        branches: list[_Branch] = []
        line, position, end_of_last = 1, 0, 0
        for token in _tokens(text, path):
            line += text.count("\n", position, token.start)
            gap, spelling = text[end_of_last : token.start], text[token.start : token.stop]
            position, end_of_last = token.start, token.stop
            place, active = f"{path}, line {line}", all(branch.active for branch in branches)
            command = _COMMAND.match(spelling) if token.name == _COMMAND_TOKEN else None
            name, arguments = command.groups() if command else ("", "")

            if name in ("if", "elif", "else", "endif"):
                self._branch(branches, name, arguments, line, place)
            elif not active:
                continue
            elif name in _SENDING or (token.name == SEMICOLON and not buffer.depth):
                if buffer.text:
                    sent = Query(buffer.text, file=str(path), line=buffer.line)
                # With nothing to send, \g sends the last statement again.
                if sent and (buffer.text or command):
                    yield sent
                buffer = _Buffer()
            elif name in ("q", "quit"):
                branches.clear()
                break
            elif name in ("r", "reset"):
                buffer = _Buffer()
            elif command:
                yield from self._obey(name, arguments, path, place)
            else:
                if token.name == _VARIABLE_TOKEN:
                    spelling = _VARIABLE.sub(self._interpolated, spelling)
                buffer.add(token.name, gap, spelling, line)
        if branches:
            raise InvalidInput(f"{path}, line {branches[-1].line}: \\if has no \\endif")
        if buffer.text:
            yield Query(buffer.text, file=str(path), line=buffer.line)

    def _branch(
        self, branches: list[_Branch], name: str, arguments: str, line: int, place: str
    ) -> None:
        if name == "if":
            branches.append(_Branch(line, False, not all(branch.active for branch in branches)))
        elif not branches or (branches[-1].had_else and name != "endif"):
            raise InvalidInput(f"{place}: \\{name} belongs to no \\if")
        if name == "endif":
            branches.pop()
            return
        branch = branches[-1]
        branch.had_else = name == "else"
        branch.active = not branch.settled and (branch.had_else or self._is_true(arguments, place))
        branch.settled |= branch.active

    def _is_true(self, arguments: str, place: str) -> bool:
        condition = " ".join(self._expand(arguments, place))
        if condition.lower() not in _BOOLEANS:
            raise InvalidInput(
                f"{place}: the condition {condition!r} is neither true nor false. "
                "Give its variable a value with \\set."
            )
        return _BOOLEANS[condition.lower()]

    def _obey(self, name: str, arguments: str, path: Path, place: str) -> Iterator[Query]:
        if _HARMLESS.fullmatch(name):
            return
        if name not in ("set", "unset", *_INCLUDING):
            raise InvalidInput(
                f"{place}: \\{name} is not run, and the workload would be another without it. "
                "Do what it does beforehand, and take it out."
            )
        first, *rest = self._expand(arguments, place) or [""]
        if name == "set" and re.search(r"\brandom\w*\s*\(", _PART.sub("", arguments)):
            raise InvalidInput(
                f"{place}: this is pgbench's \\set. Run the script, and use its log."
            )
        if name == "set":
            self._variables[first] = "".join(rest)
        elif name == "unset":
            self._variables.pop(first, None)
        else:
            included = (path.parent if _INCLUDING[name] else Path()) / Path(first).expanduser()
            if not included.is_file():
                hint = ". \\ir would find it beside the script" * (path.parent / first).is_file()
                raise InvalidInput(f"{place}: \\{name} finds no file {str(included)!r}{hint}")
            if included.resolve() in self._open:
                raise InvalidInput(f"{place}: {included} includes itself")
            yield from self.read(included)

    def _expand(self, arguments: str, place: str) -> list[str]:
        def expanded(part: re.Match[str]) -> str:
            if part[5] is None:
                return self._interpolated(part)
            return re.sub(r"''|\\.", lambda pair: _ESCAPES.get(pair[0], pair[0][1]), part[5])

        if "`" in _PART.sub("", arguments):
            raise InvalidInput(f"{place}: a shell command in backquotes is not run")
        return [_PART.sub(expanded, argument) for argument in _ARGUMENT.findall(arguments)]

    def _interpolated(self, reference: re.Match[str]) -> str:
        plain, literal, identifier, tested = reference.groups()[:4]
        if tested:
            return str(tested in self._variables).upper()
        value = self._variables.get(plain or literal or identifier)
        if value is None:
            return reference[0]
        return value if plain else (sql.Literal if literal else sql.Identifier)(value).as_string()


def _decode(path: Path, encoding: str | None) -> str:
    try:
        return read_text(path, encoding)
    except UnknownEncoding as error:
        # The code page does not matter if only comments depend on it.
        if any(UNDECODED in error.text[t.start : t.stop] for t in _tokens(error.text, path)):
            raise
        return error.text


def _tokens(text: str, path: Path) -> Iterator[Token]:
    """Yield all but comments. A psql command with its arguments is one token, as is a variable."""
    position = 0
    while position < len(text):
        tokens, fault, stop = scan(text, position)
        for token in tokens:
            # A command's arguments are not SQL, and may have opened a string or a comment.
            if token.start < position < token.stop:
                break
            if token.start < position or token.name in COMMENTS:
                continue
            if token.name == COLON and (variable := _VARIABLE.match(text, token.start)):
                position = variable.end()
                yield Token(_VARIABLE_TOKEN, token.start, position)
            elif token.name != BACKSLASH:
                yield token
            elif text[token.stop : token.stop + 1] != ";":
                position = next(_COMMAND.finditer(text, token.start)).end()
                yield Token(_COMMAND_TOKEN, token.start, position)
        else:
            if stop < position:
                continue
            if fault.startswith("unterminated"):
                line = text.count("\n", 0, stop) + 1
                raise InvalidInput(
                    f"{path}, line {line}: {fault.partition(' at or near')[0]}, "
                    "so it is unclear where the statements end. The cause may be further up."
                )
            if fault:
                # Only the statement that holds a malformed token fails.
                yield Token("MALFORMED", stop, stop + 1)
            position = stop + 1
