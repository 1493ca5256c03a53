"""How many values a sample missed. Planning imports this, so it needs no NumPy."""


def unseen_values(once: float, twice: float, share: float) -> float:
    """Estimate them from the values seen once and twice in this share of the rows.

    This is Chao and Lin's estimator for sampling without replacement. It is right for equally
    frequent values, frequent ones do not disturb it, and a long tail makes it err low.
    """
    if not once or share >= 1:
        return 0.0
    return once * once / (2 * twice + once * share / (1 - share))
