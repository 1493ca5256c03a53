"""The solvers as SQL functions."""

from __future__ import annotations

import math
from array import array

import plpy

from pg_quotsel.checks import stopping_rule
from pg_quotsel.errors import InvalidInput
from pg_quotsel.estimator.protocol import RepairMessage
from pg_quotsel.server.runtime import check_for_interrupts, require, sql_function
from pg_quotsel.solvers.arguments import Facts, pack
from pg_quotsel.solvers.bounds import bounds as find_bounds
from pg_quotsel.solvers.combine import combine as repair_and_fit
from pg_quotsel.solvers.methods import AUTO
from pg_quotsel.solvers.repair import labelled, repair_problems

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from pg_quotsel.solvers.results import Outcome, Repair

    # PL/Python picks the columns by name, so the functions of version 1.0 can return these too.
    Row = dict[str, object]

# Python gets through this many facts of a batch in a few milliseconds.
_POLL_INTERVAL = 2048


def quotient(given: float, repaired: float) -> float:
    """Return how far apart two selectivities are, as a factor."""
    low, high = sorted((given, repaired))
    return high / low if low else math.inf if high else 1.0


def _warn_unless_converged(outcomes: Iterable[Outcome]) -> None:
    unfinished = [outcome for outcome in outcomes if outcome.status != "converged"]
    if unfinished:
        worst = max(unfinished, key=lambda outcome: outcome.gap)
        which = "the solve" if len(unfinished) == 1 else f"{len(unfinished)} solves"
        plpy.warning(f"{which} did not converge: {worst.status}, with a gap of {worst.gap:.3g}")


def _row(facts: Facts, result: Repair, k: int, problem: int | None = None) -> Row:
    given, repaired = facts.selectivities[k], result.repaired[k]
    return {
        "problem": problem,
        "conjunct": facts.conjuncts[k],
        "given": given,
        "repaired": repaired,
        "quotient": quotient(given, repaired),
        "status": result.status,
        "gap": result.gap,
        "algorithm": result.algorithm,
    }


def _repair_all(
    problems: dict[int | None, Facts], method: str, tolerance: float, device: str, algorithm: str
) -> list[Repair]:
    require(method=method, tolerance=tolerance, device=device, algorithm=algorithm)
    rule = stopping_rule(tolerance, None)
    results = repair_problems(problems, method, algorithm, rule, device, check_for_interrupts)
    _warn_unless_converged(results)
    return results


@sql_function
def repair(
    conjuncts: list[int],
    selectivities: list[float],
    method: str,
    tolerance: float,
    weights: list[float] | None,
    device: str,
    algorithm: str = AUTO,
) -> Iterator[Row]:
    """The function of versions 1.0 and 1.1."""
    require(conjuncts=conjuncts, selectivities=selectivities, weights=weights or [])
    facts = Facts(conjuncts, selectivities, weights)
    (result,) = _repair_all({None: facts}, method, tolerance, device, algorithm)
    return (_row(facts, result, k) for k in range(len(conjuncts)))


@sql_function
def repair_packed(
    conjuncts: bytes,
    selectivities: bytes,
    method: str,
    tolerance: float,
    weights: bytes | None,
    device: str,
    algorithm: str,
) -> bytes:
    """The work of quotsel.repair(), for planner_hook/inspect/repair.c."""
    its_weights = None if weights is None else array("d", weights)
    facts = Facts(array("q", array("i", conjuncts)), array("d", selectivities), its_weights)
    (result,) = _repair_all({None: facts}, method, tolerance, device, algorithm)
    outcome = RepairMessage.form.pack(result.gap, result.status.encode(), result.algorithm.encode())
    return outcome + pack("d", result.repaired, "selectivity").tobytes()


def _split(
    labels: Iterable[int], columns: list[list[int] | list[float]]
) -> tuple[dict[int | None, Facts], list[int]]:
    """Return each label's facts, and each fact's place among those of its label."""
    members: dict[int, list[int]] = {}
    places = []
    for index, label in enumerate(labels):
        if index % _POLL_INTERVAL == 0:
            check_for_interrupts()
        indices = members.setdefault(label, [])
        places.append(len(indices))
        indices.append(index)
    problems: dict[int | None, Facts] = {}
    for label, indices in members.items():
        check_for_interrupts()
        own = (list(map(column.__getitem__, indices)) for column in columns)
        problems[label] = labelled(label, Facts, *own)
    return problems, places


@sql_function
def repair_batch(
    problems: list[int],
    conjuncts: list[int],
    selectivities: list[float],
    method: str,
    tolerance: float,
    weights: list[float] | None,
    device: str,
    algorithm: str = AUTO,
) -> Iterator[Row]:
    require(problems=problems)
    columns: dict[str, list[int] | list[float]] = {
        "conjuncts": conjuncts,
        "selectivities": selectivities,
        **({} if weights is None else {"weights": weights}),
    }
    for name, column in columns.items():
        check_for_interrupts()
        require(**{name: column})
        if len(column) != len(problems):
            raise InvalidInput(f"{len(problems)} problem numbers but {len(column)} {name}")
    facts, places = _split(pack("q", problems, "problem"), list(columns.values()))
    results = dict(
        zip(facts, _repair_all(facts, method, tolerance, device, algorithm), strict=True)
    )
    return (
        _row(facts[label], results[label], k, label)
        for label, k in zip(problems, places, strict=True)
    )


@sql_function
def combine(
    conjuncts: list[int],
    selectivities: list[float],
    target: int,
    method: str,
    algorithm: str = AUTO,
) -> float:
    require(conjuncts=conjuncts, selectivities=selectivities, target=target, method=method)
    require(algorithm=algorithm)
    result = repair_and_fit(conjuncts, selectivities, target, method, algorithm)
    _warn_unless_converged([result])
    return result.selectivity


@sql_function
def bounds(
    conjuncts: list[int], selectivities: list[float], target: int, method: str
) -> tuple[float, float]:
    require(conjuncts=conjuncts, selectivities=selectivities, target=target, method=method)
    result = find_bounds(conjuncts, selectivities, target, method=method)
    _warn_unless_converged([result])
    return result.lower, result.upper
