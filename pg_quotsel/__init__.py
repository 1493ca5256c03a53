"""Repair contradictory selectivities, and combine them by maximum entropy.

A backend imports this package to plan a query, so each public name loads its module on first use.
"""

__version__ = "0.1.0"

_MODULE_OF = {
    "DeviceUnavailable": "errors",
    "Interrupted": "errors",
    "InvalidInput": "errors",
    "QuotselError": "errors",
    "TooLarge": "errors",
    "combine": "native.solve",
    "fit": "native.solve",
    "repair": "native.solve",
}

__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(__import__(f"{__name__}.{_MODULE_OF[name]}", fromlist=[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
