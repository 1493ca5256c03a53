"""Seeded tables of many shapes, the writes that they get, and queries on them."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from benchmarks.workloads import Connection

_FORMS = {
    "int": "({})::int",
    "text": "'v' || {}",
    "date": "date '2020-01-01' + ({})::int",
    "numeric": "({} / 4.0)::numeric(14, 2)",
}
_EXPRESSIONS = {
    "int": ["{} % 7", "{} / 10", "abs({} - 20)"],
    "text": ["upper({})", "left({}, 3)", "length({})"],
    "date": ["extract(dow FROM {})", "{} + 1"],
    "numeric": ["round({})", "{} * 2"],
}


@dataclass
class Table:
    """A column is a type and a formula of the row's number i. `ref` refers to the parent's id."""

    name: str
    rows: int
    columns: dict[str, tuple[str, str]]
    parent: "Table | None"

    def select(self, first: int, last: int, **replaced: str) -> str:
        cells = (
            f"{_FORMS[kind].format(replaced.get(name, f'({formula})'))} AS {name}"
            for name, (kind, formula) in self.columns.items()
        )
        return f"SELECT {', '.join(cells)} FROM generate_series({first}, {last}) i"


def _noise(rng: random.Random) -> str:
    """Return a formula that is uniform from 0 to 1."""
    return f"(hashint8extended(i, {rng.randrange(10**9)}) & 1073741823) / 1073741824.0::float8"


def _formula(rng: random.Random, rows: int, earlier: list[str]) -> str:
    values, noise = int(2 * (rows / 4) ** rng.random()), _noise(rng)
    shapes = [
        f"floor({noise} * {values})",
        f"floor({values} ^ ({noise}))",
        f"i / {max(rows // values, 1)}",
        f"i % {values}",
    ]
    if earlier:
        base = rng.choice(earlier)
        shapes += [
            f"({base}) / {rng.choice([1, 3, 20])}",
            f"({base}) + floor({noise} * {rng.choice([2, 10, 100])})",
            f"CASE WHEN {_noise(rng)} < 0.7 THEN ({base}) % 11 ELSE floor({noise} * 30) END",
        ]
    formula = f"({rng.choice(shapes)})::int"
    return f"CASE WHEN {_noise(rng)} > 0.2 THEN {formula} END" if rng.random() < 0.15 else formula


def _draw_table(rng: random.Random, name: str, rows: int, parent: Table | None) -> Table:
    columns = {"id": ("int", "i")}
    if parent:
        keys = [f"1 + {_noise(rng)} * {parent.rows - 1}", f"{parent.rows} ^ ({_noise(rng)})"]
        keys.append(f"1 + i::int8 * {parent.rows} / {rows + 1}")
        columns["ref"] = "int", f"floor({rng.choice(keys)})::int"
    for number in range(rng.randint(3, 6)):
        earlier = [formula for _, formula in columns.values() if len(formula) < 300]
        kind = rng.choice(["int", "int", *_FORMS])
        columns[f"c{number}"] = kind, _formula(rng, rows, earlier)
    return Table(name, rows, columns, parent)


def create_schema(db: Connection, rng: random.Random, most_rows: int) -> list[Table]:
    """Create, analyze and enable three tables, of which the later two refer to an earlier one."""
    tables: list[Table] = []
    for number in range(3):
        rows = int(most_rows / (100, 30, 5)[number] ** rng.random())
        table = _draw_table(rng, f"t{number}", rows, rng.choice(tables) if tables else None)
        tables.append(table)
        name, fill = table.name, rng.choice([100, 100, 80])
        db.execute(f"CREATE TABLE {name} WITH (fillfactor = {fill}) AS {table.select(1, rows)}")
        if rng.random() < 0.8:
            db.execute(f"ALTER TABLE {name} ADD PRIMARY KEY (id)")
        for column in rng.sample(list(table.columns)[1:], rng.randint(0, 2)):
            db.execute(f"CREATE INDEX ON {name} ({column})")
        if rng.random() < 0.3:
            listed = ", ".join(rng.sample(list(table.columns)[1:], rng.randint(2, 3)))
            db.execute(f"CREATE STATISTICS {name}_statistics ON {listed} FROM {name}")
        db.execute(f"VACUUM ANALYZE {name}")
        db.execute("SELECT quotsel.enable(%s, build => %s)", (name, rng.random() < 0.9))
    return tables


def write(db: Connection, rng: random.Random, tables: list[Table]) -> Iterator[str]:
    """Change up to a tenth of each table, and yield each statement."""
    share = rng.uniform(0.002, 0.1)
    for table in tables:
        name, count = table.name, max(int(share * table.rows), 1)
        column, (kind, _) = rng.choice(list(table.columns.items())[-3:])
        newcomer = str(10**6 + rng.randrange(100))
        start = rng.randrange(table.rows)
        rows = rng.choice(
            [
                f"{_noise(rng).replace('(i,', '(id,')} < {share}",
                f"id BETWEEN {start} AND {start + count}",
            ]
        )
        appended = table.rows + 1, table.rows + count
        statement = rng.choice(
            [
                f"INSERT INTO {name} {table.select(*appended)}",
                f"INSERT INTO {name} {table.select(*appended)}",
                f"INSERT INTO {name} {table.select(*appended, **{column: newcomer})}",
                f"UPDATE {name} SET {column} = {_FORMS[kind].format(newcomer)} WHERE {rows}",
                f"DELETE FROM {name} WHERE {rows}",
            ]
        )
        table.rows += count * statement.startswith("INSERT")
        for each in (statement, *rng.choice([[], [], [], [f"VACUUM {name}"]])):
            db.execute(each)
            yield each


class Queries:
    """Draws queries whose constants are mostly those of one real row, often a recent one."""

    def __init__(self, db: Connection, rng: random.Random, tables: list[Table]) -> None:
        self._rng, self._tables = rng, tables
        self._rows = {}
        for table in tables:
            cells = ", ".join(
                f"quote_nullable({name}) || '::{kind}'" for name, (kind, _) in table.columns.items()
            )
            chosen = (
                f"SELECT {cells} FROM {table.name} WHERE id > %s ORDER BY hashint4(id) LIMIT %s"
            )
            rows = [*db.execute(chosen, (0, 150)), *db.execute(chosen, (0.97 * table.rows, 50))]
            self._rows[table.name] = [dict(zip(table.columns, row, strict=True)) for row in rows]

    def _predicate(self, table: Table, alias: str, column: str, row: dict[str, str]) -> str:
        rng, name = self._rng, f"{alias}.{column}"
        others = (other[column] for other in rng.choices(self._rows[table.name], k=3))
        value, more = row[column], [v for v in others if not v.startswith("NULL")]
        if value.startswith("NULL"):
            return f"{name} IS NULL"
        listed, expression = (
            ", ".join([value, *more]),
            rng.choice(_EXPRESSIONS[table.columns[column][0]]),
        )
        return rng.choice(
            [
                *[f"{name} = {value}"] * 4,
                *[f"{name} {rng.choice(['<=', '>='])} {value}"] * 3,
                f"{name} BETWEEN least({listed}) AND greatest({value}, {[*more, value][0]})",
                f"{name} IN ({listed})",
                f"{name} <> {[*more, value][0]}",
                f"{name} {rng.choice(['<= ALL', '>= ANY'])} (ARRAY[{listed}])",
                f"({name} = {value} OR {alias}.id <= {rng.randrange(table.rows // 20 + 1)})",
                f"{expression.format(name)} = {expression.format(value)}",
                f"{name} IS NOT NULL",
            ]
        )

    def _filter(self, table: Table, alias: str, least: int, most: int) -> str:
        rng, rows = self._rng, self._rows[table.name]
        row, columns = rng.choice(rows), rng.sample(list(table.columns), rng.randint(least, most))
        predicates = [
            self._predicate(table, alias, column, row if rng.random() < 0.85 else rng.choice(rows))
            for column in columns
        ]
        return " AND ".join(predicates) or "true"

    def _scan(self) -> str:
        table = self._rng.choice(self._tables)
        return f"SELECT * FROM {table.name} a WHERE {self._filter(table, 'a', 1, 4)}"

    def _pair(self) -> tuple[str, str, str, str]:
        """Return a table, its parent, and a filter on each, as a and b."""
        child = self._rng.choice(self._tables[1:])
        assert child.parent
        filters = self._filter(child, "a", 0, 2), self._filter(child.parent, "b", 0, 2)
        return child.name, child.parent.name, *filters

    def _join(self) -> str:
        child, parent, own, theirs = self._pair()
        kind = self._rng.choice(["", "", "LEFT"])
        join = f"{child} a {kind} JOIN {parent} b ON a.ref = b.id AND {theirs}"
        return f"SELECT * FROM {join} WHERE {own}"

    def _three(self) -> str:
        top, middle, last = self._tables
        return (
            f"SELECT * FROM t0 a JOIN t1 b ON b.ref = a.id JOIN t2 c ON c.ref = "
            f"{'a' if last.parent is top else 'b'}.id WHERE {self._filter(top, 'a', 0, 2)} "
            f"AND {self._filter(middle, 'b', 1, 2)} AND {self._filter(last, 'c', 1, 2)}"
        )

    def _subquery(self) -> str:
        child, parent, own, theirs = self._pair()
        test = self._rng.choice(["EXISTS", "EXISTS", "NOT EXISTS"])
        return self._rng.choice(
            [
                f"SELECT * FROM {parent} b WHERE {theirs} AND {test} "
                f"(SELECT FROM {child} a WHERE a.ref = b.id AND {own})",
                f"SELECT * FROM {child} a WHERE {own} AND a.ref IN "
                f"(SELECT id FROM {parent} b WHERE {theirs})",
            ]
        )

    def _keys(self, table: Table, alias: str, most: int) -> list[str]:
        columns = self._rng.sample(list(table.columns)[1:], self._rng.randint(1, most))
        forms = (["{}"] * 6 + _EXPRESSIONS[table.columns[column][0]] for column in columns)
        return [
            self._rng.choice(f).format(f"{alias}.{c}") for f, c in zip(forms, columns, strict=True)
        ]

    def _groups(self) -> str:
        rng, table = self._rng, self._rng.choice(self._tables)
        keys, rows = self._keys(table, "a", 3), f"{table.name} a"
        where = self._filter(table, "a", 0, 2)
        if table.parent and rng.random() < 0.5:
            keys = keys[1:] + self._keys(table.parent, "b", 2)
            rows += f" JOIN {table.parent.name} b ON a.ref = b.id"
            where += f" AND {self._filter(table.parent, 'b', 0, 1)}"
        having = rng.choice(["", "", "", f"HAVING count(*) > {rng.choice([1, 5, 50])}"])
        return f"SELECT FROM {rows} WHERE {where} GROUP BY {', '.join(keys)} {having}"

    def _output(self) -> str:
        table = self._rng.choice(self._tables)
        inner = f"SELECT * FROM {table.name} a WHERE {self._filter(table, 'a', 0, 1)}"
        return (
            f"WITH c AS MATERIALIZED ({inner}) SELECT * FROM c WHERE "
            f"{self._filter(table, 'c', 1, 2)}"
        )

    def _other_join(self) -> str:
        child, parent, own, theirs = self._pair()
        return f"SELECT * FROM {parent} b " + self._rng.choice(
            [
                f"LEFT JOIN {child} a ON a.ref = b.id AND {own} WHERE a.id IS NULL AND {theirs}",
                f"JOIN {child} a ON a.ref + 1 = b.id + 2 WHERE {own} AND {theirs}",
                f"JOIN {child} a ON a.ref = b.id AND a.id % 9 < b.id % 4 WHERE {own} AND {theirs}",
            ]
        )

    def _page(self) -> str:
        """Return a scan or a join under a LIMIT, in an order that an index may have."""
        rng = self._rng
        child, parent, own, theirs = self._pair()
        rows = rng.choice(
            [
                f"{child} a WHERE {own}",
                f"{child} a JOIN {parent} b ON a.ref = b.id WHERE {own} AND {theirs}",
                f"{child} a WHERE {own} AND a.ref IN (SELECT id FROM {parent} b WHERE {theirs})",
            ]
        )
        order = rng.choice(["a.id", "a.id", "a.ref", "a.c0"]) + rng.choice(["", " DESC"])
        return f"SELECT a.* FROM {rows} ORDER BY {order} LIMIT {rng.choice([1, 20, 100])}"

    def _through_subquery(self) -> str:
        child, parent, own, theirs = self._pair()
        [table] = (table for table in self._tables if table.name == child)
        other = self._filter(table, "a", 1, 2)
        keys = f"SELECT id FROM {parent} b WHERE {theirs}"
        refs = f"SELECT ref FROM {child} a WHERE"
        return self._rng.choice(
            [
                f"SELECT * FROM {child} a WHERE a.ref IN ({keys}) OR a.id IN ({refs} {other})",
                f"SELECT * FROM {child} a WHERE a.ref IN "
                f"({keys} AND EXISTS (SELECT FROM {child} a WHERE a.ref = b.id AND {other}))",
                f"SELECT * FROM ({refs} {own} UNION ALL {refs} {other}) u "
                f"JOIN {parent} b ON u.ref = b.id WHERE {theirs}",
                f"SELECT * FROM ({refs} {own} GROUP BY 1) one "
                f"JOIN ({refs} {other} GROUP BY 1) two USING (ref)",
            ]
        )

    def _self_join(self) -> str:
        table = self._rng.choice(self._tables[1:])
        return (
            f"SELECT * FROM {table.name} a WHERE {self._filter(table, 'a', 1, 2)} AND EXISTS "
            f"(SELECT FROM {table.name} b WHERE b.ref = a.ref AND {self._filter(table, 'b', 1, 2)})"
        )

    def _series(self) -> str:
        table, last = self._rng.choice(self._tables), self._rng.choice([3, 30, 3000])
        return (
            f"SELECT * FROM generate_series(1.0, {last}) n JOIN {table.name} a ON a.id = n::int "
            f"WHERE {self._filter(table, 'a', 0, 1)}"
        )

    def draw_other_shape(self) -> tuple[str, str]:
        """Like `draw`, for the shapes that applications add to those."""
        kind, draw = self._rng.choice(
            [
                *[("LIMIT", self._page)] * 4,
                *[("through subqueries", self._through_subquery)] * 2,
                ("self-joins", self._self_join),
                ("set functions", self._series),
            ]
        )
        return kind, draw()

    def draw(self) -> tuple[str, str]:
        """Return a kind of query, and one of that kind."""
        kinds: list[tuple[str, Callable[[], str], int]] = [
            ("one table", self._scan, 5),
            ("two tables", self._join, 3),
            ("two tables", self._subquery, 2),
            ("two tables", self._other_join, 1),
            ("three tables", self._three, 1),
            ("groups and CTEs", self._groups, 2),
            ("groups and CTEs", self._output, 1),
        ]
        [(kind, draw, _)] = self._rng.choices(kinds, [weight for *_, weight in kinds])
        return kind, draw()
