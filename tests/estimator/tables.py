"""Synopses of NumPy columns, and scans on them, as the hook would make them."""

import io
import json
import math
import struct
from array import array
from binascii import crc32

import numpy as np

from pg_quotsel.estimator import messages
from pg_quotsel.estimator.answers import estimator
from pg_quotsel.kernels import layout
from pg_quotsel.synopsis.build import build_synopsis
from pg_quotsel.synopsis.format import address_of
from pg_quotsel.synopsis.sample import Column, Sample

INT8, INTEGER_FAMILY = 20, 1977


def _hashes(values):
    mixed = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(32)).astype(np.uint32)


def synopsis_of(*columns, budget=1_900_000, rows=2000):
    """The columns' rows must be in random order."""
    ranked = []
    for attnum, column in enumerate(columns, start=1):
        values, codes = np.unique(column.astype(np.int64), return_inverse=True)
        sizes = np.full(len(values), 8)
        identity = (attnum, INT8, -1, 0)
        ranked.append(
            Column(
                identity,
                INTEGER_FAMILY,
                codes.astype(np.int32),
                _hashes(values),
                sizes,
                values.tobytes(),
            )
        )
    return build_synopsis(Sample(ranked, len(columns[0])), budget, rows)


def scan_message(synopsis, predicates=(), facts=(), truths=b"", selectivity=1.0):
    address, rows = (address_of(synopsis.data), synopsis.table_rows) if synopsis else (0, 1e8)
    truths += bytes(-len(truths) % 8)
    sizes = len(predicates), len(facts), 0, len(truths)
    serial = crc32(synopsis.data) if synopsis else 0
    header = messages.ScanMessage(address, serial, *sizes, rows, selectivity, 0, -1)
    return b"".join([*map(bytes, (header, *predicates, *facts)), truths])


def filtered(synopsis, tests, selectivity=1.0):
    """A scan with a function of each of some columns, and no catalog."""
    predicates, truths = [], b""
    for index, test in tests.items():
        row = synopsis.rows[index]
        values = np.zeros(row.value_count, np.int64)
        stored = synopsis.data[row.values : row.values + row.value_bytes][: values.nbytes]
        values.view(np.uint8)[: len(stored)] = np.frombuffer(stored, np.uint8)
        predicates.append(messages.PredicateMessage(row.attnum, layout.OTHER, len(truths)))
        truths += (np.append(test(values), False) * 255).astype(np.uint8).tobytes()
    return scan_message(synopsis, predicates, (), truths, selectivity)


def from_catalog(count, facts):
    """A scan with no synopsis. A fact is a conjunct, a source and a selectivity."""
    predicates = [messages.PredicateMessage(messages.NO_TRUTH)] * count
    return scan_message(None, predicates, [messages.FactMessage(*fact) for fact in facts])


class Reply:
    """The answer to one scan, or to a join of some on their first `width` columns."""

    def __init__(self, *scans, width=1, max_predicates=10):
        tables = range(len(scans)) if len(scans) > 1 else ()
        keys = [
            messages.KeyMessage(key, table, key + 1) for key in range(width) for table in tables
        ]
        request = messages.RequestMessage(
            len(scans), len(keys), max_predicates=max_predicates, algorithm=1, wants_subsets=1,
            wants_details=1, wants_matches=len(scans) == 2, milliseconds=1e9,
        )  # fmt: skip
        reply = io.BytesIO(estimator().answer("q1", b"".join(map(bytes, (request, *keys, *scans)))))
        count, _, self.matched = struct.unpack("2qd", reply.read(24))
        self.factors = []
        for _ in range(count):
            masks = array("q", reply.read(8 * array("q", reply.read(8))[0]))
            self.factors.append((masks, array("d", reply.read(8 << len(masks)))))
        self.algorithm = reply.read(messages.ALGORITHM_BYTES).rstrip(b"\0").decode()
        self.facts = json.loads(reply.read() or "[]")

    def selectivity(self, conjunct):
        return math.prod(
            numbers[sum((mask & conjunct == mask) << i for i, mask in enumerate(masks))]
            for masks, numbers in self.factors
        )
