"""Repair under a norm or a divergence, in the form that `solve.METHODS` lists."""

from __future__ import annotations

from array import array

from pg_quotsel.kernels import codes, losses
from pg_quotsel.native.arguments import Facts, address
from pg_quotsel.native.library import WATCH, kernel
from pg_quotsel.native.results import Repair

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

# Each method's family and its order α. Orders 2 and 1/2 would make Rényi and I-alpha repeat
# chi-square and Hellinger.
_LOSSES = {
    "l1": (losses.ABSOLUTE, 1.0),
    "l2": (losses.SQUARED, 2.0),
    "kl": (losses.KULLBACK_LEIBLER, 1.0),
    "jeffreys": (losses.JEFFREYS, 1.0),
    "hellinger": (losses.POWER, 0.5),
    "chi2": (losses.POWER, 2.0),
    "renyi": (losses.POWER, 1.5),
    "ialpha": (losses.POWER, 0.25),
}


def minimise_loss(
    facts: Facts,
    method: str,
    rule: tuple[float, int],
    goal: tuple[int, float, float] = (0, 0.0, 0.0),
) -> tuple[Repair, array[float]]:
    """Return a repair and the kernel's report.

    A goal (conjunct, sign, yardstick) adds that multiple of the conjunct's selectivity to the
    objective, and makes the gap relative to the yardstick.
    """
    repaired = array("d", bytes(8 * len(facts.conjuncts)))
    report = array("d", bytes(8 * codes.REPORT_LENGTH))
    status = kernel("minimise_loss")(
        *facts.pointers(), *_LOSSES[method], *goal, *rule, address(repaired), address(report), WATCH
    )
    if status < 0:
        raise facts.refusal(status, report)
    ending = codes.STATUS_NAMES[status], report[codes.GAP], int(report[codes.ITERATIONS])
    return Repair(repaired, *ending), report


def _loss_method(method: str) -> Callable[[Facts, float, int], Repair]:
    return lambda facts, tolerance, limit: minimise_loss(facts, method, (tolerance, limit))[0]


LOSS_METHODS = {method: _loss_method(method) for method in _LOSSES}
