"""The one rule for how far a small sample moves an estimate."""

import math


def blend(expected: float, observed: float, strength: float) -> float:
    """Move an expected count of rows towards an observed one, by how much they contradict.

    With the Poisson deviance d = 2 (o log(o / e) − o + e), the result is e (o / e)^t, where
    t = d² / (d² + strength²). So sampling noise hardly moves an estimate that is right, and one
    that is far off is all but dropped.
    """
    if expected <= 0.0:
        return observed
    deviance = 2.0 * (expected - observed)
    if observed > 0.0:
        deviance += 2.0 * observed * math.log(observed / expected)
    # Seeing no row says "less than one", not "none".
    target = max(observed, min(expected, 0.5))
    share = deviance * deviance / (deviance * deviance + strength * strength)
    return expected * math.exp(share * math.log(target / expected))


def blend_ratio(expected: float, observed: float, rows: float, strength: float) -> float:
    """Likewise for a selectivity or a lift, where a ratio of 1 stands for so many rows."""
    return blend(expected * rows, observed * rows, strength) / rows
