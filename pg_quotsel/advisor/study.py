"""One table's sample, beside what the planner now estimates for the workload's filters on it."""

import random
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import psycopg

from pg_quotsel.advisor.conditions import Term
from pg_quotsel.advisor.model import Model, Truth
from pg_quotsel.advisor.reader import Reader, walk
from pg_quotsel.advisor.relations import Relation, Statistics, Table, is_expression
from pg_quotsel.advisor.sample import Sampler
from pg_quotsel.advisor.usage import Call, Scan, TableUsage

# The sample is run through each filter, so its time grows with their number.
MOST_SCANS = 300
# A filter whose values are not known is tried with those of this many random rows.
_DRAWS = 8
_ROWS_TO_DRAW_FROM = 200


@dataclass(eq=False)
class Case:
    """A filter with all of its values. `planned` has the planner's rows for each leaf."""

    scan: Scan
    terms: frozenset[Term]
    calls: Sequence[Call]
    weight: float
    planned: dict[Relation, float] = field(default_factory=dict)
    truths: dict[Relation, Truth] = field(default_factory=dict)

    @property
    def operands(self) -> frozenset[str]:
        return frozenset(operand for term in self.terms for operand in term.operands)


def is_worth_a_sample(scan: Scan) -> bool:
    """The planner's own statistics serve one comparison of one column."""
    operands = [term.operands for term in scan.terms]
    is_plain = all(len(each) == 1 and not is_expression(min(each)) for each in operands)
    return len(operands) > 1 or not is_plain or bool(scan.group_keys)


class Study:
    """Use it under the usage's context. `usable` has the operands that an object may have."""

    def __init__(self, reader: Reader, table: Table, usage: TableUsage, most_rows: int) -> None:
        self.table, self.usage, self._reader = table, usage, reader
        self.sampler = Sampler(reader, table, most_rows)
        self._rows_by_leaf = cache(self._plan_leaves)
        self.planned_groups = cache(self._plan_groups)
        scans = list(filter(is_worth_a_sample, usage.scans))
        random.Random(0).shuffle(scans)
        scans.sort(key=lambda scan: -sum(call.weight for call in usage.scans[scan]))
        cases = list(self._with_values(scans[:MOST_SCANS]))

        texts = {term.text for case in cases for term in case.terms if self._is_valid(term.text)}
        used = {
            o for case in cases for each in (case.operands, *case.scan.group_keys) for o in each
        }
        # An object's other operands decide which combinations it lists.
        existing = (each.operands for member in table.members for each in member.statistics)
        operands = used.union(*(each for each in existing if each & used))
        self.sample = sample = self.sampler.take(sorted(operands), sorted(texts))
        # An expression that fails on one row would make every later ANALYZE fail.
        self.usable = set(sample.codes) - (usage.may_fail if sample.share < 1 else set())

        target = reader.value("SELECT current_setting('default_statistics_target')::int")
        self.models = {
            leaf: Model(own, self._selectivities(leaf, sample.passes), target)
            for leaf in table.leaves
            if len(own := sample.only(sample.oids == leaf.oid))
        }
        is_alone = table.members == tuple(self.models)
        self.whole = self.models[table.root] if is_alone else Model(sample, {}, target)
        self.cases = [self._measured(case) for case in cases]

    def objects(self, of: Relation, added: Sequence[Statistics] = ()) -> list[Statistics]:
        """Return those that the planner would see, as far as the sample has their operands."""
        known = set(self.sample.codes)
        # Of two like objects it takes the first. One that exists would get the new one's target.
        raised = [each for each in added if any(each.operands == e.operands for e in of.statistics)]
        listed = dict.fromkeys((*raised, *of.statistics, *added))
        return [each for each in listed if each.operands <= known]

    def estimate(self, case: Case, added: Sequence[Statistics]) -> dict[Relation, float]:
        """Return each leaf's rows after an ANALYZE with more objects."""
        return {
            leaf: self.models[leaf].estimate(case.terms, self.objects(leaf, added))
            for leaf in case.truths
        }

    def question(self, terms: Iterable[Term], keys: Collection[str] = ()) -> str:
        """Return the query whose rows are those of a filter, or of its groups."""
        return self._select(" AND ".join(sorted(term.text for term in terms)), keys)

    def _select(self, condition: str, keys: Collection[str] = ()) -> str:
        grouping = f" GROUP BY {', '.join(sorted(keys))}" if keys else ""
        return f"SELECT FROM {self.table.root} WHERE {condition or 'true'}{grouping}"

    def _with_values(self, scans: Sequence[Scan]) -> Iterator[Case]:
        unknown = sorted({term.text for scan in scans for term in scan.terms if not term.is_known})
        rows = self.sampler.draw(unknown, _ROWS_TO_DRAW_FROM) if unknown else []
        rng = random.Random(0)
        for scan in scans:
            calls = self.usage.scans[scan]
            weight = sum(call.weight for call in calls)
            known = frozenset(term for term in scan.terms if term.is_known)
            wanted = sorted(scan.terms - known, key=lambda term: term.text)
            # A column that is always NULL, or an expression that fails, gives no value.
            wanted = [term for term in wanted if any(row.get(term.text) for row in rows)]
            fitting = [row for row in rows if wanted and all(row[term.text] for term in wanted)]
            chosen = rng.sample(fitting, min(_DRAWS, len(fitting)))
            for row in chosen:
                drawn = (_with_value(term, str(row[term.text])) for term in wanted)
                yield Case(scan, known.union(drawn), calls, weight / len(chosen))
            if not chosen:
                yield Case(scan, known, calls, weight)

    def _measured(self, case: Case) -> Case:
        case.terms = frozenset(term for term in case.terms if term.text in self.sample.passes)
        planned = self._rows_by_leaf(" AND ".join(sorted(term.text for term in case.terms)))
        for leaf, model in self.models.items():
            if leaf in planned and (leaf.schema, leaf.name) in case.scan.leaves:
                case.planned[leaf], case.truths[leaf] = planned[leaf], model.truth(case.terms)
        return case

    def _selectivities(self, leaf: Relation, conditions: Iterable[str]) -> dict[str, float]:
        if not leaf.is_analyzed or not (rows := self._rows_by_leaf("").get(leaf)):
            return {}
        return {text: self._rows_by_leaf(text).get(leaf, 1) / rows for text in conditions}

    def _is_valid(self, condition: str) -> bool:
        """It may name a column that only a child has, or a function of another search_path."""
        try:
            self._rows_by_leaf(condition)
        except (psycopg.ProgrammingError, psycopg.DataError):
            return False
        return True

    def _plan_leaves(self, condition: str) -> dict[Relation, float]:
        nodes = walk(self._reader.plan(self._select(condition)))
        rows = {(n["Schema"], n["Relation Name"]): n["Plan Rows"] for n in nodes if "Schema" in n}
        return {
            leaf: rows[key]
            for leaf in self.table.leaves
            if (key := (leaf.schema, leaf.name)) in rows
        }

    def _plan_groups(self, terms: frozenset[Term], keys: frozenset[str]) -> float:
        return float(self._reader.plan(self.question(terms, keys))["Plan Rows"])


def _with_value(term: Term, literal: str) -> Term:
    """A subquery hides its value from the planner, as the term's own is hidden."""
    value = literal if term.is_listable else f"(SELECT {literal})"
    return replace(term, text=f"({term.text} = {value})", is_known=True)
