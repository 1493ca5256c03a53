"""Repair contradictory selectivities, and combine them by maximum entropy.

A backend imports this package to plan a query, so each public name loads its module on first use.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.devices import repair as repair
    from pg_quotsel.devices import repair_batch as repair_batch
    from pg_quotsel.errors import DeviceUnavailable as DeviceUnavailable
    from pg_quotsel.errors import Interrupted as Interrupted
    from pg_quotsel.errors import InvalidInput as InvalidInput
    from pg_quotsel.errors import QuotselError as QuotselError
    from pg_quotsel.errors import TooLarge as TooLarge
    from pg_quotsel.native.bounds import bounds as bounds
    from pg_quotsel.native.solve import combine as combine
    from pg_quotsel.native.solve import fit as fit
    from pg_quotsel.solvers.chambolle_pock import ConvexFunction as ConvexFunction
    from pg_quotsel.solvers.chambolle_pock import chambolle_pock as chambolle_pock
    from pg_quotsel.solvers.chambolle_pock import linear_programme as linear_programme
    from pg_quotsel.solvers.infimal_convolution import InfimalConvolution as InfimalConvolution
    from pg_quotsel.solvers.joint_fit import fit_divergence as fit_divergence
    from pg_quotsel.solvers.joint_fit import fit_least_squares as fit_least_squares
    from pg_quotsel.solvers.matrices import MaskMatrix as MaskMatrix
    from pg_quotsel.solvers.matrix_entropy import max_entropy_matrix as max_entropy_matrix
    from pg_quotsel.solvers.matrix_entropy import repair_then_fit as repair_then_fit
    from pg_quotsel.solvers.matrix_repair import pdhgmp as pdhgmp
    from pg_quotsel.solvers.matrix_repair import repair_matrix as repair_matrix
    from pg_quotsel.solvers.max_entropy import max_entropy as max_entropy
    from pg_quotsel.solvers.quotient_repair import repair_quotients as repair_quotients
    from pg_quotsel.solvers.quotient_repair import repair_quotients_batch as repair_quotients_batch

_MODULE_OF = {
    "ConvexFunction": "solvers.chambolle_pock",
    "DeviceUnavailable": "errors",
    "InfimalConvolution": "solvers.infimal_convolution",
    "Interrupted": "errors",
    "InvalidInput": "errors",
    "MaskMatrix": "solvers.matrices",
    "QuotselError": "errors",
    "TooLarge": "errors",
    "bounds": "native.bounds",
    "chambolle_pock": "solvers.chambolle_pock",
    "combine": "native.solve",
    "fit": "native.solve",
    "fit_divergence": "solvers.joint_fit",
    "fit_least_squares": "solvers.joint_fit",
    "linear_programme": "solvers.chambolle_pock",
    "max_entropy": "solvers.max_entropy",
    "max_entropy_matrix": "solvers.matrix_entropy",
    "pdhgmp": "solvers.matrix_repair",
    "repair": "devices",
    "repair_batch": "devices",
    "repair_matrix": "solvers.matrix_repair",
    "repair_quotients": "solvers.quotient_repair",
    "repair_quotients_batch": "solvers.quotient_repair",
    "repair_then_fit": "solvers.matrix_entropy",
}


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(__import__(f"{__name__}.{_MODULE_OF[name]}", fromlist=[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULE_OF})
