"""Repair on the CPU or on a GPU. NumPy and Numba are imported only once a GPU has been chosen."""

from __future__ import annotations

from pg_quotsel.errors import DeviceUnavailable, InvalidInput
from pg_quotsel.gpu.choice import NORMS, takes_gpu
from pg_quotsel.native import library
from pg_quotsel.native.arguments import Facts, stopping_rule
from pg_quotsel.native.solve import DEFAULT_TOLERANCE, METHODS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Mapping, Sequence
    from typing import TypeVar

    from pg_quotsel.native.results import Repair

    Result = TypeVar("Result")


def labelled(label: int | None, work: Callable[..., Result], *arguments: object) -> Result:
    """Name the problem, if it has a label, in any refusal of the work."""
    try:
        return work(*arguments)
    except InvalidInput as error:
        raise error if label is None else type(error)(f"problem {label}: {error}") from None


def _gpu_solver() -> Callable[..., list[Repair]]:
    if prepare := library.current().before_jit:
        prepare()
    try:
        # Without this package, Numba would offer an older CUDA target of its own.
        __import__("numba_cuda")
        from pg_quotsel.gpu.repair import repair_on_device
    except ImportError as error:
        raise DeviceUnavailable(f"device cuda needs pg_quotsel[gpu]: {error}") from None
    return repair_on_device


def repair_problems(
    problems: Mapping[int | None, Facts],
    method: str,
    rule: tuple[float, int],
    device: str,
    poll: Callable[[], object] = lambda: None,
) -> list[Repair]:
    """Repair labelled problems. `poll` is called between launches on a GPU, and may raise."""
    if not isinstance(method, str) or method not in METHODS:
        raise InvalidInput(f"unknown method {method!r}: use one of {', '.join(METHODS)}")
    on_cpu = METHODS[method]
    if not takes_gpu(device, method, problems.values()):
        return [labelled(label, on_cpu, facts, *rule) for label, facts in problems.items()]

    # With no iterations, the CPU checks the facts and settles the problems that need no solve.
    results = {label: labelled(label, on_cpu, problems[label], rule[0], 0) for label in problems}
    pending = [label for label, result in results.items() if result.status != "converged"]
    try:
        repairs = _gpu_solver()([problems[label] for label in pending], NORMS[method], rule, poll)
        results.update(zip(pending, repairs, strict=True))
    except DeviceUnavailable:
        if device == "cuda":
            raise
    for label in pending:
        if device == "auto" and results[label].status != "converged":
            results[label] = on_cpu(problems[label], *rule)
    return list(results.values())


def repair(
    conjuncts: Sequence[int],
    selectivities: Sequence[float],
    weights: Sequence[float] | None = None,
    method: str = "q1",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    device: str = "auto",
) -> Repair:
    """Return the consistent selectivities nearest to the given ones, as `native.solve.repair` does.

    `device` is "cpu", "cuda", or "auto" for a GPU when there is one and the work is large.
    """
    facts, rule = Facts(conjuncts, selectivities, weights), stopping_rule(tolerance, max_iterations)
    return repair_problems({None: facts}, method, rule, device)[0]


def _as_facts(problem: Sequence[Sequence[float]]) -> Facts:
    if not hasattr(problem, "__len__") or len(problem) not in (2, 3):
        raise InvalidInput("expected conjuncts, selectivities and perhaps weights")
    return Facts(*problem)  # type: ignore[arg-type]


def repair_batch(
    problems: Iterable[Sequence[Sequence[float]]],
    method: str = "q1",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    device: str = "auto",
) -> list[Repair]:
    """Repair each (conjuncts, selectivities) or (conjuncts, selectivities, weights)."""
    rule = stopping_rule(tolerance, max_iterations)
    packed: dict[int | None, Facts] = {
        index: labelled(index, _as_facts, problem) for index, problem in enumerate(problems)
    }
    return repair_problems(packed, method, rule, device)
