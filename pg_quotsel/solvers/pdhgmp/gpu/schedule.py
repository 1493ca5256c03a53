"""The rules by which PDHGMp restarts on a GPU. They were tuned on the CPU, with the same steps."""

from pg_quotsel.kernels.primitives.entry import scalar

# A restart costs about five iterations. Hard problems need long epochs, so they grow.
_FIRST_EPOCH = 12
_EPOCH_GROWTH = 0.1
# The balance may drift this far from 1. Further, and one lucky epoch can freeze a side for good.
_BALANCE_RANGE = 30.0


@scalar
def epoch_length(done: int) -> int:
    """Return the length of the epoch that follows so many iterations."""
    return _FIRST_EPOCH + int(done * _EPOCH_GROWTH)


@scalar
def rebalanced(balance: float, primal: float, dual: float) -> float:
    """Shift the ratio of dual to primal steps towards the side that moved further in an epoch.

    The squared distances are in the steps' metric. The shift goes half way to making them equal.
    """
    if not (primal > 0.0 and dual > 0.0):
        return balance
    shifted: float = balance * ((dual / primal) ** 0.5) ** 0.5
    return min(max(shifted, 1.0 / _BALANCE_RANGE), _BALANCE_RANGE)
