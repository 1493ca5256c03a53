"""Choosing statistics objects for a table's filters: the one that gains most, again and again."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from pg_quotsel.advisor.advice import LARGE_LOSS, LEAST_GAIN, Effect, Step
from pg_quotsel.advisor.model import Model
from pg_quotsel.advisor.relations import Kind, Relation, Statistics, is_expression
from pg_quotsel.advisor.study import Case, Study

# PostgreSQL's limit. Dependencies are kept for every subset, so ANALYZE can afford fewer of those.
_MOST_OPERANDS, _MOST_WITH_DEPENDENCIES = 8, 5
# Each plan reads the whole of an MCV list, and ANALYZE samples in proportion to the target. So a
# gain counts for less the more it costs.
_WORTH = {None: 1.0, 300: 0.94, 1000: 0.88, 3000: 0.7}
_WORTH_WITH_DEPENDENCIES = {
    frozenset([Kind.DEPENDENCIES, Kind.MCV]): 0.99,
    frozenset([Kind.DEPENDENCIES]): 0.97,
}
# On a table with many wrong estimates, an object must mend this share of them.
_LEAST_SHARE = 0.02
_STRONG_DEGREE = 0.5
_MOST_LEAVES = 8
# With fewer sampled rows, a partition is taken to be like the others.
_ROWS_TO_TELL = 2000

Operands = frozenset[str]


class FilterSearch:
    """`chosen` has the objects, which are for every leaf whose operands depend on each other."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self.chosen: list[Statistics] = []
        self._losses: dict[tuple[Case, tuple[Statistics, ...]], float] = {}
        # Without the existing objects, so that the same threshold holds once the advice is taken.
        stake = dict.fromkeys(study.models, 0.0)
        for case in study.cases:
            for leaf, truth in case.truths.items():
                loss = truth.loss(study.models[leaf].estimate(case.terms, ()))
                stake[leaf] += case.weight * loss / min(len(case.truths), _MOST_LEAVES)
        self._leaves = sorted(stake, key=lambda leaf: -stake[leaf])[:_MOST_LEAVES]
        self._own = {c: [leaf for leaf in self._leaves if leaf in c.truths] for c in study.cases}
        whole = sum(stake[leaf] for leaf in self._leaves)
        self._least_gain = max(LEAST_GAIN, _LEAST_SHARE * whole)
        if whole > 0:
            self._search()

    def steps(self) -> Iterator[Step]:
        study = self._study
        for statistics in self.chosen:
            others = [each for each in self.chosen if each != statistics]
            helped = [
                case
                for case in study.cases
                if self._loss(case, others) - self._loss(case, self.chosen) > LEAST_GAIN / 2
            ]
            leaves = [leaf for leaf in study.table.leaves if self._needs(leaf, statistics)]
            effects = [self._effect(case) for case in helped]
            # In some cases it only undoes what another new object would do.
            effects = [each for each in effects if each.is_gain] or effects
            if leaves and effects:
                yield Step(leaves, effects, self._for_generic_plans(statistics, helped))

    def mended_by_analyze(self) -> list[Effect]:
        """Return the gains from statistics that are defined, and have not been gathered."""
        return [
            self._effect(case)
            for case in self._study.cases
            if any(not leaf.is_analyzed or leaf.statistics for leaf in self._own[case])
            and self._mean_loss(case, case.planned) - self._loss(case, ()) > LARGE_LOSS
        ]

    def still_wrong(self) -> list[Case]:
        return [case for case in self._study.cases if self._loss(case, self.chosen) > LARGE_LOSS]

    def _search(self) -> None:
        seeds = sorted(self._seeds(), key=sorted)
        while seeds:
            best = max((self._best_on(seed, self.chosen) for seed in seeds), key=lambda b: b[0])
            options = [(*self._grown(best, self.chosen), self.chosen)]
            for old in self.chosen:
                rest = [each for each in self.chosen if each != old]
                options.append((*self._grown((0.0, old), rest), rest))
            gain, statistics, rest = max(options, key=lambda option: option[0])
            if gain < self._least_gain:
                return
            self.chosen = [*rest, statistics]
            for old in rest:  # which the new one may have made needless
                without = [each for each in self.chosen if each != old]
                if self._gain(without) > -self._least_gain / 2:
                    self.chosen = without

    def _seeds(self) -> set[Operands]:
        """Return the smallest sets that a filter has, and on which statistics could tell more."""
        seeds: set[Operands] = set()
        for operands in {case.operands & self._study.usable for case in self._study.cases}:
            pairs = set(filter(self._is_dependent, map(frozenset, combinations(operands, 2))))
            # Two operands may decide a third, although no two of them show it.
            wider = [operands] if len(operands) == 3 and self._is_dependent(operands) else []
            seeds.update(pairs or wider, (frozenset([o]) for o in operands if is_expression(o)))
        return seeds

    def _grown(
        self, start: tuple[float, Statistics], others: Sequence[Statistics]
    ) -> tuple[float, Statistics]:
        """Add dependent operands while that gains, since one object beats several pairs."""
        best = start
        while len(operands := best[1].operands) < _MOST_OPERANDS:
            near = {o for c in self._study.cases if c.operands & operands for o in c.operands}
            wider = (
                self._best_on(operands | {operand}, others)
                for operand in sorted(near & self._study.usable - operands)
                if any(model.depends(operand, operands) for model in self._models())
            )
            grown = max(wider, key=lambda each: each[0], default=best)
            if grown[0] < best[0] + self._least_gain / 4:
                break
            best = grown
        return best

    def _best_on(
        self, operands: Operands, others: Sequence[Statistics]
    ) -> tuple[float, Statistics]:
        """Return the kind and target that are worth most, and their gain over `chosen`."""
        options = [(1.0, Statistics(operands))] if len(operands) == 1 else []
        if len(operands) > 1:
            default = self._study.whole.default_target
            groups = max(model.combined(operands).max() + 1 for model in self._models())
            for target, worth in _WORTH.items():
                if target is None or target > default:
                    options.append((worth, Statistics(operands, frozenset([Kind.MCV]), target)))
                    if groups <= (target or default) / 2:
                        break
        if 1 < len(operands) <= _MOST_WITH_DEPENDENCIES:
            options += [(w, Statistics(operands, k)) for k, w in _WORTH_WITH_DEPENDENCIES.items()]
        kept = self._gain(others)
        gains = (
            (kept + worth * (self._gain([*others, each]) - kept), each) for worth, each in options
        )
        return max(gains, key=lambda each: each[0])

    def _gain(self, objects: Sequence[Statistics]) -> float:
        changed = set(objects).symmetric_difference(self.chosen)
        return sum(
            case.weight * (self._loss(case, self.chosen) - self._loss(case, objects))
            for case in self._study.cases
            if any(_bears_on(each, case) for each in changed)
        )

    def _loss(self, case: Case, objects: Iterable[Statistics]) -> float:
        added = tuple(each for each in objects if _bears_on(each, case))
        if (case, added) not in self._losses:
            study = self._study
            estimates = {
                leaf: study.models[leaf].estimate(case.terms, study.objects(leaf, added))
                for leaf in self._own[case]
            }
            self._losses[case, added] = self._mean_loss(case, estimates)
        return self._losses[case, added]

    def _mean_loss(self, case: Case, estimates: dict[Relation, float]) -> float:
        own = self._own[case]
        return sum(case.truths[leaf].loss(estimates[leaf]) / len(own) for leaf in own)

    def _effect(self, case: Case) -> Effect:
        after = self._study.estimate(case, self.chosen)
        return Effect(
            case.calls,
            self._study.question(case.terms),
            sum(truth.rows for truth in case.truths.values()),
            sum(case.planned.values()),
            sum(after.values()),
        )

    def _for_generic_plans(self, statistics: Statistics, cases: Iterable[Case]) -> Statistics:
        """A generic plan has no values to look up in an MCV list, but can use dependencies."""
        if not 1 < len(statistics.operands) <= _MOST_WITH_DEPENDENCIES:
            return statistics
        equalities = {
            statistics.operands & {min(term.operands) for term in case.terms if term.is_equality}
            for case in cases
        }
        found = (model.strongest(equalities or [frozenset()]) for model in self._models())
        if any(each and each[0] >= _STRONG_DEGREE for each in found):
            return replace(statistics, kinds=statistics.kinds | {Kind.DEPENDENCIES})
        return statistics

    def _needs(self, leaf: Relation, statistics: Statistics) -> bool:
        model, operands = self._study.models.get(leaf), statistics.operands
        if any(_covers(each, statistics) for each in leaf.statistics):
            return False
        if model is None or len(model.sample) < _ROWS_TO_TELL or len(operands) == 1:
            return True
        return any(model.depends(operand, operands - {operand}) for operand in operands)

    def _is_dependent(self, operands: Operands) -> bool:
        first = min(operands)
        return any(model.depends(first, operands - {first}) for model in self._models())

    def _models(self) -> list[Model]:
        return [self._study.models[leaf] for leaf in self._leaves]


def _bears_on(statistics: Statistics, case: Case) -> bool:
    shared = statistics.operands & case.operands
    return len(shared) > 1 or any(map(is_expression, shared))


def _covers(existing: Statistics, wanted: Statistics) -> bool:
    is_large_enough = (existing.target or 0) >= (wanted.target or 0)
    return (
        existing.operands == wanted.operands and existing.kinds >= wanted.kinds and is_large_enough
    )
