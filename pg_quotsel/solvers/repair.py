"""Repair of facts on conjuncts. NumPy and Numba are imported only once a GPU has been chosen."""

from __future__ import annotations

from pg_quotsel.checks import DEFAULT_TOLERANCE, one_of, stopping_rule
from pg_quotsel.errors import DeviceUnavailable, InvalidInput
from pg_quotsel.native import library
from pg_quotsel.solvers.arguments import Facts, like_input
from pg_quotsel.solvers.cpu_repair import repair_on_cpu
from pg_quotsel.solvers.methods import AUTO, METHODS, algorithm_for
from pg_quotsel.solvers.pdhgmp.gpu.choice import takes_gpu

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Mapping, Sequence
    from typing import TypeVar

    from pg_quotsel.solvers.arguments import Conjuncts, Numbers
    from pg_quotsel.solvers.results import Repair

    Result = TypeVar("Result")


def labelled(label: int | None, work: Callable[..., Result], *arguments: object) -> Result:
    """Name the problem, if it has a label, in any refusal of the work."""
    try:
        return work(*arguments)
    except InvalidInput as error:
        if label is None:
            raise
        message = f"problem {label}: {error.message}"
        raise type(error)(message, detail=error.detail, hint=error.hint) from None


def _gpu_solver() -> Callable[..., list[Repair]]:
    try:
        # Without this package, Numba would offer an older CUDA target of its own.
        __import__("numba_cuda")
        from pg_quotsel.solvers.pdhgmp.gpu.repair import repair_on_device
    except ImportError as error:
        raise DeviceUnavailable("device cuda needs pg_quotsel[gpu]", detail=str(error)) from None
    return repair_on_device


def repair_problems(
    problems: Mapping[int | None, Facts],
    method: str,
    algorithm: str,
    rule: tuple[float, int],
    device: str,
    poll: Callable[[], object] = lambda: None,
) -> list[Repair]:
    """Repair labelled problems. `poll` is called between launches on a GPU, and may raise."""
    chosen = one_of(METHODS, method, "method")
    algorithm = algorithm_for(chosen, algorithm)

    def on_cpu(label: int | None, rule: tuple[float, int]) -> Repair:
        return labelled(label, repair_on_cpu, problems[label], chosen, algorithm, rule)

    if not takes_gpu(device, chosen, algorithm, problems.values()):
        return [on_cpu(label, rule) for label in problems]

    # With no iterations, the CPU checks the facts and settles the problems that need no solve.
    results = {label: on_cpu(label, (rule[0], 0)) for label in problems}
    pending = [label for label, result in results.items() if result.status != "converged"]
    try:
        with library.current().numba_context():
            repairs = _gpu_solver()([problems[label] for label in pending], chosen.norm, rule, poll)
        results.update(zip(pending, repairs, strict=True))
    except DeviceUnavailable:
        if device == "cuda":
            raise
    for label in pending:
        if device == "auto" and results[label].status != "converged":
            results[label] = on_cpu(label, rule)
    return list(results.values())


def repair(
    conjuncts: Conjuncts,
    selectivities: Numbers,
    weights: Numbers | None = None,
    method: str = "q1",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    device: str = "auto",
    algorithm: str = AUTO,
) -> Repair:
    """Return the consistent selectivities nearest to the given ones, whatever the status.

    Each repetition of a conjunct is a fact of its own. Conjunct 0 is always repaired to 1. A zero
    is kept exactly, unless a positive fact on the same conjunct or a larger one overrules it.

    `device` is "cpu", "cuda", or "auto" for a GPU when there is one and the work is large.
    `algorithm` is "pdhgmp", "interior_point", or "auto" to begin with the likely quicker one.
    """
    facts, rule = Facts(conjuncts, selectivities, weights), stopping_rule(tolerance, max_iterations)
    chosen = one_of(METHODS, method, "method")
    algorithm = algorithm_for(chosen, algorithm)
    if takes_gpu(device, chosen, algorithm, (facts,)):
        (result,) = repair_problems({None: facts}, method, algorithm, rule, device)
    else:
        result = repair_on_cpu(facts, chosen, algorithm, rule)
    result.repaired = like_input(result.repaired, conjuncts, selectivities, weights)
    return result


def _as_facts(problem: Sequence[Numbers]) -> Facts:
    if not hasattr(problem, "__len__") or len(problem) not in (2, 3):
        raise InvalidInput("expected conjuncts, selectivities and perhaps weights")
    return Facts(*problem)  # type: ignore[arg-type]


def repair_batch(
    problems: Iterable[Sequence[Numbers]],
    method: str = "q1",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    device: str = "auto",
    algorithm: str = AUTO,
) -> list[Repair]:
    """Repair each (conjuncts, selectivities) or (conjuncts, selectivities, weights)."""
    rule, problems = stopping_rule(tolerance, max_iterations), list(problems)
    packed: dict[int | None, Facts] = {
        index: labelled(index, _as_facts, problem) for index, problem in enumerate(problems)
    }
    results = repair_problems(packed, method, algorithm, rule, device)
    for problem, result in zip(problems, results, strict=True):
        result.repaired = like_input(result.repaired, *problem)
    return results
