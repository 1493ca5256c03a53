"""A plan as EXPLAIN gives it, reduced to what an experiment compares and shows."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pg_quotsel.experiment.workload import q_error

_CONDITIONS = ("Index Cond", "Hash Cond", "Merge Cond", "Join Filter")
# These read all of their input before they return a row.
_BLOCKING = ("Sort", "Hash", "Bitmap Heap Scan")
_BLOCKING_STRATEGIES = ("Plain", "Hashed")
_STOPPING = ("Limit", "Merge Join", "WindowAgg")
_CALL = re.compile(r'(?:"([^"]+)"|\b(\w+))\(')
_UNCOUNTED = ("BitmapAnd", "BitmapOr")


@dataclass(frozen=True)
class Node:
    """Rows are for each loop, as in EXPLAIN. A node that did not run has no actual rows."""

    depth: int
    operation: str
    condition: str
    estimated_rows: float
    actual_rows: float | None
    loops: int | None
    filter: str = ""
    removed_rows: float = 0
    may_stop_early: bool = False

    @property
    def q_error(self) -> float | None:
        """Too few rows from a node that may have been stopped say nothing of its estimate."""
        if self.actual_rows is None or self.operation in _UNCOUNTED:
            return None
        if self.may_stop_early and self.actual_rows < self.estimated_rows:
            return None
        return q_error(self.estimated_rows, self.actual_rows)


@dataclass(frozen=True)
class Plan:
    """Nodes are in the order in which EXPLAIN prints them."""

    nodes: tuple[Node, ...]
    jit: bool
    planning_ms: float
    execution_ms: float | None

    @property
    def shape(self) -> tuple[object, ...]:
        """What two plans have in common if they differ only in their estimates."""
        return (self.jit, *((node.depth, node.operation, node.condition) for node in self.nodes))

    @property
    def worst_node(self) -> Node | None:
        """The node that was estimated worst. Of equals, the deepest, where the error began."""
        judged = (node for node in self.nodes if node.q_error is not None)
        return max(judged, key=lambda node: (node.q_error, node.depth), default=None)


def read_plan(explained: Mapping[str, Any]) -> Plan:
    """Read the result of EXPLAIN (SUMMARY, FORMAT JSON)."""
    return Plan(
        tuple(_flatten(explained["Plan"], 0, False)),
        "JIT" in explained,
        explained["Planning Time"],
        explained.get("Execution Time"),
    )


@dataclass(frozen=True)
class Survey:
    """What a plan reads and calls, behind views too, and whether it pruned at its start."""

    tables: set[tuple[str, str]]
    functions: set[str]
    pruned: bool
    queryid: int | None = None


def read_survey(explained: Mapping[str, Any]) -> Survey:
    """Read the result of EXPLAIN (VERBOSE, FORMAT JSON)."""
    nodes = list(_walk(explained["Plan"]))
    scans = (node for node in nodes if "Relation Name" in node and "Operation" not in node)
    details = " ".join(
        str(value) for node in nodes for key, value in node.items() if key != "Plans"
    )
    return Survey(
        {(node["Schema"], node["Relation Name"]) for node in scans},
        {quoted or plain for quoted, plain in _CALL.findall(details)},
        any(node.get("Subplans Removed") for node in nodes),
        explained.get("Query Identifier"),
    )


def _walk(node: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    yield node
    for child in node.get("Plans", ()):
        yield from _walk(child)


def _flatten(node: Mapping[str, Any], depth: int, may_stop: bool) -> Iterator[Node]:
    loops = node.get("Actual Loops")
    condition = " AND ".join(node[key] for key in _CONDITIONS if key in node)
    rows = node["Plan Rows"], node["Actual Rows"] if loops else None
    filtered = node.get("Filter", ""), node.get("Rows Removed by Filter", 0)
    yield Node(depth, _operation(node), condition, *rows, loops, *filtered, may_stop)
    for child in node.get("Plans", ()):
        yield from _flatten(child, depth + 1, _may_stop(child, node, may_stop))


def _may_stop(child: Mapping[str, Any], parent: Mapping[str, Any], parent_may_stop: bool) -> bool:
    kind, role = parent["Node Type"], child.get("Parent Relationship")
    if role in ("InitPlan", "SubPlan") or kind in _STOPPING:
        return True
    if kind in _BLOCKING or parent.get("Strategy") in _BLOCKING_STRATEGIES:
        return False
    if kind == "Hash Join":
        # It reads no further if the other side turns out to be empty.
        empty = any(each.get("Actual Rows") == 0 for each in parent["Plans"] if each is not child)
        return role == "Outer" and (parent_may_stop or empty)
    first_match = parent.get("Join Type") in ("Semi", "Anti") or parent.get("Inner Unique", False)
    return parent_may_stop or (kind == "Nested Loop" and role == "Inner" and first_match)


def _operation(node: Mapping[str, Any]) -> str:
    def unless(key: str, *usual: str) -> str:
        return "" if node.get(key) in (None, *usual) else str(node[key])

    relation = node.get("Relation Name") or node.get("CTE Name") or node.get("Function Name")
    words = [
        "Parallel" if node.get("Parallel Aware") else "",
        unless("Partial Mode", "Simple"),
        unless("Strategy", "Plain"),
        node["Node Type"],
        f"({kind})" if (kind := unless("Join Type", "Inner")) else "",
        unless("Scan Direction", "Forward", "NoMovement"),
        f"using {node['Index Name']}" if "Index Name" in node else "",
        f"on {relation}" if relation else "",
        unless("Alias", relation or ""),
        f"(workers: {node['Workers Planned']})" if "Workers Planned" in node else "",
    ]
    return " ".join(filter(None, words))
