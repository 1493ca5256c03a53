"""An arm is one way to plan the workload."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload.injections import Injections, read_injections

METHODS = (
    *("q1", "qinf", "l1", "l2", "kl", "jeffreys", "hellinger", "chi2", "renyi", "ialpha"),
    "none",
)
# Counts from outside replace PostgreSQL's estimates, and pay for none of pg_quotsel's work.
_HOOKS_ONLY = {"quotsel.enabled": "on", "quotsel.joins": "off", "quotsel.max_planning_time": "0"}


class Kind(Enum):
    POSTGRES = auto()
    QUOTSEL = auto()
    ORACLE = auto()
    ESTIMATOR = auto()
    INJECTED = auto()


@dataclass(frozen=True)
class Arm:
    name: str
    kind: Kind
    settings: Mapping[str, str]
    injections: Mapping[int, Injections] = field(default_factory=dict)


POSTGRES = Arm("postgres", Kind.POSTGRES, {"quotsel.enabled": "off"})
QUOTSEL = Arm("quotsel", Kind.QUOTSEL, {"quotsel.enabled": "on"})
ORACLE = Arm("oracle", Kind.ORACLE, _HOOKS_ONLY)


def parse_arm(name: str, encoding: str | None = None) -> Arm:
    """Return the arm that a name on the command line stands for."""
    for arm in (POSTGRES, QUOTSEL, ORACLE):
        if name == arm.name:
            return arm
    if name in METHODS:
        return Arm(name, Kind.QUOTSEL, {**QUOTSEL.settings, "quotsel.method": name})
    prefix, _, argument = name.partition(":")
    if prefix == "estimator" and argument:
        return Arm(name, Kind.ESTIMATOR, {**_HOOKS_ONLY, "quotsel.estimator": argument})
    if prefix == "inject" and argument:
        return Arm(name, Kind.INJECTED, _HOOKS_ONLY, read_injections(Path(argument), encoding))
    raise InvalidInput(
        f"there is no arm {name!r}. Choose from postgres, quotsel, oracle, "
        f"estimator:SCHEMA.FUNCTION, inject:FILE, or a method: {', '.join(METHODS)}."
    )
