"""Fill an application's tables quickly, and warm its connections."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from benchmarks.workloads import Connection

_BLANKS = {"S": "''", "N": "0", "B": "false"}
_TABLES = (
    "SELECT oid::regclass FROM pg_class WHERE relnamespace = 'public'::regnamespace "
    "AND relkind = 'r'"
)


@contextmanager
def bulk_load(db: Connection, seed: int) -> Iterator[None]:
    """Provide draw(), put off the work of indexes and foreign keys, and analyze at the end."""
    db.execute("SET statement_timeout = 0; SET work_mem = '256MB'; SET jit = off")
    db.execute("SET temp_buffers = '256MB'; SET maintenance_work_mem = '256MB'")
    db.execute("SET session_replication_role = replica")
    # Unlike random(), a hash gives a row the same number in [0, 1) whatever the plan.
    db.execute(
        f"""CREATE FUNCTION draw(item bigint, purpose int) RETURNS float8 IMMUTABLE LANGUAGE sql
        RETURN (hashint8extended(item, {seed}::bigint * 1000 + purpose) & 4294967295)::float8
            / 4294967296"""
    )
    indexes = db.execute(
        f"""SELECT indexrelid::regclass::text, pg_get_indexdef(indexrelid) FROM pg_index
        WHERE indrelid IN ({_TABLES}) AND NOT indisunique ORDER BY indexrelid"""
    ).fetchall()
    for name, _ in indexes:
        db.execute(f"DROP INDEX {name}")
    yield
    for _, definition in indexes:
        db.execute(definition)
    counters = db.execute(
        f"""SELECT attrelid::regclass::text, attname, counter FROM pg_attribute,
            pg_get_serial_sequence(attrelid::regclass::text, attname) counter
        WHERE attrelid = ANY(ARRAY({_TABLES})) AND NOT attisdropped AND counter IS NOT NULL"""
    )
    for table, column, counter in counters.fetchall():
        db.execute(f"SELECT setval('{counter}', max({column})) FROM {table}")
    db.execute("DROP FUNCTION draw")
    db.execute("VACUUM ANALYZE")


def derive(db: Connection, name: str, query: str) -> None:
    """Make a temporary table, from which several of the application's are filled."""
    db.execute(f"CREATE TEMP TABLE {name} AS {query}; ANALYZE {name}")


def fill(db: Connection, table: str, query: str) -> None:
    """Insert a query's columns by name. Other required columns are left blank."""
    given = [c.name for c in db.execute(f"SELECT * FROM ({query}) q LIMIT 0").description or ()]
    required = db.execute(
        """SELECT attname, typcategory FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
        WHERE attrelid = %s::regclass AND attnum > 0 AND attnotnull AND NOT atthasdef
            AND attidentity = '' """,
        (table,),
    )
    blanks = {name: _BLANKS[category] for name, category in required if name not in given}
    names, values = ", ".join([*given, *blanks]), ", ".join(["*", *blanks.values()])
    db.execute(f"INSERT INTO {table} ({names}) SELECT {values} FROM ({query}) q")


def pick(words: Sequence[str], fraction: str) -> str:
    """Return SQL for the word that stands at a fraction of the list."""
    return f"('{{{','.join(words)}}}'::text[])[1 + floor({len(words)} * ({fraction}))::int]"


def warm(cursor: Any, join: str) -> None:
    """Pay for what a connection does only once: opening each table, and a first real plan."""
    cursor.execute(_TABLES)
    for (table,) in cursor.fetchall():
        cursor.execute(f"SELECT * FROM {table} LIMIT 1")
    cursor.execute(join)
