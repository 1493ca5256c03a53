"""Weighing a count from a sample against what a model expected."""

import math

from pg_quotsel.kernels.entry import entry_point


@entry_point("f64", "f64", "f64", returns="f64")
def blend(expected: float, observed: float, doubt: float) -> float:
    """Move an expected count towards an observed one, by how much they contradict each other.

    It goes half way, in quotient, when their Poisson deviance equals `doubt`. So sampling noise
    hardly moves a model that is right, and a model that is far off is all but dropped.
    """
    if expected <= 0.0:
        return observed
    deviance = 2.0 * (expected - observed)
    if observed > 0.0:
        deviance += 2.0 * observed * math.log(observed / expected)
    # Seeing no row says "less than one", not "none".
    target = max(observed, min(expected, 0.5))
    weight = deviance * deviance / (deviance * deviance + doubt * doubt)
    return expected * math.exp(weight * math.log(target / expected))
