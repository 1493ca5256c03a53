"""Making an estimate agree with counts of some of its conjuncts.

A count says that the other sources are wrong about its rows, but not how those rows differ
otherwise. So their estimate becomes the prior, and moves as little as the counts allow.
"""

from pg_quotsel.estimator.common.factors import add_factor, index_in, selectivity, union_of
from pg_quotsel.estimator.common.facts import add_count, fact_at
from pg_quotsel.estimator.common.tables import whole_of
from pg_quotsel.estimator.common.work import failed
from pg_quotsel.estimator.records import Estimate, Table, Work
from pg_quotsel.estimator.scans.reconcile import Chosen, reconcile
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import (
    address_of,
    copy,
    split,
    take_floats,
    take_integers,
)

# Each one more doubles the atoms.
_MAX_BLOCKS = 8
# Keeps every atom of the prior possible.
_INDEPENDENT_SHARE = 1e-6


@kernel
def _write_prior(table: Pointer, count: int, atoms: Pointer) -> None:
    """Write the atoms' masses, given the selectivity of every conjunct."""
    copy(atoms, table, 1 << count)
    for i in range(count):
        for atom in range(1 << count):
            if not (atom >> i) & 1:
                atoms[atom] -= atoms[atom | 1 << i]
    for atom in range(1 << count):
        alone = _INDEPENDENT_SHARE
        for i in range(count):
            single = min(table[1 << i], 1 - _INDEPENDENT_SHARE)
            alone *= single if (atom >> i) & 1 else 1 - single
        atoms[atom] = max(atoms[atom], 0.0) + alone


@kernel
def _find_blocks(estimate: Estimate, first: int, blocks: Pointer) -> int:
    """Divide the first block so that each count is of whole ones. Drop counts that need more."""
    count, end = 1, estimate.fact_count
    estimate.fact_count = first
    for k in range(first, end):
        fact, finer = fact_at(estimate, k), count
        for i in range(count):
            finer += blocks[i] & fact.conjunct != 0 and blocks[i] & ~fact.conjunct != 0
        if finer > _MAX_BLOCKS:
            continue
        for i in range(count):
            if blocks[i] & fact.conjunct != 0 and blocks[i] & ~fact.conjunct != 0:
                blocks[i], blocks[count] = blocks[i] & fact.conjunct, blocks[i] & ~fact.conjunct
                count += 1
        add_count(estimate, fact.conjunct, fact.source, fact.given, fact.trust)
    return count


@kernel
def impose(work: Work, table: Table, estimate: Estimate, first: int) -> None:
    """Add a factor that makes the estimate agree with the counts, from fact `first` on."""
    room = estimate.fact_count - first
    if room == 0:
        return
    numbers, conjuncts, blocks = split(take_integers(work.arena, 2 * room + _MAX_BLOCKS), room, 3)
    before, prior, after = split(take_floats(work.arena, 3 << _MAX_BLOCKS), 1 << _MAX_BLOCKS, 3)
    if failed(work):
        return
    blocks[0] = whole_of(table)
    count = _find_blocks(estimate, first, blocks)
    counts = Chosen(estimate.fact_count - first, numbers, conjuncts)
    for k in range(counts.length):
        numbers[k] = first + k
        conjuncts[k] = index_in(blocks, count, fact_at(estimate, first + k).conjunct)
    for subset in range(1 << count):
        before[subset] = selectivity(estimate, union_of(blocks, subset))
    _write_prior(before, count, prior)
    reconcile(work, estimate, counts, count, address_of(prior), after)

    ratios = add_factor(work, estimate, blocks, count)
    for subset in range(0 if failed(work) else 1 << count):
        ratios[subset] = after[subset] / before[subset]
    for k in range(first if work.wants_details else 0):
        fact = fact_at(estimate, k)
        if index_in(blocks, count, fact.conjunct):
            fact.repaired = selectivity(estimate, fact.conjunct)
