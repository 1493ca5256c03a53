"""Repair contradictory selectivities, and combine them by maximum entropy.

A backend imports this package to plan a query, so each public name loads its module on first use.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.errors import (
        DeviceUnavailable,
        Interrupted,
        InvalidInput,
        QuotselError,
        TooLarge,
    )
    from pg_quotsel.solvers.bounds import bounds
    from pg_quotsel.solvers.combine import combine
    from pg_quotsel.solvers.fit import fit
    from pg_quotsel.solvers.matrix.chambolle_pock import (
        ConvexFunction,
        chambolle_pock,
        linear_programme,
    )
    from pg_quotsel.solvers.matrix.entropy import max_entropy_matrix, repair_then_fit
    from pg_quotsel.solvers.matrix.infimal_convolution import (
        InfimalConvolution as InfimalConvolution,
    )
    from pg_quotsel.solvers.matrix.joint_fit import fit_divergence, fit_least_squares
    from pg_quotsel.solvers.matrix.matrices import MaskMatrix
    from pg_quotsel.solvers.matrix.repair import pdhgmp, repair_matrix
    from pg_quotsel.solvers.max_entropy import max_entropy
    from pg_quotsel.solvers.quotient_repair import repair_quotients, repair_quotients_batch
    from pg_quotsel.solvers.repair import repair, repair_batch

__version__ = "1.2.0"
__all__ = [
    "ConvexFunction",
    "DeviceUnavailable",
    "InfimalConvolution",
    "Interrupted",
    "InvalidInput",
    "MaskMatrix",
    "QuotselError",
    "TooLarge",
    "bounds",
    "chambolle_pock",
    "combine",
    "fit",
    "fit_divergence",
    "fit_least_squares",
    "linear_programme",
    "max_entropy",
    "max_entropy_matrix",
    "pdhgmp",
    "repair",
    "repair_batch",
    "repair_matrix",
    "repair_quotients",
    "repair_quotients_batch",
    "repair_then_fit",
]

_NAMES_IN = {
    "errors": "DeviceUnavailable Interrupted InvalidInput QuotselError TooLarge",
    "solvers.bounds": "bounds",
    "solvers.combine": "combine",
    "solvers.fit": "fit",
    "solvers.matrix.chambolle_pock": "ConvexFunction chambolle_pock linear_programme",
    "solvers.matrix.entropy": "max_entropy_matrix repair_then_fit",
    "solvers.matrix.infimal_convolution": "InfimalConvolution",
    "solvers.matrix.joint_fit": "fit_divergence fit_least_squares",
    "solvers.matrix.matrices": "MaskMatrix",
    "solvers.matrix.repair": "pdhgmp repair_matrix",
    "solvers.max_entropy": "max_entropy",
    "solvers.quotient_repair": "repair_quotients repair_quotients_batch",
    "solvers.repair": "repair repair_batch",
}
_MODULE_OF = {name: module for module, names in _NAMES_IN.items() for name in names.split()}


def __getattr__(name: str) -> object:
    if name == "operators":
        return __import__(f"{__name__}.{name}", fromlist=["__all__"])
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = __import__(f"{__name__}.{_MODULE_OF[name]}", fromlist=[name])
    # Kept, so that later uses do not come here.
    value = globals()[name] = getattr(module, name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", "operators"])
