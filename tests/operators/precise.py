"""Arguments of every size, and a root finder on mpmath's numbers."""

import mpmath as mp
import numpy as np

precisely = mp.workdps(200)


def magnitudes(rng, count, decades):
    return 10.0 ** rng.uniform(-decades, decades, count)


def signed(rng, count, decades):
    return rng.choice([-1.0, 1.0], count) * magnitudes(rng, count, decades)


def crossing(is_below, low, high, halvings=90):
    """Return the positive point at which `is_below` turns false, bisecting its logarithm."""
    low, high = mp.mpf(low), mp.mpf(high)
    for _ in range(halvings):
        middle = mp.sqrt(low * high)
        low, high = (middle, high) if is_below(middle) else (low, middle)
    return low


def each(oracle, *columns):
    """Apply an oracle to every row of floats, and return its results as floats by column."""
    with precisely:
        results = [oracle(*map(mp.mpf, row)) for row in zip(*columns, strict=True)]
    return np.array(results, dtype=float).T
