"""Running recorded requests again, with no server.

for query in read(open("slow.jsonl")):
    for request in query.requests:
        answer = request.replay()    # plain Python: set a breakpoint anywhere in the estimator
"""

import itertools
import json
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pg_quotsel.errors import InvalidInput
from pg_quotsel.estimator import recording
from pg_quotsel.estimator.answers import estimator
from pg_quotsel.estimator.recording import Fields
from pg_quotsel.synopsis.format import DamagedSynopsis, Synopsis, address_of

# The estimator remembers by serial, and two servers may have given out the same one.
_serials = itertools.count(1 << 48)


class Fact(NamedTuple):
    """As in quotsel.facts(), but for a bit mask in place of the conjunct's text."""

    conjunct: int
    source: str
    given: float
    repaired: float
    weight: float


@dataclass(frozen=True)
class Answer:
    """What `protocol.ReplyMessage` describes. Without factors or figures, PostgreSQL's stands."""

    factors: list[tuple[list[int], list[float]]]
    figures: list[float]
    matches: float
    algorithm: str
    facts: list[Fact]

    def selectivity(self, members: int = -1) -> float:
        """Return that of a conjunct, or of a join of some tables. By default it is of them all."""
        return math.prod(
            numbers[sum((mask & members == mask) << i for i, mask in enumerate(masks))]
            for masks, numbers in self.factors
        )

    @property
    def estimate(self) -> float | None:
        """The number of groups, or else the selectivity of the whole, if there is one."""
        return self.figures[0] if self.figures else self.selectivity() if self.factors else None


def as_answer(fields: Fields | None) -> Answer:
    if fields is None:
        return Answer([], [], -1.0, "", [])
    facts = [Fact(*fact) for fact in fields["facts"]]
    return Answer(
        fields["factors"], fields["figures"], fields["matches"], fields["algorithm"], facts
    )


class LoadedSynopsis:
    """A checked synopsis, which stays where it is for as long as this lives."""

    def __init__(self, data: bytes) -> None:
        self.data = Synopsis(data).data
        self.serial = next(_serials)

    def location(self) -> Fields:
        where = {"synopsis": address_of(self.data), "synopsis_size": len(self.data)}
        return where | {"serial": self.serial}


@dataclass(frozen=True)
class Request:
    """One call of the estimator. `fields` may be changed, to see what that does."""

    fields: Fields
    synopses: dict[int, LoadedSynopsis]

    @property
    def kind(self) -> str:
        return (
            "groups" if self.fields.get("parts") else "join" if self.fields.get("keys") else "scan"
        )

    @property
    def recorded(self) -> Answer:
        return as_answer(self.fields["answer"])

    def pack(self, **changes: object) -> bytes:
        """Return the request as the hook would send it, but with no time limit."""
        locations = {serial: synopsis.location() for serial, synopsis in self.synopses.items()}
        return recording.pack_request(self.fields | {"milliseconds": math.inf} | changes, locations)

    def replay(self, *, compiled: bool = False, **changes: object) -> Answer:
        """Answer it again, with its facts. Compiled code trusts a request as it does the hook."""
        method = str(changes.get("method", self.fields["method"]))
        reply = estimator(compiled).answer(method, self.pack(**{"wants_details": 1} | changes))
        return as_answer(recording.describe_answer(reply))


class Query(NamedTuple):
    """`notes` has whatever else is in its line, such as a benchmark's true rows."""

    text: str
    requests: list[Request]
    notes: Fields


def _request(fields: Fields, synopses: dict[int, LoadedSynopsis]) -> Request:
    serials = {scan["synopsis"] for scan in fields["scans"]} - {0}
    if missing := serials - synopses.keys():
        raise ValueError(f"no line before it has synopsis {min(missing)}")
    request = Request(fields, {serial: synopses[serial] for serial in serials})
    _ = request.pack(), request.recorded, fields["method"]
    return request


def read(lines: Iterable[str]) -> Iterator[Query]:
    """Yield the queries of a recording. Several recordings may follow each other."""
    synopses: dict[int, LoadedSynopsis] = {}
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        try:
            entry = json.loads(line)
            if (version := entry.pop("format")) != recording.FORMAT:
                raise ValueError(f"its format {version!r} is unknown")
            if "synopsis" in entry:
                synopses[entry["synopsis"]] = LoadedSynopsis(recording.as_bytes(entry["data"]))
                continue
            requests = [_request(fields, synopses) for fields in entry.pop("requests")]
            query = Query(str(entry.pop("query")), requests, entry)
        except (
            ValueError, LookupError, TypeError, AttributeError, struct.error, zlib.error,
            DamagedSynopsis,
        ) as error:  # fmt: skip
            fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise InvalidInput(f"line {number} is not from quotsel.record(): {fault}") from None
        yield query
