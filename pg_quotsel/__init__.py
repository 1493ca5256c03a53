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

__version__ = "1.1.0"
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

_MODULE_OF = {
    "ConvexFunction": "solvers.matrix.chambolle_pock",
    "DeviceUnavailable": "errors",
    "InfimalConvolution": "solvers.matrix.infimal_convolution",
    "Interrupted": "errors",
    "InvalidInput": "errors",
    "MaskMatrix": "solvers.matrix.matrices",
    "QuotselError": "errors",
    "TooLarge": "errors",
    "bounds": "solvers.bounds",
    "chambolle_pock": "solvers.matrix.chambolle_pock",
    "combine": "solvers.combine",
    "fit": "solvers.fit",
    "fit_divergence": "solvers.matrix.joint_fit",
    "fit_least_squares": "solvers.matrix.joint_fit",
    "linear_programme": "solvers.matrix.chambolle_pock",
    "max_entropy": "solvers.max_entropy",
    "max_entropy_matrix": "solvers.matrix.entropy",
    "pdhgmp": "solvers.matrix.repair",
    "repair": "solvers.repair",
    "repair_batch": "solvers.repair",
    "repair_matrix": "solvers.matrix.repair",
    "repair_quotients": "solvers.quotient_repair",
    "repair_quotients_batch": "solvers.quotient_repair",
    "repair_then_fit": "solvers.matrix.entropy",
}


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
