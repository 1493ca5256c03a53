"""The format of a recording: lines of JSON, each a synopsis or a query with its requests.

    {"format": 1, "synopsis": SERIAL, "data": BYTES}
    {"format": 1, "query": TEXT, "requests": [REQUEST, ...]}

A request has the fields of `protocol`'s messages by name, its `method` and its `answer`. BYTES are
compressed with zlib, and then in base 64. A synopsis comes before the queries that use it.
"""

from __future__ import annotations

import json
import zlib
from array import array
from base64 import b64decode, b64encode
from io import BytesIO
from typing import Any

from pg_quotsel.estimator import protocol
from pg_quotsel.kernels.record import Record
from pg_quotsel.synopsis.format import without_values

FORMAT = 1
Fields = dict[str, Any]

# Each list of messages: its name here, its type, and the field that has its length.
_KEYS = "keys", protocol.KeyMessage, "key_count"
_OF_SCAN = (
    ("predicates", protocol.PredicateMessage, "predicate_count"),
    ("facts", protocol.FactMessage, "fact_count"),
    ("recent", protocol.RecentMessage, "recent_count"),
)
_OF_GROUPS = (
    ("distinct", protocol.DistinctMessage, "distinct_count"),
    ("bounds", protocol.BoundMessage, "bound_count"),
    ("parts", protocol.PartMessage, "part_count"),
)


def as_text(data: bytes) -> str:
    return b64encode(zlib.compress(data, 1)).decode()


def as_bytes(text: str) -> bytes:
    return zlib.decompress(b64decode(text, validate=True)) if text else b""


def _read(stream: BytesIO, kind: type[Record]) -> Fields:
    return vars(kind.read(stream.read(kind.form.size))[0])


def _read_lists(stream: BytesIO, owner: Fields, *lists: tuple[str, type[Record], str]) -> None:
    for name, kind, length in lists:
        owner[name] = [_read(stream, kind) for _ in range(owner.pop(length))]


def describe_answer(reply: bytes | None) -> Fields | None:
    """Return the parts of a reply by name. A fact is its conjunct, source, and three numbers."""
    if reply is None:
        return None
    stream, factors = BytesIO(reply), []
    header = _read(stream, protocol.ReplyMessage)
    for _ in range(header["factor_count"]):
        masks = list(array("q", stream.read(8 * array("q", stream.read(8))[0])))
        factors.append([masks, list(array("d", stream.read(8 << len(masks))))])
    return {
        "factors": factors,
        "figures": list(array("d", stream.read(8 * header["figure_count"]))),
        "matches": header["matches"],
        "algorithm": stream.read(protocol.ALGORITHM_BYTES).rstrip(b"\0").decode(),
        "facts": json.loads(stream.read() or "[]"),
    }


def describe_request(method: str, data: bytes, reply: bytes | None) -> Fields:
    """Return a request's messages by name, with a synopsis's serial in place of its address."""
    stream = BytesIO(data)
    request = {"method": method, **_read(stream, protocol.RequestMessage), "scans": []}
    _read_lists(stream, request, _KEYS)
    for _ in range(request.pop("table_count")):
        scan = _read(stream, protocol.ScanMessage)
        _read_lists(stream, scan, *_OF_SCAN)
        scan["synopsis"], _ = scan.pop("serial"), scan.pop("synopsis_size")
        request["scans"].append(scan | {"passes": as_text(stream.read(scan.pop("passes_size")))})
    _read_lists(stream, request, *_OF_GROUPS)
    return request | {"hashes": as_text(stream.read()), "answer": describe_answer(reply)}


def _pack(kind: type[Record], fields: Fields, *lists: tuple[str, type[Record], str]) -> bytes:
    lengths = {length: len(fields.get(name, ())) for name, _, length in lists}
    return bytes(kind(**fields | lengths))


def _pack_lists(owner: Fields, *lists: tuple[str, type[Record], str]) -> bytes:
    return b"".join(_pack(kind, each) for name, kind, _ in lists for each in owner.get(name, ()))


def pack_request(request: Fields, synopses: dict[int, Fields]) -> bytes:
    """Undo `describe_request`. `synopses` has, by serial, the fields that locate each in memory."""
    header = request | {"table_count": len(request["scans"])}
    data = [_pack(protocol.RequestMessage, header, _KEYS, *_OF_GROUPS), _pack_lists(request, _KEYS)]
    for scan in request["scans"]:
        passes = as_bytes(scan.get("passes", ""))
        passes += bytes(-len(passes) % 8)
        location = synopses[scan["synopsis"]] if scan.get("synopsis") else {}
        header = scan | location | {"passes_size": len(passes)}
        data += [
            _pack(protocol.ScanMessage, header, *_OF_SCAN),
            _pack_lists(scan, *_OF_SCAN),
            passes,
        ]
    return b"".join([*data, _pack_lists(request, *_OF_GROUPS), as_bytes(request.get("hashes", ""))])


def synopsis_line(serial: int, data: bytes) -> str:
    return json.dumps({"format": FORMAT, "synopsis": serial, "data": as_text(without_values(data))})


def query_line(text: str, requests: list[Fields]) -> str:
    return json.dumps({"format": FORMAT, "query": text, "requests": requests})
