"""What the planner would estimate if some statistics objects existed, worked out on a sample.

It follows the descriptions in src/backend/statistics/README.*, and `--prove` checks the outcome.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from pg_quotsel.advisor.conditions import Term
from pg_quotsel.advisor.relations import Kind, Statistics, is_expression
from pg_quotsel.advisor.sample import Codes, Mask, Sample, haas_stokes

# ANALYZE samples this many rows for each unit of the statistics target.
ROWS_PER_TARGET = 300
# A count is believed to within this many standard deviations.
_DEVIATIONS = 2.5
# Many sets of columns are tested for dependence, and none must pass by chance.
_DEPENDENCE_DEVIATIONS = 6


@dataclass(frozen=True)
class Truth:
    """A count as the sample shows it, and the range in which an estimate is as good as it."""

    rows: float
    least: float
    most: float

    def loss(self, estimate: float) -> float:
        """Return the logarithm of the factor by which an estimate is outside the range."""
        if estimate > self.most:
            return math.log(estimate / self.most)
        # The planner rounds up to one row only at the end, so each step towards it counts.
        return math.log(self.least / max(estimate, 1e-9)) if self.least > max(estimate, 1) else 0.0


@dataclass
class _McvList:
    """`rows` has a sampled row for each item. `base` is its frequency under independence."""

    rows: Codes
    frequency: NDArray[np.float64]
    base: NDArray[np.float64]
    total: float
    matches: dict[str, Mask] = field(default_factory=dict)


class Model:
    """One relation. `planned` has the selectivity that the planner now gives a term by itself."""

    def __init__(self, sample: Sample, planned: Mapping[str, float], default_target: int) -> None:
        self.sample, self._planned, self.default_target = sample, planned, default_target
        self.rows: float = len(sample) / sample.share
        self.combined = cache(self._combined)
        self.depends = cache(self._depends)
        self.degree = cache(self._degree)
        self._mcv_list = cache(self._build_mcv_list)
        self._sampled = cache(lambda text: max(sample.passes[text].sum(), 0.5) / len(sample))

    def matching(self, terms: Iterable[Term]) -> Mask:
        masks = (self.sample.passes[term.text] for term in terms)
        return reduce(np.logical_and, masks, np.ones(len(self.sample), np.bool_))

    def truth(self, terms: Iterable[Term]) -> Truth:
        """Even in a whole table, a count varies by chance. Its root has a deviation of a half."""
        count, share = int(self.matching(terms).sum()), self.sample.share
        least = max(math.sqrt(count) - _DEVIATIONS / 2, 0) ** 2
        most = (math.sqrt(count + 1) + _DEVIATIONS / 2) ** 2
        return Truth(count / share, least / share, most / share)

    def estimate(self, terms: Collection[Term], objects: Sequence[Statistics]) -> float:
        """MCV lists take terms first, then dependencies, and the rest are multiplied."""
        rest = {term: self._alone(term, objects) for term in terms}
        selectivity = 1.0
        lists = [each for each in objects if Kind.MCV in each.kinds]
        while lists:
            covered = {
                each: [t for t in rest if t.is_listable and t.operands <= each.operands]
                for each in lists
            }
            widths = {
                each: len({operand for term in own for operand in term.operands})
                for each, own in covered.items()
            }
            best = max(lists, key=lambda each: (widths[each], -len(each.operands)))
            if widths[best] < 2:
                break
            independent = math.prod(rest.pop(term) for term in covered[best])
            selectivity *= self._by_mcv_list(best, covered[best], independent)
        self._apply_dependencies(rest, objects)
        return self.rows * selectivity * math.prod(rest.values())

    def distinct(self, operands: frozenset[str], rows: Mask | None = None) -> float:
        """Estimate the distinct combinations among some rows, or else as ANALYZE would in all."""
        codes, share = self.combined(operands), self.sample.share
        if rows is None:
            chosen = codes[: ROWS_PER_TARGET * self.default_target]
            share *= len(chosen) / len(codes)
        else:
            chosen = codes[rows]
        counts = np.unique(chosen, return_counts=True)[1]
        return haas_stokes(len(counts), int(np.sum(counts == 1)), len(chosen), share)

    def _alone(self, term: Term, objects: Sequence[Statistics]) -> float:
        """An expression in any object gets a column's statistics, which are about the sample's."""
        is_new = any(
            is_expression(operand) and operand in each.operands
            for operand in term.operands
            for each in objects
        )
        planned = None if is_new else self._planned.get(term.text)
        return float(self._sampled(term.text)) if planned is None else planned

    def _by_mcv_list(self, of: Statistics, terms: Sequence[Term], independent: float) -> float:
        """The matching items, and what independence leaves for the rows that are not listed."""
        items = self._mcv_list(of.operands, of.target or self.default_target)
        for term in terms:
            if term.text not in items.matches:
                items.matches[term.text] = self.sample.passes[term.text][items.rows]
        matches = reduce(np.logical_and, (items.matches[term.text] for term in terms))
        unlisted = min(max(independent - float(items.base @ matches), 0), 1 - items.total)
        return float(items.frequency @ matches + unlisted)

    def _build_mcv_list(self, operands: frozenset[str], target: int) -> _McvList:
        """ANALYZE takes another sample, so count only on items that it is sure to list."""
        codes, size = self.combined(operands), len(self.sample)
        counts = np.bincount(codes)
        commonest = np.argsort(-counts, kind="stable")[: target + 1]
        analyzed = min(ROWS_PER_TARGET * float(max(target, self.default_target)), self.rows)
        unseen: float = self.rows - analyzed
        expected = counts[commonest] * (analyzed / size)
        # It lists an item whose frequency has a relative standard error of at most 20%.
        fewest = analyzed * unseen / (unseen + 0.04 * analyzed * max(self.rows - 1, 1))
        cutoff = max(fewest, float(expected[target]) if len(commonest) > target else 0.0)
        variance = expected * float(unseen / self.rows + (1 - self.sample.share) * analyzed / size)
        is_sure = (expected - np.sqrt(variance) * (cutoff > 0) > cutoff)[:target]
        listed = commonest[:target][is_sure]
        row_of = np.empty(len(counts), np.int64)
        row_of[codes] = np.arange(size)
        rows, base = row_of[listed], np.ones(len(listed))
        for operand in operands:
            own = self.sample.codes[operand]
            base *= np.bincount(own)[own[rows]] / size
        total = counts[commonest[:target]][expected[:target] >= fewest].sum() / size
        return _McvList(rows, counts[listed] / size, base, total)

    def _apply_dependencies(self, rest: dict[Term, float], objects: Sequence[Statistics]) -> None:
        """With a → b of degree f, P(a, b) = f · min(P(a), P(b)) + (1 − f) · P(a) · P(b)."""
        terms = {min(term.operands): term for term in rest if term.is_equality}
        sets = [each.operands for each in objects if Kind.DEPENDENCIES in each.kinds]
        remaining, chosen = set(terms), []
        while sets and (found := self.strongest(each & remaining for each in sets)):
            chosen.append(found)
            remaining.remove(found[1])
        for degree, implied, determinants in reversed(chosen):
            given, own = math.prod(rest[terms[each]] for each in determinants), rest[terms[implied]]
            rest[terms[implied]] = degree * min(own / given, 1) + (1 - degree) * own

    def strongest(self, sets: Iterable[frozenset[str]]) -> tuple[float, str, frozenset[str]] | None:
        """Of the widest dependencies within any set, return the one with the highest degree."""
        sets = list(sets)
        for width in range(max(map(len, sets)), 1, -1):
            subsets = {frozenset(s) for each in sets for s in combinations(each, width)}
            found = [(self.degree(s - {b}, b), b, s - {b}) for s in subsets for b in s]
            if (best := max(found, key=lambda each: each[:2]))[0] > 0:
                return best
        return None

    def _degree(self, determinants: frozenset[str], implied: str) -> float:
        """The share of rows whose determinants go with just one value of the implied operand."""
        size = ROWS_PER_TARGET * self.default_target
        groups, values = self.combined(determinants)[:size], self.sample.codes[implied][:size]
        some_value = np.empty(groups.max() + 1, np.int64)
        some_value[groups] = values
        is_mixed = np.bincount(groups, values != some_value[groups]) > 0
        return float(1 - is_mixed[groups].mean())

    def _depends(self, operand: str, others: frozenset[str]) -> bool:
        """A G-test. Sparse cells bias G, so it is compared with that of shuffled rows."""
        ours, theirs = self.sample.codes[operand], self.combined(others)

        def g(codes: Codes) -> float:
            cells = _log_likelihood(theirs * (codes.max() + 1) + codes)
            whole = len(codes) * math.log(len(codes))
            return 2 * (cells - _log_likelihood(codes) - _log_likelihood(theirs) + whole)

        by_chance = g(np.roll(ours, 1))
        # Like χ², G has a variance of at most twice its mean, and both of these have it.
        return g(ours) - by_chance > _DEPENDENCE_DEVIATIONS * math.sqrt(4 * (abs(by_chance) + 5))

    def _combined(self, operands: frozenset[str]) -> Codes:
        last = max(operands)
        codes = self.sample.codes[last]
        if len(operands) == 1:
            return codes
        pairs = self.combined(operands - {last}) * (codes.max() + 1) + codes
        return np.unique(pairs, return_inverse=True)[1]


def _log_likelihood(codes: Codes) -> float:
    counts = np.unique(codes, return_counts=True)[1]
    return float(counts @ np.log(counts))
