"""Synopses of NumPy columns, and scans on them, as the hook would make them."""

import numpy as np

from pg_quotsel.estimator import messages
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


class Filtered(messages.Scan):
    """A scan with a function of each of some columns, and no catalog."""

    def __init__(self, synopsis, tests, selectivity=1.0):
        super().__init__((1 << len(tests)) - 1, [], synopsis, synopsis.table_rows, selectivity, 0.0)
        self.truths = []
        for number, (index, test) in enumerate(tests.items()):
            row = synopsis.rows[index]
            values = np.zeros(row.value_count, np.int64)
            stored = bytes(synopsis.section(row.values, row.value_bytes))[: values.nbytes]
            values.view(np.uint8)[: len(stored)] = np.frombuffer(stored, np.uint8)
            self.truths.append((np.append(test(values), False) * 255).astype(np.uint8).tobytes())
            self.judged[number] = layout.Predicate.form.pack(
                index, layout.OTHER, address_of(self.truths[-1])
            )


class Join:
    """A request to join scans on their first `width` columns."""

    max_predicates, wants_matches, deadline = 10, True, float("inf")
    parts = distinct_counts = ()

    def __init__(self, *scans, width=1):
        self.scans = scans
        self.keys = [
            (key, member, scan.synopsis.rows[key].attnum, 0, *[0.0] * 5)
            for key in range(width)
            for member, scan in enumerate(scans)
        ]
