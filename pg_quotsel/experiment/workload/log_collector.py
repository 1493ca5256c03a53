"""The text that syslog, Docker and their like put before each line of a log."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pg_quotsel.experiment.workload.log_template import skeleton

# The server never writes a T in a time.
_ISO_TIME = r"\d{4}-\d\d-\d\dT[\d:.]{8,18}(?:Z|[+-][\d:]{4,5})"
_SYSLOG_TIME = rf"(?:<\d+>)?(?:[A-Z][a-z]{{2}} [ \d]\d [\d:.]{{8,15}}|{_ISO_TIME})"
_PIECE = r"\[(?P<entry>\d+)(?:-(?P<piece>\d+))?\] "
_LEADS = [
    re.compile(pattern)
    for pattern in (
        # Heroku
        rf"{_ISO_TIME} (?P<source>app\[postgres)\.(?P<pid>\d+)\]: \[\w+\] {_PIECE}",
        # syslog and journalctl
        rf"{_SYSLOG_TIME} (?P<source>\S{{1,255}} [^\s\[]{{1,64}})\[(?P<pid>\d+)\]: (?:{_PIECE})?",
        # docker compose logs, and kubectl logs --prefix
        rf"(?P<source>[A-Za-z][\w.-]{{0,99}} {{1,99}}\||\[pod/\S{{1,320}}\]) (?:{_ISO_TIME} )?",
        # --timestamps, and a Kubernetes node's files
        rf"(?P<source>){_ISO_TIME} (?:std(?:err|out) F )?",
    )
]


class Collected(NamedTuple):
    """A line as the server wrote it. `pid` is the process that gave it to syslog.

    For syslog the server also splits a long line, with no tab, so a piece that `is_later` may be
    from within a statement.
    """

    text: str
    pid: str = ""
    is_later: bool = False


@dataclass(frozen=True)
class Collector:
    """`source` is the server's host or container, since another may quote a client's text."""

    lead: re.Pattern[str]
    source: str

    def strip(self, lines: Iterable[str]) -> Iterator[Collected]:
        last = None
        for line in lines:
            lead = self.lead.match(line)
            if not lead or skeleton(lead["source"]) != self.source:
                last = None
                yield Collected(line)
                continue
            fields = lead.groupdict()
            writer = fields["source"], fields.get("pid"), fields.get("entry")
            text = re.sub("^#011", "\t", line[lead.end() :])
            is_later = fields.get("piece") not in (None, "1")
            # The lines of two processes can alternate, and one's must not go on the other's entry.
            if writer != last and (is_later or text.startswith("\t")):
                last = None
                yield Collected(line, is_later=True)
            else:
                last = writer
                yield Collected(text, fields["pid"] if fields.get("entry") else "", is_later)


def find_collector(lines: Sequence[str]) -> Collector | None:
    """Return the one collector that has written before all of these lines."""
    for pattern in _LEADS:
        leads = list(map(pattern.match, lines))
        sources = {skeleton(lead["source"]) for lead in leads if lead}
        if all(leads) and len(sources) == 1:
            return Collector(pattern, sources.pop())
    return None
