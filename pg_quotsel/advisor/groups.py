"""Advice on distinct counts: objects for the keys of GROUP BY, and a column's n_distinct."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import psycopg

from pg_quotsel.advisor.advice import LARGE_LOSS, Effect, Step
from pg_quotsel.advisor.model import ROWS_PER_TARGET
from pg_quotsel.advisor.relations import Kind, Statistics, is_expression
from pg_quotsel.advisor.study import Case, Study
from pg_quotsel.advisor.usage import Call, TableUsage
from pg_quotsel.experiment.workload import q_error

Keys = frozenset[str]

_LEAST_GAIN = math.log(2)
_FEWEST_ROWS = 100
# ANALYZE counts every subset of an object's operands, and PostgreSQL allows eight.
_MOST_MERGED, _MOST_OPERANDS = 4, 8
# Each takes a pass over the sampled pages.
_MOST_COUNTED = 8
# A count above this share of the rows is taken to grow with the table.
_GROWING = 0.01


@dataclass(frozen=True, eq=False)
class _Grouping:
    """`rows` is what the planner will expect of its filter, and `groups` is the truth."""

    case: Case
    keys: Keys
    rows: float
    groups: float


class GroupSearch:
    """The planner takes a table's groups from the statistics of its root, not of its partitions."""

    def __init__(self, study: Study, for_filters: Sequence[Statistics]) -> None:
        self._study, self._model = study, study.whole
        self._groupings = list(self._find_groupings(for_filters))
        is_leaf = len(study.table.members) == 1
        self._given = study.objects(study.table.root, for_filters if is_leaf else ())
        self.chosen: list[Statistics] = []
        for grouping in sorted(self._groupings, key=lambda each: -len(each.keys)):
            for part in self._dependent_parts(grouping.keys):
                self._consider(grouping, part)

    def steps(self) -> Iterator[Step]:
        for statistics in self.chosen:
            others = [each for each in self.chosen if each != statistics]
            effects = [
                self._effect(each)
                for each in self._groupings
                if self._loss(each, others) - self._loss(each, self.chosen) > _LEAST_GAIN / 2
            ]
            if effects:
                yield Step([self._study.table.root], effects, statistics)

    def mended_by_analyze(self) -> list[Effect]:
        """Autovacuum never analyzes a partitioned table itself."""
        root = self._study.table.root
        return [
            effect
            for each in (self._groupings if root.statistics or not root.is_analyzed else ())
            if math.log(q_error((effect := self._effect(each)).before, each.groups))
            > self._loss(each, ()) + LARGE_LOSS
        ]

    def _find_groupings(self, for_filters: Sequence[Statistics]) -> Iterator[_Grouping]:
        study = self._study
        for case in study.cases:
            for keys in sorted(case.scan.group_keys, key=sorted):
                oids = [leaf.oid for leaf in case.truths]
                rows = self._model.matching(case.terms) & np.isin(study.sample.oids, oids)
                if keys <= set(study.sample.codes) and rows.sum() >= _FEWEST_ROWS:
                    expected = sum(study.estimate(case, for_filters).values())
                    yield _Grouping(case, keys, expected, self._model.distinct(keys, rows))

    def _dependent_parts(self, keys: Keys) -> list[Keys]:
        """Split keys into sets that are independent of each other, and keep those worth having."""
        parts: list[Keys] = []
        for key in sorted(keys & self._study.usable):
            joined = [part for part in parts if self._model.depends(key, part)]
            parts = [part for part in parts if part not in joined]
            parts.append(frozenset([key]).union(*joined))
        return [p for p in parts if 1 < len(p) <= _MOST_OPERANDS or is_expression(min(p))]

    def _consider(self, grouping: _Grouping, part: Keys) -> None:
        overlapping = (each for each in self.chosen if each.operands & part)
        old = next((e for e in overlapping if len(e.operands | part) <= _MOST_MERGED), None)
        operands = part | old.operands if old else part
        new = Statistics(operands, frozenset([Kind.NDISTINCT] if len(operands) > 1 else []))
        chosen = [*(each for each in self.chosen if each != old), new]
        before = math.log(q_error(self._planned(grouping), grouping.groups))
        if (
            min(before, self._loss(grouping, self.chosen)) - self._loss(grouping, chosen)
            > _LEAST_GAIN
        ):
            self.chosen = chosen

    def _estimate(self, grouping: _Grouping, added: Sequence[Statistics]) -> float:
        """Multiply the counts of the keys' sets, cap that, and allow for the filter."""
        objects, model = [*self._given, *added], self._model
        sets = [each.operands for each in objects if Kind.NDISTINCT in each.kinds]
        rest, counts = grouping.keys, []
        while len(shared := max((each & rest for each in sets), key=len, default=frozenset())) > 1:
            counts.append(model.distinct(shared))
            rest -= shared
        for key in rest:
            is_new = is_expression(key) and any(key in each.operands for each in objects)
            if is_new or not (self._study.table.root.is_analyzed or is_expression(key)):
                counts.append(model.distinct(frozenset([key])))
            else:
                counts.append(self._study.planned_groups(frozenset(), frozenset([key])))
        # Several keys are expected to give groups of ten rows, unless one alone gives smaller.
        cap = max(model.rows / 10, *counts) if len(counts) > 1 else model.rows
        groups = min(math.prod(counts), cap, model.rows)
        missed = max(1 - grouping.rows / model.rows, 0) ** (model.rows / groups)
        return float(groups * (1 - missed))

    def _loss(self, grouping: _Grouping, added: Sequence[Statistics]) -> float:
        return math.log(q_error(self._estimate(grouping, added), grouping.groups))

    def _planned(self, grouping: _Grouping) -> float:
        return self._study.planned_groups(grouping.case.terms, grouping.keys)

    def _effect(self, grouping: _Grouping) -> Effect:
        question = self._study.question(grouping.case.terms, grouping.keys)
        before, after = self._planned(grouping), self._estimate(grouping, self.chosen)
        return Effect(grouping.case.calls, question, grouping.groups, before, after)


def counted_columns(usage: TableUsage) -> dict[str, list[Call]]:
    """Return the columns whose distinct count the planner uses, with the most used first."""
    calls: dict[str, list[Call]] = defaultdict(list)
    for scan, own in usage.scans.items():
        equalities = (term.operands for term in scan.terms if term.is_equality)
        for operand in sorted(scan.join_keys.union(*scan.group_keys, *equalities)):
            if not is_expression(operand):
                calls[operand] += own
    return dict(sorted(calls.items(), key=lambda item: -sum(call.weight for call in item[1])))


def n_distinct_steps(study: Study) -> Iterator[Step]:
    """ANALYZE misses rare values in a table much larger than its sample, and can be told more."""
    root, model = study.table.root, study.whole
    if not root.is_analyzed:
        return
    is_sampled = model.rows > ROWS_PER_TARGET * model.default_target
    counted = 0
    for column, calls in counted_columns(study.usage).items():
        keys = frozenset([column])
        try:
            planned = study.planned_groups(frozenset(), keys)
            # A few values are all seen, and a third of the rows cannot be three times too few.
            if not is_sampled or not model.default_target < planned < model.rows / 3:
                continue
            if (counted := counted + 1) > _MOST_COUNTED:
                return
            values = study.sampler.count_distinct(column)
        except psycopg.ProgrammingError:  # only a child has it, or its type cannot be grouped
            continue
        if math.log(max(values, 1) / planned) > LARGE_LOSS:
            share = min(values / model.rows, 1)
            setting = float(f"{-share if share > _GROWING else values:.2g}")
            after = -setting * model.rows if setting < 0 else setting
            effect = Effect(calls, study.question((), keys), values, planned, after)
            yield Step([root], [effect], n_distinct=(column, setting))
