"""The arrays of a solve on the device, and their fields.

A field has its own row of an array, so that neighbouring threads read neighbouring addresses. A
fact whose weight is 0 is only measured: it is a zero, a fact on conjunct 0, or padding.
"""

from typing import Any, NamedTuple


class Arrays(NamedTuple):
    """Each has the problem as its first axis."""

    masks: Any  # [row]: the conjuncts; row 0 is conjunct 0, the total mass
    rows: Any  # [field, row]
    atoms: Any  # [field, atom]
    partials: Any  # [row, chunk]: sums over the atoms chunk, chunk + chunks, ...; then two rows
    scalars: Any  # [slot]


# What the host provides by row: 1 / b, the weight, and 1 if the fact empties its atoms.
SCALE, WEIGHT, EMPTIES = range(3)
# The multipliers P of u = Ax / b, and R of the level 1 + ξ / w, are each followed by these four.
LEADING, MEAN, STEP, ANCHOR = range(1, 5)
P, R = 3, 8
SELECTIVITY, REPAIRED, ROW_FIELDS = range(13, 16)

# An atom's mass X is followed by its MEAN, STEP and ANCHOR in the same places.
X, SIZE = 0, 1
LEAST_SIZE, INVERSE_LOAD, SHORTFALL, ATOM_FIELDS = range(5, 9)

# So is the level XI.
XI, BALANCE = 0, 1
NORM, TOLERANCE, UPPER, LOWER, GAP, ITERATIONS, SCALAR_SLOTS = range(4, 11)

# The two last rows of the partials.
WORST_SHORTFALL, MOVEMENT = -2, -1
