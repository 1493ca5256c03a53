"""Repair contradictory selectivities, and combine them by maximum entropy.

A backend imports this package to plan a query, so each public name loads its module on first use.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pg_quotsel.errors import DeviceUnavailable as DeviceUnavailable
    from pg_quotsel.errors import Interrupted as Interrupted
    from pg_quotsel.errors import InvalidInput as InvalidInput
    from pg_quotsel.errors import QuotselError as QuotselError
    from pg_quotsel.errors import TooLarge as TooLarge
    from pg_quotsel.native.solve import combine as combine
    from pg_quotsel.native.solve import fit as fit
    from pg_quotsel.native.solve import repair as repair

_MODULE_OF = {
    "DeviceUnavailable": "errors",
    "Interrupted": "errors",
    "InvalidInput": "errors",
    "QuotselError": "errors",
    "TooLarge": "errors",
    "bounds": "native.bounds",
    "combine": "native.solve",
    "fit": "native.solve",
    "repair": "native.solve",
}


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(__import__(f"{__name__}.{_MODULE_OF[name]}", fromlist=[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULE_OF})
