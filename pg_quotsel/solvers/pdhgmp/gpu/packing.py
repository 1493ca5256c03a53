"""Laying checked facts out for the device."""

import math
from collections.abc import Sequence

import numpy as np

from pg_quotsel.kernels import codes
from pg_quotsel.solvers.arguments import Facts
from pg_quotsel.solvers.pdhgmp.gpu import layout
from pg_quotsel.solvers.pdhgmp.gpu.iteration import Array

_ATOMS_PER_CHUNK = 64
_MOST_CHUNKS = 256


def _describe(facts: Facts, masks: Array, rows: Array) -> None:
    """Fill in one problem's rows after row 0, with the same meaning of a zero as on the CPU."""
    conjuncts, given = np.asarray(facts.conjuncts), np.asarray(facts.selectivities)
    masks, rows = masks[1 : len(given) + 1], rows[:, 1 : len(given) + 1]
    used = int(np.bitwise_or.reduce(conjuncts))
    for place, bit in enumerate(bit for bit in range(used.bit_length()) if used >> bit & 1):
        masks |= (conjuncts >> bit & 1) << place
    counted = (masks != 0) & (given > 0.0)
    weights = np.where(counted, 1.0 if facts.weights is None else facts.weights, 0.0)
    rows[layout.WEIGHT] = weights / (weights.max(initial=0.0) or 1.0)
    rows[layout.SCALE] = counted / np.maximum(given, codes.SMALLEST_SELECTIVITY)
    for zero in np.flatnonzero((masks != 0) & ~counted):
        rows[layout.EMPTIES, zero] = not (masks[counted] & masks[zero] == masks[zero]).any()


def pack(problems: Sequence[Facts], predicates: int, norm: int, tolerance: float) -> layout.Arrays:
    """Return the arrays of `layout` for problems that each mention this many predicates."""
    count, atoms = len(problems), 1 << predicates
    length = 1 + max(len(facts.conjuncts) for facts in problems)
    masks, rows = np.zeros((count, length), np.int64), np.zeros((count, layout.ROW_FIELDS, length))
    rows[:, [layout.SCALE, layout.WEIGHT], 0] = 1.0
    for facts, own_masks, own_rows in zip(problems, masks, rows, strict=True):
        _describe(facts, own_masks, own_rows)
    scalars = np.zeros((count, layout.SCALAR_SLOTS))
    scalars[:, [layout.NORM, layout.TOLERANCE, layout.BALANCE]] = norm, tolerance, 1.0
    scalars[:, [layout.UPPER, layout.GAP]] = math.inf
    # No repair beats the objective of consistent facts.
    scalars[:, layout.LOWER] = rows[:, layout.WEIGHT, 1:].sum(axis=1) if norm == codes.Q1 else 1.0
    partials = np.zeros((count, length + 2, min(-(-atoms // _ATOMS_PER_CHUNK), _MOST_CHUNKS)))
    by_atom = np.zeros((count, layout.ATOM_FIELDS, atoms))
    return layout.Arrays(masks, rows, by_atom, partials, scalars)
