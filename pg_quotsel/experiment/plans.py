"""A plan as EXPLAIN gives it, reduced to what an experiment compares and shows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

_CONDITIONS = ("Index Cond", "Hash Cond", "Merge Cond", "Join Filter")


@dataclass(frozen=True)
class Node:
    """Rows are for each loop, as in EXPLAIN. A node that did not run has no actual rows."""

    depth: int
    operation: str
    condition: str
    estimated_rows: float
    actual_rows: float | None
    loops: int | None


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


def read_plan(explained: Mapping[str, Any]) -> Plan:
    """Read the result of EXPLAIN (SUMMARY, FORMAT JSON)."""
    return Plan(
        tuple(_flatten(explained["Plan"], 0)),
        "JIT" in explained,
        explained["Planning Time"],
        explained.get("Execution Time"),
    )


def _flatten(node: Mapping[str, Any], depth: int) -> Iterator[Node]:
    loops = node.get("Actual Loops")
    condition = " AND ".join(node[key] for key in _CONDITIONS if key in node)
    actual_rows = node["Actual Rows"] if loops else None
    yield Node(depth, _operation(node), condition, node["Plan Rows"], actual_rows, loops)
    for child in node.get("Plans", ()):
        yield from _flatten(child, depth + 1)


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
