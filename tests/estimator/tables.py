"""Synopses of NumPy columns, and requests on them, as the hook would make them."""

import numpy as np

from pg_quotsel.estimator import protocol
from pg_quotsel.estimator.recording import as_text
from pg_quotsel.estimator.replay import LoadedSynopsis, Request
from pg_quotsel.synopsis.build import build_synopsis
from pg_quotsel.synopsis.sample import Column, Sample

INT8, INTEGER_FAMILY = 20, 1977
_loaded = {}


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


def _facts(facts):
    return [dict(zip(protocol.FactMessage.kinds, fact, strict=False)) for fact in facts]


def filtered(synopsis, tests, selectivity=1.0, facts=(), **more):
    """A scan with a function of each of some columns. A fact has the fields of its message."""
    predicates, passes = [], b""
    for index, test in tests.items():
        row = synopsis.rows[index]
        values = np.zeros(row.value_count, np.int64)
        stored = synopsis.data[row.values : row.values + row.value_bytes][: values.nbytes]
        values.view(np.uint8)[: len(stored)] = np.frombuffer(stored, np.uint8)
        shape = protocol.SHAPE_OTHER
        predicates.append({"attnum": row.attnum, "kind": shape, "passes_offset": len(passes)})
        passes += (np.append(test(values), False) * protocol.PASSES).astype(np.uint8).tobytes()
    if synopsis.data not in _loaded:
        _loaded[synopsis.data] = LoadedSynopsis(synopsis.data)
    return {
        "synopsis": _loaded[synopsis.data], "tuples": synopsis.table_rows, "survivors": -1,
        "selectivity": selectivity, "predicates": predicates, "facts": _facts(facts),
        "passes": as_text(passes), **more,
    }  # fmt: skip


def from_catalog(count, facts):
    """A scan with no synopsis."""
    predicates = [{"attnum": protocol.NOT_TESTED}] * count
    return {"synopsis": 0, "tuples": 1e8, "predicates": predicates, "facts": _facts(facts)}


def request(*scans, width=1, group_by=(), **more):
    """One scan, or a join of some on their first `width` columns. `group_by` is of the first."""
    tables = range(len(scans)) if len(scans) > 1 else ()
    synopses = {scan["synopsis"].serial: scan["synopsis"] for scan in scans if scan["synopsis"]}
    fields = {
        "method": "q1", "max_predicates": 10, "algorithm": protocol.ALGORITHM_PDHGMP,
        "wants_subsets": 1, "wants_matches": len(scans) == 2 and not group_by,
        "scans": [s | {"synopsis": s["synopsis"] and s["synopsis"].serial} for s in scans],
        "keys": [
            {"key_class": key, "table": table, "attnum": key + 1}
            for key in range(width) for table in tables
        ],
        "parts": [{"attnum": index + 1} for index in group_by],
    }  # fmt: skip
    return Request(fields | more, synopses)


def answer(*scans, **options):
    """With NUMBA_DISABLE_JIT=1, this runs the estimator as plain Python."""
    return request(*scans, **options).replay(compiled=True)
