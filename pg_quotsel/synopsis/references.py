"""Keeping the rows that other tables refer to most.

A join on a skewed key is decided by a few rows of its unique side, which a uniform sample mostly
misses. So each synopsis publishes hashes of its frequent keys, and the others keep those rows.
No foreign key is needed: a column refers to a unique one if that contains its values.
"""

import bisect
from collections.abc import Iterable
from typing import Any

import numpy as np

from pg_quotsel.synopsis.sample import Column, Integers, Sample

Summary = dict[str, Any]

SUMMARY_VERSION = 1

_FREQUENT_KEYS, _MARKER_KEYS = 256, 256
# Of a column's rows, the share that its frequent keys must have for them to matter.
_SKEWED = 0.1
# Of a column's keys, the share that a unique column must contain.
_CONTAINED = 0.5
_JSON_BYTES_PER_HASH = 12


def _describe(column: Column, frequent: Integers | None = None) -> dict[str, Any]:
    """The smallest hashes are the same sample of the values in any table."""
    count = min(column.distinct, _MARKER_KEYS)
    markers = np.sort(np.partition(column.hashes, count - 1)[:count])
    described = {"family": column.hash_family, "distinct": column.distinct}
    if frequent is not None:
        return {**described, "markers": markers.tolist(), "keys": column.hashes[frequent].tolist()}
    return {**described, "markers": markers.tolist()}


def summarise_keys(sample: Sample, most_bytes: int) -> Summary:
    """Describe a table's unique columns and its skewed ones, those with more values first."""
    summary: Summary = {"version": SUMMARY_VERSION, "unique": [], "skewed": []}
    for column in sorted(sample.columns, key=lambda column: -column.distinct):
        if not column.hash_family or column.distinct < 2:
            continue
        counts = column.counts[:-1]
        single = np.flatnonzero(counts == 1)[:_FREQUENT_KEYS]
        frequent = np.r_[column.repeated[:_FREQUENT_KEYS], single][:_FREQUENT_KEYS]
        if column.is_unique:
            kind, described = "unique", _describe(column)
        elif counts[frequent].sum() >= _SKEWED * counts.sum():
            kind, described = "skewed", _describe(column, frequent)
        else:
            continue
        hashes = len(described["markers"]) + len(described.get("keys", ()))
        size = 100 + _JSON_BYTES_PER_HASH * hashes
        if size <= most_bytes:
            most_bytes -= size
            summary[kind].append(described)
    return summary


def _coverage(skewed: dict[str, Any], distinct: int) -> float:
    """Small integers are in any serial key by chance, but cover little of it."""
    return float(min(skewed["distinct"] / distinct, 1))


def _is_contained(skewed: dict[str, Any], unique: dict[str, Any]) -> bool:
    known = bisect.bisect_right(skewed["markers"], unique["markers"][-1])
    shared = set(unique["markers"]).intersection(skewed["markers"])
    return known > 0 and len(shared) >= _CONTAINED * known


def reference_strength(referring: Summary, referred: Summary) -> float:
    """Return how much one table seems to refer to another, from 0 to 1."""
    return max(
        (
            _coverage(skewed, unique["distinct"])
            for skewed in referring["skewed"]
            for unique in referred["unique"]
            if skewed["family"] == unique["family"] and _is_contained(skewed, unique)
        ),
        default=0.0,
    )


def referred_rows(sample: Sample, neighbours: Iterable[Summary]) -> Integers:
    """Return the scanned rows that have other tables' frequent keys, the most wanted first."""
    skewed_columns = [skewed for summary in neighbours for skewed in summary["skewed"]]
    wanted = np.zeros(sample.rows)
    for column in (column for column in sample.columns if column.is_unique):
        alike = [skewed for skewed in skewed_columns if skewed["family"] == column.hash_family]
        keys = np.array([key for skewed in alike for key in skewed["keys"]], np.uint32)
        # Sorting is slow, so rule out most rows by the low bits of their hashes.
        possible = np.zeros(2**16, np.bool_)
        possible[keys.astype(np.uint16)] = True
        rows = np.flatnonzero(np.r_[possible[column.hashes.astype(np.uint16)], False][column.codes])
        rows = rows[np.argsort(column.hashes[column.codes[rows]])]
        hashes = column.hashes[column.codes[rows]]
        for skewed in alike if len(rows) else ():
            keys = np.array(skewed["keys"], np.uint32)
            places = np.minimum(np.searchsorted(hashes, keys), len(hashes) - 1)
            found = hashes[places] == keys
            if found.mean() >= _CONTAINED * sample.rows / sample.table_rows:
                ranks = np.flatnonzero(found) + 1
                wanted[rows[places[found]]] += _coverage(skewed, column.distinct) / ranks
    rows = np.flatnonzero(wanted)
    return rows[np.argsort(-wanted[rows], kind="stable")]
