"""What a workload does with each table, read from the plans of its statements."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache

from pg_quotsel.advisor.conditions import Scope, Term, conjuncts
from pg_quotsel.advisor.reader import Context, Node, Reader, walk
from pg_quotsel.advisor.relations import Table, Tables
from pg_quotsel.experiment.workload import Query
from pg_quotsel.experiment.workload.tokens import shape_of

_VOLATILITY = """SELECT coalesce(bool_or(provolatile <> 'i'), false),
    coalesce(bool_or(provolatile = 'v'), false) FROM pg_proc WHERE proname::text = %s"""
_JOIN_CONDITIONS = ("Hash Cond", "Merge Cond", "Join Filter")


class Beyond(Enum):
    """What no statistics object can mend."""

    FILTER = auto()
    JOIN = auto()
    LIMIT = auto()
    GROUPS = auto()
    CTE = auto()


@dataclass(frozen=True, eq=False)
class Call:
    """A query of the workload. The weights of one statement's calls add up to about 1."""

    query: Query
    weight: float


@dataclass(frozen=True)
class Scan:
    """A filter on a table, the keys by which its rows are grouped, and those that join them.

    `leaves` has the schema and name of each member of the table that was read.
    """

    terms: frozenset[Term]
    leaves: frozenset[tuple[str, str]]
    group_keys: frozenset[frozenset[str]]
    join_keys: frozenset[str]


@dataclass
class TableUsage:
    """`context` is that of the first statement on it, under which its operands are spelt."""

    context: Context
    scans: dict[Scan, list[Call]] = field(default_factory=lambda: defaultdict(list))
    may_fail: set[str] = field(default_factory=set)


def weighted(queries: list[Query]) -> list[Call]:
    """Every statement counts, and those that took more than their share of the time count more."""
    shapes = [query.shape or shape_of(query.text) for query in queries]
    samples, spent = Counter(shapes), defaultdict[str, float](float)
    for shape, query in zip(shapes, queries, strict=True):
        spent[shape] += query.calls * (query.recorded_ms or 0)
    mean = sum(spent.values()) / len(spent) or 1
    return [
        Call(query, max(spent[shape] / mean, 1) ** 0.5 / samples[shape] ** 0.5)
        for shape, query in zip(shapes, queries, strict=True)
    ]


class Usage:
    def __init__(self, reader: Reader) -> None:
        self.tables: dict[Table, TableUsage] = {}
        self.beyond: dict[Beyond, list[Call]] = defaultdict(list)
        self._reader, self._catalog = reader, Tables(reader)
        self._volatility = cache(lambda name: reader.session.look_up(_VOLATILITY, [name])[0])

    def add(self, call: Call, plan: Node) -> None:
        scans = self._scans(plan, self._reader.context_of(call.query))
        filters = {
            alias: scope.terms(node.get("Filter", "")) for alias, (scope, node) in scans.items()
        }
        group_keys: dict[str, set[frozenset[str]]] = defaultdict(set)
        join_keys: dict[str, set[str]] = defaultdict(set)
        beyond = set()
        for node in walk(plan):
            below = [each["Alias"] for each in walk(node) if each.get("Alias") in scans]
            is_filtered = any("Filter" in scans[alias][1] for alias in below)
            keys = {alias: self._keys(_grouped_by(node), *scans[alias]) for alias in below}
            for alias in filter(keys.get, below):
                group_keys[alias].add(keys[alias])
            clauses = [c for name in _JOIN_CONDITIONS for c in conjuncts(node.get(name, ""))]
            sides = [side for clause in clauses for side in conjuncts(clause, "=")]
            for alias in below if sides else ():
                join_keys[alias] |= self._keys(sides, *scans[alias])

            if clauses and below and (is_filtered or len(clauses) > 1):
                beyond.add(Beyond.JOIN)
            # An aggregate reads all of its rows, however few of its own are wanted.
            kinds = [each["Node Type"] for each in walk(node)]
            if kinds[0] == "Limit" and is_filtered and "Aggregate" not in kinds:
                beyond.add(Beyond.LIMIT)
            if kinds[0] == "CTE Scan" and "Filter" in node:
                beyond.add(Beyond.CTE)
            grouped = {scans[alias][0].table for alias in below if keys[alias]}
            if len(grouped) > 1 or (grouped and "Filter" in node):
                beyond.add(Beyond.GROUPS)
        for kind in beyond:
            self.beyond[kind].append(call)

        # The partitions of one table have the same filter and keys.
        leaves = defaultdict(set)
        for alias, (scope, node) in scans.items():
            keys_of = frozenset(group_keys[alias]), frozenset(join_keys[alias])
            leaves[scope.table, filters[alias], keys_of].add(
                (node["Schema"], node["Relation Name"])
            )
        for (table, terms, keys_of), read in leaves.items():
            self.tables[table].scans[Scan(terms, frozenset(read), *keys_of)].append(call)

    def _scans(self, plan: Node, context: Context) -> dict[str, tuple[Scope, Node]]:
        return {
            node["Alias"]: (self._scope(table, node["Alias"], context), node)
            for node in walk(plan)
            if node["Node Type"] == "Seq Scan"
            and (table := self._catalog.containing(node["Schema"], node["Relation Name"]))
        }

    def _scope(self, table: Table, alias: str, context: Context = ()) -> Scope:
        usage = self.tables.setdefault(table, TableUsage(context))
        return Scope(table, alias, self._volatility, usage.may_fail)

    def _keys(self, printed: list[str], scope: Scope, node: Node) -> frozenset[str]:
        """Above an Append, the partitions t_1 and t_2 go by their parent's alias, t."""
        scopes = [scope]
        if len(scope.table.members) > 1:
            scopes.append(self._scope(scope.table, re.sub(r"_\d+$", "", node["Alias"])))
        return frozenset(filter(None, (each.operand(key) for key in printed for each in scopes)))


def _grouped_by(node: Node) -> list[str]:
    if node["Node Type"] == "Unique":
        keys = node["Plans"][0].get("Sort Key", ())
        return [re.sub(r"( DESC)?( NULLS (FIRST|LAST))?$", "", key) for key in keys]
    return list(node.get("Group Key", ()))
