"""Run seeded random queries with the corrections on and off, and compare their rows."""

import argparse
import random
import re
from collections import Counter
from typing import Any

import psycopg

from pg_quotsel.deploy.sandbox import Sandbox

TABLES = ("plain", "indexed", "parted", "small")
_ROWS = """SELECT i, i % 23, i % 23 + i % 3, nullif(i % 11, 0), 'k' || i % 23 || '/' || i % 97,
    i % 23 < 5, CASE WHEN i % 4 = 0 THEN 1 ELSE i % 300 END FROM generate_series(1, {}) i"""
SETUP = f"""
CREATE TABLE plain (id int, a int, b int, n int, s text, flag bool, ref int);
CREATE TABLE indexed (LIKE plain, PRIMARY KEY (id));
CREATE TABLE small (LIKE plain, PRIMARY KEY (id));
CREATE TABLE parted (LIKE plain) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF parted FOR VALUES FROM (0) TO (900);
CREATE TABLE late PARTITION OF parted DEFAULT;
INSERT INTO plain {_ROWS.format(1500)}; INSERT INTO indexed {_ROWS.format(4000)};
INSERT INTO parted {_ROWS.format(2000)}; INSERT INTO small {_ROWS.format(250)};
CREATE INDEX ON indexed (a, b); CREATE INDEX ON indexed (b); CREATE INDEX ON indexed (ref);
CREATE INDEX ON indexed (n) WHERE flag; CREATE INDEX ON indexed (s text_pattern_ops);
CREATE INDEX ON indexed USING brin (id, a); CREATE INDEX ON indexed USING hash (n);
CREATE INDEX ON parted (ref, a);
CREATE STATISTICS plain_all ON a, b, n, (id % 5) FROM plain;
CREATE STATISTICS indexed_list (mcv) ON a, flag FROM indexed;
ANALYZE;
SELECT quotsel.enable(name) FROM unnest('{{{",".join(TABLES)}}}'::regclass[]) name;
SELECT quotsel.set_rows('indexed', 'flag', 3), quotsel.set_rows('parted', 'a = 1', 1900)"""

# Each steers the planner to paths that it would seldom choose on tables this small.
_SETTINGS = (
    "enable_seqscan = off",
    "enable_indexscan = off",
    "enable_hashjoin = off",
    "enable_mergejoin = off",
    "enable_partitionwise_join = on",
    "enable_partitionwise_aggregate = on",
    "enable_hashagg = off",
    "geqo_threshold = 2",
    "join_collapse_limit = 1",
    "quotsel.max_predicates = 2",
    "quotsel.method = qinf",
    "quotsel.max_planning_time = 0.2",
    "quotsel.feedback_rate = 1",
    "plan_cache_mode = force_generic_plan",
    # A start-up cost moves only in a scan that is dear enough.
    "cpu_tuple_cost = 0.2",
)
_PARALLEL = "SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0"


def _clause(rng: random.Random, t: str, depth: int = 0) -> str:
    k = rng.randrange(24)
    if depth < 2 and rng.random() < 0.2:
        parts = [_clause(rng, t, depth + 1) for _ in range(2)]
        return rng.choice(["({} OR {})", "({} AND {})", "NOT ({} AND {})"]).format(*parts)
    column = f"{t}.{rng.choice(['a', 'b', 'n', 'ref'])}"
    return rng.choice(
        [
            f"{column} {rng.choice(['=', '<', '>=', '<>'])} {k}",
            f"{column} BETWEEN {k - 6} AND {k}",
            f"{column} IN ({k}, 1, NULL, {k + 1})",
            f"{t}.id < {k * 150}",
            f"{t}.n IS {rng.choice(['', 'NOT '])}NULL",
            f"{rng.choice(['', 'NOT '])}{t}.flag",
            f"{t}.s LIKE 'k{k % 3}%'",
            f"{t}.a < {t}.b",
            f"{t}.id % 5 = {k % 5}",
            f"{column} > (SELECT {k})",
            f"{column} < {k} + 0 * random()",
            f"CASE WHEN {t}.a = 0 THEN false ELSE 50 / {t}.a > {k} END",
        ]
    )


def _filter(rng: random.Random, alias: str, least: int = 0) -> list[str]:
    return [_clause(rng, alias) for _ in range(rng.randint(least, 3))]


def _above(rng: random.Random, rows: str, aliases: list[str]) -> str:
    """Group or rank some rows in a subquery, and then filter or join its output, x, y and z."""
    keys = [
        "{}.a",
        "{}.b",
        "{}.n",
        "{}.ref",
        "{}.id / 50",
        "length({}.s)",
        "{}.flag::int",
        "{}.a + t0.b",
    ]
    x, y, k = *(rng.choice(keys).format(rng.choice(aliases)) for _ in "xy"), rng.randrange(9)
    both, operation = (
        f"{x} AS x, {y} AS y",
        rng.choice(["UNION", "UNION ALL", "INTERSECT", "EXCEPT"]),
    )
    inner = rng.choice(
        [
            f"SELECT {both}, t0.id AS z {rows}",
            f"SELECT DISTINCT {both}, 1 AS z {rows}",
            f"SELECT {both}, max(t0.id) AS z {rows} GROUP BY 1, 2",
            f"SELECT {both}, count(*) AS z {rows} GROUP BY 1, 2 HAVING sum(t0.b) > {k * 9}",
            f"SELECT {both}, count(*) AS z {rows} GROUP BY ROLLUP (1, 2) HAVING count(*) <= {k}",
            f"SELECT {both}, rank() OVER (PARTITION BY {x} ORDER BY t0.id) AS z {rows}",
            (
                f"SELECT {both}, 1 AS z {rows} {operation} SELECT a, n, {k % 2 + 1} FROM "
                f"{rng.choice(TABLES)}"
            ),
            (
                f"SELECT {both}, t0.id AS z {rows} ORDER BY 3 {rng.choice(['', 'DESC'])}, 1, 2 "
                f"LIMIT {k * k}"
            ),
        ]
    )
    outer = rng.choice(
        [
            f"SELECT * FROM c WHERE x < {k} AND z {rng.choice(['=', '<=', '>'])} {k % 3}",
            f"SELECT DISTINCT x, y FROM c WHERE y > {k}",
            f"SELECT * FROM c JOIN small ON (x, y) = (a, b) AND id < {k * 9}",
            f"SELECT * FROM c LEFT JOIN small ON id = x * {k} WHERE coalesce(n, 0) < 3",
            "SELECT * FROM c JOIN small ON x BETWEEN id AND id + 1 AND y IS NOT DISTINCT FROM n",
            "SELECT * FROM c JOIN (SELECT x, max(z) AS z FROM c GROUP BY 1) m USING (x, z)",
        ]
    )
    storage = rng.choice(["MATERIALIZED", "NOT MATERIALIZED"])
    return f"WITH c AS {storage} ({inner}) SELECT count(*), sum(hashtext(o::text)) FROM ({outer}) o"


def random_query(rng: random.Random) -> str:
    """Return a query on SETUP's tables whose one row sums up the rows of another."""
    if rng.random() < 0.2:
        return _limited(rng)
    source, where, ids = f"{rng.choice(TABLES)} t0", _filter(rng, "t0", 1), ["t0.id"]
    for number in range(1, rng.choice([1, 1, 2, 2, 3, 4])):
        alias, table, other = f"t{number}", rng.choice(TABLES), rng.choice(ids)[:2]
        on = [f"{alias}.id = {other}.{rng.choice(['id', 'ref'])}", *_filter(rng, alias)[:2]]
        on += [f"{alias}.{name} = {other}.{name}" for name in "ab" if rng.random() < 0.3]
        kind = rng.choice(
            ["JOIN", "JOIN", "LEFT JOIN", "EXISTS", "NOT EXISTS", "LATERAL", "FULL JOIN"]
        )
        if kind.endswith("EXISTS"):
            where.append(f"{kind} (SELECT FROM {table} {alias} WHERE {' AND '.join(on)})")
            continue
        if kind == "LATERAL":
            inner = f"SELECT *, {other}.n AS outer_n FROM {table} {alias} WHERE {' AND '.join(on)}"
            source += f" LEFT JOIN LATERAL ({inner}) {alias} ON true"
        else:
            source += f" {kind} {table} {alias} ON {' AND '.join(on)}"
        ids.append(f"{alias}.id")
    rows = f"FROM {source} WHERE {' AND '.join(where)}"
    if rng.random() < 0.5:
        return _above(rng, rows, [name[:2] for name in ids])
    return f"SELECT count(*), sum(hashtext(ROW({', '.join(ids)})::text)) {rows}"


def _limited(rng: random.Random) -> str:
    """Return a query that stops early. Its order is total, so that any plan has the same rows."""
    table, where = rng.choice(TABLES), " AND ".join(_filter(rng, "t0", 1))
    key = f"t0.{rng.choice(['id', 'a', 'b', 'ref'])}{rng.choice(['', ' DESC'])}"
    limit = f"ORDER BY {key}, t0.id LIMIT {rng.randint(1, 20)} OFFSET {rng.choice([0, 0, 30])}"
    joined = f"{table} t0 JOIN {rng.choice(TABLES)} t1 ON t1.id = t0.ref"
    inner = rng.choice(
        [
            f"SELECT t0.id FROM {table} t0 WHERE {where} {limit}",
            f"SELECT t0.id, t1.n FROM {joined} WHERE {where} {limit}",
            f"SELECT {rng.choice(['min', 'max'])}(t0.id) FROM {table} t0 WHERE {where}",
            f"SELECT EXISTS (SELECT FROM {table} t0 WHERE {where})",
        ]
    )
    return f"SELECT count(*), sum(hashtext(o::text)) FROM ({inner}) o"


def with_parameters(query: str) -> tuple[str, list[str]]:
    """Replace the numbers that columns are compared with, and return them too."""
    values: list[str] = []

    def replace(match: re.Match[str]) -> str:
        values.append(match[2])
        return f"{match[1]}${len(values)}"

    return re.sub(r"(t\d\.\w+ (?:=|<|>=) )(\d+)\b(?! \+| THEN)", replace, query), values


def _run_prepared(db: psycopg.Connection[Any], query: str, rng: random.Random) -> list[Any]:
    """Return the rows from the call that chooses between custom plans and a generic one."""
    text, values = with_parameters(query)
    db.execute(f"PREPARE drawn AS {text}")
    for others in [[str(rng.randrange(24)) for _ in values] for _ in range(5)]:
        db.execute(f"EXPLAIN EXECUTE drawn({', '.join(others)})")
    rows = db.execute(f"EXECUTE drawn({', '.join(values)})").fetchall()
    db.execute("DEALLOCATE drawn")
    return rows


def compare(db: psycopg.Connection[Any], count: int, seed: int) -> Counter[str]:
    """Count the queries whose plans differ, and raise if any one's rows do."""
    rng, tally = random.Random(seed), Counter[str]()
    for _ in range(count):
        query = random_query(rng)
        settings = "".join(f"SET {setting};" for setting in rng.sample(_SETTINGS, 2))
        db.execute(f"RESET ALL; SET jit = off; {settings} {_PARALLEL * (rng.random() < 0.03)}")
        rows, plans = [], []
        prepared = rng.random() < 0.2 and bool(with_parameters(query)[1])
        for state in ("on", "off"):
            db.execute(f"SET quotsel.enabled = {state}")
            is_prepared = prepared and state == "on"
            rows.append(
                _run_prepared(db, query, rng) if is_prepared else db.execute(query).fetchall()
            )
            plans.append(db.execute(f"EXPLAIN (COSTS OFF) {query}").fetchall())
        if rows[0] != rows[1]:
            raise AssertionError(f"{settings} {query} returned {rows[0]} and {rows[1]}")
        tally.update(prepared=prepared, limited=" LIMIT " in query, grouped="GROUP BY" in query)
        tally.update(queries=1, other_plan=plans[0] != plans[1], with_rows=rows[0][0][0] > 0)
    db.execute("RESET ALL")
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with Sandbox({"fsync": False, "quotsel.guard": False}) as box, box.connect() as db:
        db.execute("CREATE EXTENSION pg_quotsel CASCADE")
        db.execute(SETUP)
        print("The same rows in all of:", dict(compare(db, options.queries, options.seed)))
        print(
            dict(db.execute("SELECT name, count FROM quotsel.activity WHERE count > 0").fetchall())
        )


if __name__ == "__main__":
    main()
