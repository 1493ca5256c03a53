"""The SQL that takes the advice."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from pg_quotsel.advisor.advice import Advice, Step, TableAdvice
from pg_quotsel.advisor.relations import Kind, Relation, Statistics, is_expression, quoted
from pg_quotsel.advisor.trust import LONGEST_NAME_BYTES


@dataclass(frozen=True)
class Command:
    """One or more statements. `step` is what they are for, unless they only serve others."""

    statements: list[str]
    step: Step | None = None


def commands(advice: Advice) -> list[Command]:
    """Return the definitions for all tables, and then each one's ANALYZE."""
    taken, analyzes = set(advice.taken), []
    definitions: list[Command] = []
    for own in (each for each in advice.tables if each.steps):
        definitions += _definitions(own, taken)
        alone = next((s for s in own.steps if not (s.statistics or s.n_distinct)), None)
        # ANALYZE of a partitioned table takes in its partitions, but that of a parent does not.
        changed = {relation for step in own.steps for relation in step.relations}
        members = [m for m in own.table.members if m in changed or (alone and m.kind != "p")]
        analyzed = [own.table.root] if own.table.root.kind == "p" else members
        analyzes.append(Command([f"ANALYZE {each}" for each in analyzed], alone))
    return definitions + analyzes


def _definitions(own: TableAdvice, taken: set[str]) -> Iterator[Command]:
    if own.search_path:
        yield Command([f"SET search_path = {', '.join(map(quoted, own.search_path))}"])
    for step in own.steps:
        for relation in step.relations:
            if step.statistics:
                yield Command(_define(relation, step.statistics, taken), step)
            elif step.n_distinct:
                column, value = step.n_distinct
                kind = "MATERIALIZED VIEW" if relation.kind == "m" else "TABLE"
                option = "n_distinct" + "_inherited" * (len(own.table.members) > 1)
                change = f"ALTER COLUMN {column} SET ({option} = {value:.15g})"
                yield Command([f"ALTER {kind} {relation} {change}"], step)
    if own.search_path:
        yield Command(["RESET search_path"])


def _define(relation: Relation, wanted: Statistics, taken: set[str]) -> list[str]:
    """Make only the kinds that the objects on the same operands lack."""
    same = [each for each in relation.statistics if each.operands == wanted.operands]
    missing = wanted.kinds.difference(*(each.kinds for each in same))
    holder = next((each.name for each in same if Kind.MCV in each.kinds), None)
    statements = []
    if missing or not same:
        operands = sorted(wanted.operands, key=lambda operand: (is_expression(operand), operand))
        name = f"{quoted(relation.schema)}.{quoted(_new_name(relation, operands, taken))}"
        kinds = f" ({', '.join(kind for kind in Kind if kind in missing)})" * bool(missing)
        columns, holder = ", ".join(operands), holder or name
        statements += [
            f"CREATE STATISTICS IF NOT EXISTS {name}{kinds} ON {columns} FROM {relation}"
        ]
    if wanted.target:
        statements += [f"ALTER STATISTICS {holder} SET STATISTICS {wanted.target}"]
    return statements


def _new_name(relation: Relation, operands: list[str], taken: set[str]) -> str:
    text = re.sub(r"(::|CAST|AS )[a-z]*", "", " ".join(operands))
    words = re.findall(r"[^\W_]+", f"{relation.name} {text}".lower())
    stem = "_".join(words).encode()[: LONGEST_NAME_BYTES - len("_stat9999")].decode(errors="ignore")
    name = next(name for n in count() if (name := f"{stem}_stat{n or ''}") not in taken)
    taken.add(name)
    return name
