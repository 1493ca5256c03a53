"""Which log_line_prefix a stderr log has: the user's, the server's, or else a guess.

Any of them gives a line's connection and database. It gives the role only if it fits all of the
first statements, or one client's application name could pass for a user's name.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.log_collector import find_collector
from pg_quotsel.experiment.workload.log_guess import WELL_KNOWN, guess, is_credible
from pg_quotsel.experiment.workload.log_labels import LABEL, STATEMENT
from pg_quotsel.experiment.workload.log_lines import Line, Splitter
from pg_quotsel.experiment.workload.log_template import TIMESTAMP, Session, Template
from pg_quotsel.experiment.workload.server import Server

_PASTED = re.compile(
    r"""\s*(?:log_line_prefix\s*=?\s*)?(?:'((?:[^'\\]|''|\\.)*)'|"(.*)")\s*;?\s*(?:#.*)?"""
)
_MOST_GUESSES = 20


class Prefix:
    """A reader of one log's lines, of which `head` has the first.

    `doubt` says what a guess has taken, if something else would fit too.
    """

    def __init__(self, file: str, head: Sequence[str], server: Server) -> None:
        self.doubt = ""
        self._file, self._server = file, server
        # For the lines that the splitter's template does not fit.
        self._others: list[Template] = []
        self._guesses_left = _MOST_GUESSES
        labelled = [line for line in head if not line.startswith("\t") and STATEMENT.search(line)]
        # The first line may be cut short.
        collector = find_collector(labelled[1:] or labelled)
        splitters = [
            Splitter(None, each, _fewest_tabs(Splitter(None, each), head))
            for each in dict.fromkeys([None, collector])
        ]
        if server.given_prefix is None:
            self._splitter = self._choose(splitters, head)
        else:
            self._splitter = self._choose_spelling(splitters, head)

    def read(self, lines: Iterable[str]) -> Iterator[tuple[Line, Session]]:
        for line in self._splitter.split(lines):
            session = self._session(line) if line.label and not line.is_doubtful else Session()
            if line.pid and not session.connection:
                session = session._replace(connection=line.pid)
            yield line, session

    def _session(self, line: Line) -> Session:
        template = self._splitter.template
        if template and self._server.given_prefix is not None:
            if line.number > 1 and line.is_statement and not template.fits(line.prefix):
                raise self._misfit(line)
            return template.session(line.prefix) if line.fits else Session()
        if template and line.fits:
            session = template.session(line.prefix)
            # What a guess took for its own text may be %a, and this client's name may go on.
            if session.role and template.is_guess and line.has_second_label:
                return session._replace(role="")
            return session
        other = next((each for each in self._others if each.explains(line.prefix)), None)
        if not other and line.is_statement:
            other = self._guess_more([line.prefix])
        return other.session(line.prefix)._replace(role="") if other else Session()

    def _choose_spelling(self, splitters: Sequence[Splitter], head: Sequence[str]) -> Splitter:
        misfits = []
        for template in _stated(self._server):
            for splitter in splitters:
                splitter = replace(splitter, template=template)
                lines = _statements(splitter, head)
                wrong = [line for line in lines if not template.fits(line.prefix)]
                # The first line may be cut short.
                if not wrong or (len(lines) > len(wrong) and wrong[-1].number == 1):
                    return splitter
                misfits.append(wrong[0])
        raise self._misfit(max(reversed(misfits), key=lambda line: line.number))

    def _misfit(self, line: Line) -> InvalidInput:
        return InvalidInput(
            f"{self._file}, line {line.number}: the prefix {line.prefix!r} does not fit "
            f"--log-line-prefix {self._server.given_prefix!r}.\nGive what SHOW log_line_prefix "
            "prints on the server that wrote the log, or leave the option out to have it guessed."
        )

    def _choose(self, splitters: Sequence[Splitter], head: Sequence[str]) -> Splitter:
        plain = splitters[-1]
        prefixes = [line.prefix for line in _statements(plain, head)]
        for template in _stated(self._server):
            if not is_credible(template, prefixes, self._server):
                continue
            for splitter in splitters:
                splitter = replace(splitter, template=template)
                lines = _statements(splitter, head)
                if (any(line.fits for line in lines) or not prefixes) and _all_fit(lines):
                    self._cover([line.prefix for line in lines if not line.fits])
                    return splitter
            # The setting may have been changed within the log.
            self._others.append(template)
        # Those with words come first, since only they can have a role.
        worded = list(filter(_has_word, prefixes)) or prefixes
        if worded:
            guessed = guess(worded, self._server)
            splitter = replace(plain, template=guessed.exact)
            if any(map(guessed.exact.fits, worded)) and _all_fit(_statements(splitter, head)):
                plain, self.doubt = splitter, guessed.doubt
                self._others.append(guessed.loose)
        self._cover(prefixes)
        return plain

    def _cover(self, prefixes: Sequence[str]) -> None:
        while prefixes := [p for p in prefixes if not any(t.explains(p) for t in self._others)]:
            if not self._guess_more(prefixes):
                break

    def _guess_more(self, prefixes: Sequence[str]) -> Template | None:
        """Each guess takes time, and a log of junk would need one for every line."""
        if not self._guesses_left:
            return None
        self._guesses_left -= 1
        guessed = guess(prefixes, self._server)
        self.doubt = self.doubt or guessed.doubt
        if not any(map(guessed.loose.explains, prefixes)):
            self._guesses_left = 0
        if not self._guesses_left:
            self.doubt = self.doubt or f"{guessed.loose.text!r}, which does not fit every line"
        self._others.append(guessed.loose)
        return guessed.loose


def has_known_prefix(line: str, server: Server) -> bool:
    """Tell whether a line begins as the user, the server or a managed service says."""
    if collector := find_collector([line]):
        [(stripped, _, _)] = collector.strip([line])
    else:
        stripped = line
    templates = [*_stated(server), *(Template(text, server) for text in WELL_KNOWN)]
    return bool(LABEL.search(line)) and any(
        each.fits for t in templates for each in Splitter(t).split([line, stripped])
    )


def _stated(server: Server) -> list[Template]:
    """A given prefix may have the quotes of postgresql.conf, or have lost a space at an end."""
    given = server.given_prefix
    if given is None:
        return [] if server.log_line_prefix is None else [Template(server.log_line_prefix, server)]
    texts = [given]
    if pasted := _PASTED.fullmatch(given):
        unquoted = (pasted[1] or "").replace("''", "'").replace("\\'", "'").replace("\\t", "\t")
        texts.append(pasted[2] or unquoted)
    spellings = (s for t in texts for s in (t, f"{t} ", t.rstrip(), f" {t}", f" {t} "))
    return [Template(text, server) for text in dict.fromkeys(spellings)]


def _statements(splitter: Splitter, head: Sequence[str]) -> list[Line]:
    return [line for line in splitter.split(head) if line.is_statement]


def _fewest_tabs(splitter: Splitter, head: Sequence[str]) -> int:
    return min((line.tabs for line in splitter.split(head) if line.label), default=0)


def _all_fit(lines: Iterable[Line]) -> bool:
    # A prefix with no word holds nothing of a client's, and may be from before %u was added.
    return all(line.fits or not _has_word(line.prefix) for line in lines)


def _has_word(prefix: str) -> bool:
    return bool(re.search(r"[^\W\d]", re.sub(TIMESTAMP, "", prefix)))
