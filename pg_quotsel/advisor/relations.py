"""What the catalog says of a table, its partitions and the statistics objects that they have."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import pglast
from pglast import keywords
from pglast.stream import RawStream

from pg_quotsel.advisor.reader import Reader

_ROOT = """
    WITH RECURSIVE lineage (oid, depth) AS (
        SELECT c.oid, 0 FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = %s AND relname = %s AND nspname !~ '^(pg_|information_schema$|quotsel$)'
        UNION ALL SELECT inhparent, depth + 1 FROM lineage JOIN pg_inherits ON inhrelid = oid
    )
    SELECT oid FROM lineage
    ORDER BY has_table_privilege(%s::name, oid, 'SELECT') DESC, depth DESC LIMIT 1
"""
# pg_stats hides a partition from a role that may read only its parent.
_MEMBERS = """
    WITH RECURSIVE family (oid, depth) AS (
        SELECT %s::oid, 0
        UNION SELECT inhrelid, depth + 1 FROM family JOIN pg_inherits ON inhparent = oid
    )
    SELECT c.oid, nspname::text, relname::text, relkind::text,
        pg_relation_size(c.oid) / current_setting('block_size')::int,
        CASE WHEN has_table_privilege(c.oid, 'SELECT') THEN EXISTS (
            SELECT FROM pg_stats WHERE schemaname = nspname AND tablename = relname
        ) ELSE reltuples >= 0 END,
        pg_has_role(relowner, 'USAGE')
    FROM family JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
    ORDER BY depth, relname
"""
_STATISTICS = """
    SELECT stxrelid, nspname::text, stxname::text, stxkind::text[], stxstattarget,
        ARRAY(SELECT attname::text FROM pg_attribute
            WHERE attrelid = stxrelid AND attnum = ANY (stxkeys)),
        pg_get_statisticsobjdef_expressions(s.oid)
    FROM pg_statistic_ext s JOIN pg_namespace n ON n.oid = stxnamespace
    WHERE stxrelid = ANY (%s) ORDER BY s.oid
"""
# A cast to a domain's base type, or one such as varchar's to text, leaves a column what it is.
_COLUMNS = """
    SELECT attname::text, typcategory = 'S', ARRAY(
        SELECT typname::text FROM pg_type WHERE oid = t.typbasetype OR oid IN (
            SELECT casttarget FROM pg_cast
            WHERE castmethod = 'b' AND castsource IN (t.oid, t.typbasetype)))
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE attrelid = %s AND attnum > 0 AND NOT attisdropped ORDER BY attnum
"""
# pglast writes 'a'::text at length. Other strings and names are matched only to be passed over.
_CAST = re.compile(r"""CAST\(('[^']*') AS (\w+)\)|'[^']*'|"[^"]*\"""")
_KEYWORDS = keywords.RESERVED_KEYWORDS.union(
    keywords.COL_NAME_KEYWORDS, keywords.TYPE_FUNC_NAME_KEYWORDS
)


class Kind(StrEnum):
    NDISTINCT = "ndistinct"
    DEPENDENCIES = "dependencies"
    MCV = "mcv"


_KINDS = {"d": Kind.NDISTINCT, "f": Kind.DEPENDENCIES, "m": Kind.MCV}


@dataclass(frozen=True)
class Statistics:
    """A statistics object. It has a `name` if it exists, and no kinds if it is of one expression.

    An *operand* is the SQL of a column, or of an expression in parentheses.
    """

    operands: frozenset[str]
    kinds: frozenset[Kind] = frozenset()
    target: int | None = None
    name: str | None = None


@dataclass(frozen=True)
class Relation:
    oid: int
    schema: str
    name: str
    kind: str
    pages: int
    is_analyzed: bool
    is_ours: bool
    statistics: tuple[Statistics, ...]

    def __str__(self) -> str:
        return f"{quoted(self.schema)}.{quoted(self.name)}"


@dataclass(frozen=True)
class Column:
    """`same_as` has the types to which a cast does not change it."""

    is_text: bool
    same_as: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """A table and all below it, with `members[0]` at the top. `columns` are by their names."""

    members: tuple[Relation, ...]
    columns: Mapping[str, Column]

    @property
    def root(self) -> Relation:
        return self.members[0]

    @property
    def leaves(self) -> list[Relation]:
        """The members that hold rows. A filter is estimated by their statistics alone."""
        return [member for member in self.members if member.kind != "p"]


class Tables:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._by_name: dict[tuple[str, str], Table | None] = {}

    def containing(self, schema: str, name: str) -> Table | None:
        """Return None for a catalog."""
        if (schema, name) not in self._by_name:
            self._by_name[schema, name] = None
            for (root,) in self._reader.session.look_up(_ROOT, [schema, name, self._reader.role]):
                table = self._read(root)
                self._by_name |= {(each.schema, each.name): table for each in table.members}
        return self._by_name[schema, name]

    def _read(self, root: int) -> Table:
        look_up = self._reader.session.look_up
        members = look_up(_MEMBERS, [root])
        objects: dict[int, list[Statistics]] = {oid: [] for oid, *_ in members}
        for oid, schema, name, kinds, target, keys, texts in look_up(_STATISTICS, [list(objects)]):
            objects[oid].append(
                Statistics(
                    frozenset([*map(quoted, keys), *map(spelt, map(parsed, texts or ()))]),
                    frozenset(_KINDS[kind] for kind in kinds if kind in _KINDS),
                    None if target in (None, -1) else target,
                    f"{quoted(schema)}.{quoted(name)}",
                )
            )
        return Table(
            tuple(Relation(*row, tuple(objects[row[0]])) for row in members),  # type: ignore[call-arg]
            {name: Column(text, tuple(types)) for name, text, types in look_up(_COLUMNS, [root])},
        )


def quoted(name: str) -> str:
    """Return an identifier, on one line and with nothing that a terminal would act on."""
    if re.fullmatch("[a-z_][a-z0-9_]*", name) and name not in _KEYWORDS:
        return name
    doubled = name.replace('"', '""')
    if name.isprintable():
        return f'"{doubled}"'
    escaped = (c if c.isprintable() and c != "\\" else f"\\+{ord(c):06X}" for c in doubled)
    return f'U&"{"".join(escaped)}"'


def parsed(expression: str) -> Any:
    """Return its tree, or None for what only EXPLAIN writes, such as `(SubPlan 1)`."""
    try:
        select: Any = pglast.parse_sql(f"SELECT WHERE {expression}")[0].stmt
    except pglast.Error:
        return None
    return select.whereClause


def spelt(expression: Any) -> str:
    """Return the operand for an expression's tree, however it was written."""
    text = _CAST.sub(lambda m: f"{m[1]}::{m[2]}" if m[1] else m[0], RawStream()(expression))
    return f"({text})"


def is_expression(operand: str) -> bool:
    return operand.startswith("(")
