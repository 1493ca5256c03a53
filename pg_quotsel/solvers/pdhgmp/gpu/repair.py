"""Driving solves that stay on the device. Only the gaps come back, once in each epoch."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from pg_quotsel.solvers.arguments import Facts
from pg_quotsel.solvers.methods import PDHGMP
from pg_quotsel.solvers.pdhgmp.gpu import launch, layout
from pg_quotsel.solvers.pdhgmp.gpu.choice import predicates_in
from pg_quotsel.solvers.pdhgmp.gpu.packing import pack
from pg_quotsel.solvers.pdhgmp.gpu.phases import EPOCH_END, ITERATION, OPENING
from pg_quotsel.solvers.pdhgmp.gpu.schedule import epoch_length
from pg_quotsel.solvers.results import Repair

_DEFAULT_LIMIT = 100_000
# The entries of A to visit between two looks for an interrupt, in all and in any one block.
_SLICE_ENTRIES = 1 << 29
_BLOCK_ENTRIES = 1 << 24
# The problems, and their atoms and facts, to pack and hold on the device at once.
_PORTION_PROBLEMS = 1024
_PORTION_ITEMS = 1 << 21


def _solve(
    problems: Sequence[Facts],
    predicates: int,
    norm: int,
    rule: tuple[float, int],
    poll: Callable[[], object],
) -> Iterator[Repair]:
    tolerance, limit = rule[0], _DEFAULT_LIMIT if rule[1] < 0 else rule[1]
    arrays = pack(problems, predicates, norm, tolerance)
    solve, entries = launch.DeviceSolve(arrays), arrays.masks.shape[1] << predicates
    stride = _SLICE_ENTRIES // (entries * len(problems))
    if 1 << predicates <= launch.BLOCK_ATOMS:
        stride = min(stride, _BLOCK_ENTRIES // entries)
    stride, done = max(stride, 1), 0
    solve.run(OPENING, (0, 1))
    while True:
        solve.run(EPOCH_END, (0, 1))
        scalars = solve.scalars()
        if done == limit or (scalars[:, layout.GAP] <= tolerance).all():
            break
        length = min(epoch_length(done), limit - done)
        for step in range(0, length, stride):
            poll()
            solve.run(ITERATION, (step, min(step + stride, length)))
        done += length
    for facts, rows, own in zip(problems, solve.rows(), scalars.tolist(), strict=True):
        repaired = array("d", rows[layout.REPAIRED, 1 : len(facts.conjuncts) + 1])
        status = "converged" if own[layout.GAP] <= tolerance else "iteration_limit"
        yield Repair(repaired, status, own[layout.GAP], int(own[layout.ITERATIONS]), PDHGMP)


def repair_on_device(
    problems: Sequence[Facts], norm: int, rule: tuple[float, int], poll: Callable[[], object]
) -> list[Repair]:
    """Repair checked problems that each have a positive fact. `poll` may raise to stop the work."""
    # Problems of about one shape share their arrays, so that little of them is padding.
    shapes = defaultdict(list)
    for index, facts in enumerate(problems):
        shapes[predicates_in(facts.conjuncts), len(facts.conjuncts).bit_length()].append(index)
    results: dict[int, Repair] = {}
    for (predicates, fact_bits), indices in shapes.items():
        room = min(
            _PORTION_PROBLEMS,
            _PORTION_ITEMS // ((1 << predicates) + (1 << fact_bits)),
            _SLICE_ENTRIES >> (predicates + fact_bits),
        )
        room = max(room, 1) if 1 << predicates <= launch.BLOCK_ATOMS else 1
        for first in range(0, len(indices), room):
            poll()
            portion = indices[first : first + room]
            repairs = _solve([problems[index] for index in portion], predicates, norm, rule, poll)
            results.update(zip(portion, repairs, strict=True))
    return [results[index] for index in range(len(problems))]
