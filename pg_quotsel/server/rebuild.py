"""Building a table's synopses.

Upkeep holds the table's lock only while it reads rows and while it stores, and gives that up when
a statement waits for it. So the table may be altered in between, and then the build is dropped.
"""

import functools
import json
from typing import Any

import plpy

from pg_quotsel.server import synopsis_store
from pg_quotsel.server.dependencies import own_packages
from pg_quotsel.server.families import parts_of, root_of
from pg_quotsel.server.locks import ROWS, SYNOPSIS, lock, released_afterwards
from pg_quotsel.server.runtime import check_for_interrupts, query, version

SCAN_ROWS = 100_000
# Wide tables scan fewer rows, so that a build's time stays bounded.
SCAN_CELLS = 4_000_000
MAX_COLUMNS = 256
# A table of this many pages may be kept whole.
FEW_PAGES = 10
# Partitions share their root's limits, but each gets at least this.
LEAST_BUDGET, LEAST_SCAN_ROWS = 24 * 1024, 5_000
# The share of a table's rows, and their number, that is written before a rebuild, as in store.h.
STALE, STALE_ROWS = 0.01, 5
# Other tables whose join keys are looked at, and rebuilt, when one is enabled.
MAX_NEIGHBOURS, MAX_REFERENCED = 50, 4

_TABLE = """
    SELECT clock_timestamp() AS built_at, c.oid::regclass::text AS relname, build, budget_kb,
        sample_rows, quotsel._column_names(t.rel, columns) AS columns,
        reltuples::float8 AS catalog_rows, relnatts,
        pg_relation_size(c.oid) / current_setting('block_size')::int AS pages
    FROM pg_class c, quotsel._tables t WHERE c.oid = $1 AND t.rel = $2"""

_COLUMNS = f"""
    SELECT attnum FROM pg_attribute
    WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
        AND ($2 IS NULL OR attname::text = ANY ($2))
    ORDER BY attnum LIMIT {MAX_COLUMNS}"""

# Only one owner's tables inform each other: which rows are kept tells something of the keys.
_NEIGHBOURS = f"""
    SELECT rel::oid, join_keys, built_at, sample_rows >= table_rows AS is_whole FROM {{}}
    WHERE join_keys <> '' AND (
        SELECT relpersistence <> 't' AND relowner = (SELECT relowner FROM pg_class WHERE oid = $1)
        FROM pg_class WHERE oid = rel)
    ORDER BY built_at DESC LIMIT {MAX_NEIGHBOURS}"""

_FAMILY = "SELECT member::oid, quotsel._changes(member) AS changes FROM quotsel._family($1) member"

# This changes if a table of the family is rewritten, joins or leaves it, or has a column altered.
_DEFINITION = """
    SELECT member::oid, pg_relation_filenode(member), ARRAY(
        SELECT xmin::text FROM pg_attribute WHERE attrelid = member AND attnum > 0 ORDER BY attnum)
    FROM quotsel._family($1) member ORDER BY 1"""


class _Busy(Exception):
    """Another statement has the table, wants it, or has altered it."""


@functools.lru_cache(maxsize=MAX_NEIGHBOURS)
def _parsed(join_keys: str) -> Any:
    return json.loads(join_keys)


def _neighbours(rel: int) -> dict[int, Any]:
    with own_packages():
        from pg_quotsel.synopsis.references import SUMMARY_VERSION

    newest = " UNION ALL ".join(f"({_NEIGHBOURS.format(name)})" for name in synopsis_store.tables())
    statement = f"SELECT * FROM ({newest}) newest ORDER BY built_at DESC LIMIT {MAX_NEIGHBOURS}"
    summaries: dict[int, Any] = {}
    for row in query(statement, "oid", rel):
        summaries.setdefault(row["rel"], {**_parsed(row["join_keys"]), "is_whole": row["is_whole"]})
    return {table: keys for table, keys in summaries.items() if keys["version"] == SUMMARY_VERSION}


def _share(rel: int, part: dict[str, Any]) -> float:
    """The whole family's synopsis, which joins use, gets a third. The others divide the rest."""
    if part["parts"] == 1:
        return 1.0
    is_whole = rel == part["root"] and part["inherited"]
    return 1 / 3 if is_whole else 2 / 3 / float(part["parts"] - 1)


def _most_rows(part: dict[str, Any], share: float, table_rows: int) -> int:
    """A row may be in its partition's sample and its ancestors', which together get the fifth."""
    most = part["sample_rows"] * share
    if part["parts"] > 1:
        most = min(most, table_rows / 5 * (share if part["inherited"] else 0.4))
    elif part["pages"] > FEW_PAGES:
        most = min(most, table_rows / 5)
    return max(int(most), 1)


def _mark(rel: int, inherited: bool) -> dict[str, Any]:
    """Note where the table stands. This precedes the scan, so a row written during that is new."""
    family = query(_FAMILY, "regclass", rel)
    mark = {"changes": sum(row["changes"] for row in family if inherited or row["member"] == rel)}
    if version() >= (1, 1):
        mark |= query("SELECT * FROM quotsel._mark($1)", "regclass", rel)[0]
    return mark


def _sample(rel: int, part: dict[str, Any]) -> Any:
    attnums = [row["attnum"] for row in query(_COLUMNS, "oid text[]", rel, part["columns"])]
    most = max(SCAN_ROWS, 2 * part["sample_rows"]) * min(3 * _share(rel, part), 1)
    scan_rows = min(max(int(most), LEAST_SCAN_ROWS), SCAN_CELLS // max(len(attnums), 1))
    return query(
        "SELECT * FROM quotsel._sample($1, $2, $3, $4)",
        *("regclass bool int2[] int4", rel, part["inherited"], attnums, scan_rows),
    )


def _give_way() -> None:
    """Stop for a cancel, or for a statement that waits for this transaction."""
    query("SELECT quotsel._give_way()", "")


@own_packages()
def _build(rel: int, part: dict[str, Any]) -> synopsis_store.Row | None:
    from pg_quotsel.synopsis.build import build_synopsis
    from pg_quotsel.synopsis.distinct import table_distinct
    from pg_quotsel.synopsis.references import summarise_keys
    from pg_quotsel.synopsis.sample import read_sample

    inherited, share = part["inherited"], _share(rel, part)
    sample = read_sample(part.pop("ranked"), part["relname"])
    if sample is None:
        return None

    budget = max(int(part["budget_kb"] * 1024 * share), LEAST_BUDGET)
    most_rows = _most_rows(part, share, sample.table_rows)
    is_joined = rel == part["root"] and (inherited or part["parts"] == 1)
    join_keys = json.dumps(summarise_keys(sample, budget // 20)) if is_joined else ""
    others = _neighbours(rel) if is_joined else {}
    neighbours = [keys for other, keys in others.items() if other != rel]

    pause = _give_way if version() >= (1, 2) else check_for_interrupts
    built = build_synopsis(sample, budget - len(join_keys), most_rows, neighbours, pause)
    if built is None:
        return None
    kept = [column for column in sample.columns if column.identity[0] in built.columns]
    return {
        **part["mark"],
        "rel": rel,
        "inherited": inherited,
        "built_at": part["built_at"],
        "table_rows": sample.table_rows,
        "catalog_rows": part["catalog_rows"],
        "attributes": part["relnatts"],
        "drift": sample.drift,
        "distinct_values": [table_distinct(sample, column) for column in kept],
        "sample_rows": built.kept_rows,
        "pairs": built.pair_count,
        "columns": list(built.columns),
        "retired": [],
        "join_keys": join_keys,
        "data": built.data,
    }


def _lock_definition(rel: int, wait: bool) -> list[dict[str, Any]]:
    """Keep a table and its descendants from being altered, and return what they are now."""
    for row in query(_FAMILY, "regclass", rel):
        if not lock(row["member"], ROWS, wait=wait) and not wait:
            raise _Busy
    return list(query(_DEFINITION, "regclass", rel))


def _rebuild(rel: int, root: int, parts: dict[int, list[bool]], wait: bool, must_log: bool) -> None:
    with released_afterwards():
        definition = _lock_definition(rel, wait)
        family = {"root": root, "parts": sum(map(len, parts.values()))}
        wanted = [
            {**table, **family, "inherited": inherited, "mark": _mark(rel, inherited)}
            for table in query(_TABLE, "oid regclass", rel, root)
            for inherited in parts.get(rel, [])
            if table["build"]
        ]
    rows = []
    for part in wanted:
        part["ranked"] = _sample(rel, part)
        if row := _build(rel, part):
            rows.append(row)
    if _lock_definition(rel, wait) != definition:
        raise _Busy
    synopsis_store.replace(rel, rows, must_log=must_log)


def rebuild_family(root: int) -> None:
    """Replace the synopses of an enabled table and its descendants, waiting for their locks."""
    parts = parts_of(root)
    for member in parts:
        if lock(member, ROWS, SYNOPSIS):
            _lock_definition(member, wait=True)
            # A partition can be attached even under our locks, and then its ancestors start again.
            while not _try_rebuilding(member, root, parts, wait=True, must_log=True):
                parts = parts_of(root)


def _try_rebuilding(
    rel: int, root: int, parts: dict[int, list[bool]], *, wait: bool, must_log: bool
) -> bool:
    try:
        _rebuild(rel, root, parts, wait, must_log)
    except _Busy:
        return False
    return True


def rebuild_if_free(rel: int, *, must_log: bool) -> bool:
    """Replace one table's synopses. Return False if that would keep someone waiting."""
    if not lock(rel, SYNOPSIS, wait=False):
        return False
    if (root := root_of(rel)) is None:
        return True
    try:
        return _try_rebuilding(rel, root, parts_of(root), wait=False, must_log=must_log)
    except plpy.spiexceptions.LockNotAvailable:
        return False


def referenced_by(rel: int) -> list[int]:
    """Return the tables that this one seems to refer to. Once rebuilt, they keep its keys."""
    keys = _neighbours(rel)
    if rel not in keys:
        return []
    own = keys.pop(rel)
    with own_packages():
        from pg_quotsel.synopsis.references import reference_strength

        strengths = {
            other: reference_strength(own, theirs)
            for other, theirs in keys.items()
            if not theirs["is_whole"]
        }
    strongest = sorted(strengths, key=strengths.__getitem__, reverse=True)[:MAX_REFERENCED]
    return [other for other in strongest if strengths[other] > 0]


def due() -> list[int]:
    """Return the tables whose synopses are missing or have been overtaken, oldest first."""
    enough_rows = f"AND changed * table_rows >= {STALE_ROWS} - 0.5" * (version() >= (1, 2))
    statement = f"""
        SELECT f.rel::oid FROM quotsel._freshness f
        JOIN quotsel._tables t ON t.rel = root JOIN pg_class c ON c.oid = f.rel
        WHERE build AND relpersistence <> 't' AND CASE
            WHEN built_at IS NULL THEN EXISTS (
                SELECT FROM quotsel._family(f.rel) member JOIN pg_class m ON m.oid = member
                WHERE (inherited OR member = f.rel) AND m.relkind IN ('r', 'm')
                    AND (m.reltuples > 0 OR pg_stat_get_live_tuples(member) > 0))
            ELSE analyzed_at > built_at AND changed > 0 OR retired <> '{{}}'
                OR changed >= 1 OR changed >= {STALE} {enough_rows}
            END
        GROUP BY f.rel ORDER BY min(built_at) NULLS FIRST"""
    return [row["rel"] for row in query(statement, "")]
